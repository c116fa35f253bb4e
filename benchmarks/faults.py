"""Whether the lessons notice a fault in the science. Each is planted in a copy of the package, and nbval runs on that.

`python -m benchmarks.faults WORD ...` plants only those whose description has one of the words.
"""

import re
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import table
from benchmarks.lessons import ROOT, nbval, project_copy


class Fault(NamedTuple):
    description: str
    lesson: int  # the one that is tried first
    file: str
    right: str
    wrong: str


CLASSIC, JADE, JDE, SADE, LSHADE = (f"search/{name}.py" for name in ("classic", "jade", "jde", "sade", "lshade"))
OPERATORS, RULES, COSTS, PROBLEM = "search/operators.py", "search/rules.py", "core/costs.py", "core/problem.py"
# fmt: off
FAULTS = [
    Fault("DE1 has F = 0.6", 10, CLASSIC, "f: float = 0.7", "f: float = 0.6"),
    Fault("DE1 builds on its parent", 5, OPERATORS, "return x0 + _column", "return x[parents] + _column"),
    Fault("DE2 heads for the worst member", 5, "search/population.py", "fitness.argmin()", "fitness.argmax()"),
    Fault("crossover may take nothing", 5, OPERATORS, "n, rng)] = True", "n, rng)] |= False"),
    Fault("selection keeps a slightly worse trial", 5, "search/loop.py", "(new < old)", "(new < old + 1e-3)"),
    Fault("JADE ignores its archive", 6, JADE, "if self.archive:", "if False:"),
    Fault("JADE has P = 0.5", 6, JADE, "P = 0.05", "P = 0.5"),
    Fault("JADE takes the plain mean of F", 6, JADE, "lehmer_mean(self.f[won])", "self.f[won].mean()"),
    Fault("JADE learns CR from all trials", 6, JADE, "self.cr[won].sum() / len(won)", "self.cr.mean()"),
    Fault("JADE-vPS copies its worst members", 7, JADE, "ranking()[:added]", "ranking()[-added:]"),
    Fault("JADE-vPS moves NPn ten times as fast", 7, JADE, "C1 = 0.01", "C1 = 0.1"),
    Fault("JADE-vPS rounds NP down", 7, JADE, "+ ceil(self.mu_npn", "+ int(self.mu_npn"),
    Fault("jDE has TAU = 0.3", 8, JDE, "TAU = 0.1", "TAU = 0.3"),
    Fault("jDE keeps the F of a trial that lost", 8, JDE, "f[parents[won]] = self.trial_f[won]", "f[parents] = self.trial_f"),
    Fault("SaDE has a shorter memory", 8, SADE, "PERIOD = 50", "PERIOD = 40"),
    Fault("SaDE crosses over in every strategy", 8, SADE, "CURRENT_TO_RAND_1, 1.0, self.cr)", "-1, 1.0, self.cr)"),
    Fault("SaDE has a higher floor", 8, SADE, "FLOOR = 0.01", "FLOOR = 0.05"),
    Fault("L-SHADE's weights are 1", 9, LSHADE, "np.where(gain[won] < np.inf, gain[won], 1.0)", "np.ones(len(won))"),
    Fault("L-SHADE writes to one slot", 9, LSHADE, "(self.slot + 1) % MEMORY", "0"),
    Fault("L-SHADE's archive is one population", 9, LSHADE, "ARCHIVE = 2.6", "ARCHIVE = 1.0"),
    Fault("auto-de ends with 8 members", 9, "search/auto.py", "LAST_SIZE = 6", "LAST_SIZE = 8"),
    Fault("auto-de favours the less fit", 9, "search/auto.py", "np.minimum(indices", "np.maximum(indices"),
    Fault("auto-de never jumps", 9, "search/auto.py", "JUMPS = 0.5", "JUMPS = 0.0"),
    Fault("the rule for bounds stops short of midway", 18, OPERATORS, "(bounded + current) / 2", "(bounded + 2 * current) / 3"),
    Fault("the rule for bounds does not reflect", 18, "search/bounds.py", "return clip(mirrored,", "return clip(trials,"),
    Fault("the penalty adds where it should take a distance", 4, RULES, "np.hypot(f, v)", "(f + v)"),
    Fault("the penalty averages over idle limits too", 4, RULES, "/ len(broken)", "/ len(largest)"),
    Fault("the penalty swaps its shares", 4, RULES, "(1 - share) * v + share *", "share * v + (1 - share) *"),
    Fault("Deb's rule ranks the infeasible by cost", 4, RULES, "2 + _scaled(group.violation)", "2 + _scaled(group.cost)"),
    Fault("the repair goes to the far side of a zone", 4, COSTS, "inside - start < end", "inside - start > end"),
    Fault("the repair stays in half of the range", 4, COSTS, "rng.random(len(row))", "rng.random(len(row)) / 2"),
    Fault("the repair of a step rounds down", 2, PROBLEM, "position = np.rint(", "position = np.floor("),
    Fault("the cost's ripple keeps its sign", 2, COSTS, "each += np.abs(", "each += ("),
    Fault("the cost's ripple starts from zero", 2, COSTS, "(self.valve_origin - p_mw)))", "(0 - p_mw)))"),
    Fault("the cost has no constant", 2, COSTS, "each.sum(axis=1)", "each.sum(axis=1) - self._polynomial[0].sum()"),
    Fault("the cost takes the wrong straight segment", 2, COSTS, "searchsorted(x, p_mw) - 1", "searchsorted(x, p_mw)"),
    Fault("the cost keeps the cheap fuel too long", 2, COSTS, "p_mw > end + _ROUNDING_MW", "p_mw > end + 5"),
    Fault("the cost of wind has no surplus", 19, "core/uncertainty.py", "_mw) * self.surplus_cost", "_mw) * 0"),
    Fault("the continuation's reactive load does not grow", 3, "engine/grid/tracer/track.py", "rate.real, rate.imag", "rate.real, 0.0"),
    Fault("the continuation's Qmax is 2% high", 3, "engine/grid/tracer/regulator_limits.py", "high[number] / weight", "1.02 * high[number] / weight"),
    Fault("the continuation ends at a rough point", 3, "engine/grid/tracer/corrector.py", "_FINE = 3e-5", "_FINE = 3e-1"),
    Fault("the continuation's generation does not grow", 3, "engine/injections.py", "ramp - more_p", "0 * ramp - more_p"),
    Fault("the continuation ranks the strongest bus first", 3, "analysis/stability/margin.py", "ascending=False", "ascending=True"),
    Fault("the search asks for 1% less margin", 4, PROBLEM, "(target - reached) /", "(0.99 * target - reached) /"),
    Fault("the hybrid does not branch on pieces", 14, "solvers/hybrid/method.py", "stages.branch_on_pieces()", "pass"),
    Fault("Holm's correction is left out", 10, "analysis/statistics.py", "holm(table.p.to_numpy(float))", "table.p"),
    Fault("a figure of convergence shows the median", 11, "plot/trials.py", "plot(x, costs.mean(axis=0)", "plot(x, np.median(costs, axis=0)"),
]
# fmt: on


def plant(fault: Fault, project: Path) -> None:
    path = project / "vscopf" / fault.file
    source = path.read_text("utf-8")
    if source.count(fault.right) != 1:
        raise ValueError(f"{fault.file} has {fault.right!r} {source.count(fault.right)} times")
    path.write_text(source.replace(fault.right, fault.wrong), "utf-8")


def caught_by(fault: Fault) -> tuple[str, str]:
    """The first cell that fails, and how. An exception would be caught by any test, so it is told apart."""
    lessons = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.name[:2]) != fault.lesson)
    with project_copy() as project:
        plant(fault, project)
        _, failed, printed = nbval(project, "-x", *(f"notebooks/{path.name}" for path in lessons))
    if not failed:
        return "MISSED", ""
    if mismatch := re.search(r"mismatch '(.*?)'", printed):
        how = "its figure" if "figure" in mismatch[1] else "its text"
    else:
        how = "a claim" if "this does not hold" in printed else "an exception"
    return failed[0].replace(".ipynb::Cell", ", cell"), how


def main(words: Sequence[str] = ("",)) -> None:
    faults = [fault for fault in FAULTS if any(word in fault.description for word in words)]
    with project_copy() as project:
        passed, failed, printed = nbval(project, "notebooks", "-n", "2", "--dist", "loadscope")
    if failed or not passed:
        sys.exit(f"The lessons fail without any fault:\n{printed}")

    def rows():
        for fault, (cell, how) in zip(faults, pool.map(caught_by, faults), strict=True):
            missed.extend([fault] if cell == "MISSED" else [])
            yield fault.description, cell, how

    missed: list[Fault] = []
    with ThreadPoolExecutor(2) as pool:
        table("Planted faults", ("fault", "caught in", "by"), rows())
    print(f"\n{len(faults) - len(missed)} of {len(faults)} faults are caught.")
    if missed:
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:] or ("",))
