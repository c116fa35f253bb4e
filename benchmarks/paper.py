"""Repeat the paper's experiment, judge its claims, and bound its costs. Prints the tables of docs/paper.md.

Nakawiro and Erlich, "A New Adaptive Differential Evolution Algorithm for Voltage Stability Constrained Optimal Power
Flow". The paper gives no rule for bounds, so the experiment is run twice, each time with one rule for all the
algorithms. The figures go to docs/figures.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import vscopf
from vscopf import plot
from vscopf.analysis.statistics import LEVEL, holm, pairwise
from vscopf.core.costs import Zones
from vscopf.plot.studies import best_feasible

STUDY, TRIALS, BUDGET = "ieee30-paper", 50, 5000
FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
VPS, SMALL, MEDIUM, LARGE = "JADE-vPS", "JADE-PS25", "JADE-PS50", "JADE-PS100"
YES, NO, OPEN = "**Yes**", "**No**", "**Open**"
RULES = "midway", "clip"  # for bounds: JADE's own, and jDE's
SHOWN = "midway"  # the likelier to be the paper's, which builds on JADE

Claim = tuple[str, str, str]  # what the paper says, our verdict, and the evidence


def markdown(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    header = list(header)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def costs_at(table: vscopf.Comparison, evaluations: int) -> pd.DataFrame:
    """A row a trial and a column an algorithm: the best feasible cost so far, or NaN."""
    at = np.array([evaluations])
    return pd.DataFrame({label: best_feasible(runs, at)[:, 0] for label, runs in table.results.items()})


def spread_tests(costs: pd.DataFrame) -> pd.DataFrame:
    """Brown-Forsythe tests of every pair, in the form of `pairwise`. The narrower spread is the `better`."""
    pairs = list(combinations(costs, 2))
    p = holm(np.array([stats.levene(costs[a].dropna(), costs[b].dropna()).pvalue for a, b in pairs]))
    spread = (costs - costs.median()).abs().mean()
    better = np.where(p < LEVEL, [min(pair, key=spread.get) for pair in pairs], "")
    return pd.DataFrame({"p_holm": p, "better": better}, pd.MultiIndex.from_tuples(pairs))


def pair_test(tests: pd.DataFrame, a: str, b: str) -> pd.Series:
    return tests.loc[(a, b) if (a, b) in tests.index else (b, a)]


def beats(tests: pd.DataFrame, winners: Iterable[str], losers: Iterable[str]) -> tuple[str, str]:
    """The verdict on every winner beating every loser, and the tests that decide it."""
    found = {(a, b): pair_test(tests, a, b) for a in winners for b in losers if a != b}
    upsets = [pair for pair, test in found.items() if test.better == pair[1]]
    ties = [pair for pair, test in found.items() if not test.better]
    p = [found[pair].p_holm for pair in upsets or ties or found]
    if upsets:
        return NO, f"{', '.join(f'{b} beats {a}' for a, b in upsets)} ({p_values(p, '≤')})"
    if ties:
        pairs = f"{len(ties)} of {len(found)} pairs" if ties[1:] else " and ".join(ties[0])
        rest = "; the other pairs agree" if len(ties) < len(found) else ""
        return OPEN, f"no difference shown between {pairs} ({p_values(p, '≥')}){rest}"
    return YES, p_values(p, "≤") + (f" in {len(p)} pairs" if p[1:] else "")


def p_values(p: list[float], bound: str) -> str:
    return f"p {bound if p[1:] else '='} {max(p) if bound == '≤' else min(p):.2g}"


def holds(condition: bool) -> str:
    return YES if condition else NO


def table_3(table: vscopf.Comparison) -> str:
    paper, columns = vscopf.paper_table(), ["min", "mean", "max", "std"]
    ranks = paper["mean"].rank().astype(int), table["mean"][paper.index].rank().astype(int)
    rows = []
    for label, ours in table.iterrows():
        printed = (
            [*paper.loc[label, columns].map("{:.2f}".format), ranks[0][label]] if label in paper.index else [""] * 5
        )
        feasible = f"{ours.feasible * TRIALS:.0f}"
        rows.append([label, *ours[columns].map("{:.2f}".format), ranks[1].get(label, ""), feasible, *printed])
    return markdown(["algorithm", *columns, "rank", "feasible", *(f"paper's {c}" for c in [*columns, "rank"])], rows)


def means_by_rule(tables: dict[str, vscopf.Comparison]) -> str:
    """Each mean with its rank among all eight rows, and how well each order agrees with the paper's."""
    means = pd.DataFrame({rule: table["mean"] for rule, table in tables.items()})
    cells = means.map("{:.0f}".format) + means.rank().map(" ({:.0f})".format)
    paper = vscopf.paper_table()["mean"]
    agreement = [stats.kendalltau(paper, means[rule][paper.index]).statistic for rule in tables]
    rows = [
        *cells.itertuples(),
        ["Highest mean less lowest", *(means.max() - means.min()).map("{:.0f}".format)],
        ["Feasible trials", *(table.trials.feasible.sum() for table in tables.values())],
        ["Kendall's τ with the paper's order", *(f"{tau:.2f}" for tau in agreement)],
    ]
    return markdown(["algorithm", *tables], rows)


def verdicts_by_rule(claims: dict[str, list[Claim]]) -> str:
    """A row for each claim, with its verdict and the evidence under each rule."""
    rows = []
    for by_rule in zip(*claims.values(), strict=True):
        rows.append([by_rule[0][0], *(f"{verdict}; {evidence}" for _, verdict, evidence in by_rule)])
    return markdown(["The paper says", *(f"With `{rule}`" for rule in claims)], rows)


def ranking_claims(table: vscopf.Comparison) -> Iterator[Claim]:
    paper = vscopf.paper_table()
    rivals, ours = list(paper.index), table.loc[paper.index]

    def tested(claim: str, winners: list[str], losers: list[str]) -> Claim:
        return claim, *beats(table.tests, winners, losers)

    def least(claim: str, column: str, label: str) -> Claim:
        first, second = ours[column].nsmallest(2).index
        shown = dict.fromkeys([first, second, label])
        return claim, holds(first == label), ", ".join(f"{name} {ours[column][name]:.0f}" for name in shown)

    yield tested("DE1 does worst", rivals, ["DE1"])
    yield tested("DE2 improves on DE1", ["DE2"], ["DE1"])
    yield tested("Adapting F and CR helps: JADE-PS50 and JADE-vPS beat DE1 and DE2", [MEDIUM, VPS], ["DE1", "DE2"])
    yield tested("JADE-PS25 has the lowest mean", [SMALL], rivals)
    yield least("JADE-PS25 finds the cheapest dispatch", "min", SMALL)
    yield tested("A large population does not pay: JADE-PS100 is the worst JADE", [SMALL, MEDIUM], [LARGE])
    yield tested("JADE-PS100 ends behind DE2", ["DE2"], [LARGE])
    yield tested("JADE-vPS comes second, after JADE-PS25 (Table 3)", [VPS], [r for r in rivals if r != SMALL])
    yield tested("SaDE beats only DE1 (Table 3)", [r for r in rivals if r != "DE1"], ["SaDE"])
    yield tested("The same, if its SaDE is jDE", [r for r in rivals if r not in ("DE1", "SaDE")], ["jDE"])
    yield least("JADE-vPS has the lowest maximum", "max", VPS)

    spread = spread_tests(costs_at(table, BUDGET))
    for claim, label, winners, losers in (
        ("DE1 has the widest spread", "DE1", rivals, ["DE1"]),
        ("JADE-vPS is the most robust: it has the narrowest spread", VPS, [VPS], rivals),
    ):
        verdict, evidence = beats(spread, winners, losers)
        place = f"number {ours['std'].rank()[label]:.0f} of {len(ours)} from the narrowest"
        yield claim, verdict, f"its standard deviation is {place}; {evidence}"


def speed_claims(table: vscopf.Comparison) -> Iterator[Claim]:
    halfway = pairwise(costs_at(table, BUDGET // 2))
    verdict, evidence = beats(halfway, [SMALL], ["DE2", MEDIUM, LARGE, VPS])
    yield "JADE-PS25 converges fastest of Figure 3's five", verdict, f"at half the budget: {evidence}"
    verdict, evidence = beats(halfway, [SMALL, MEDIUM, "DE2"], [LARGE])
    yield "JADE-PS100 lags the smaller JADEs and DE2", verdict, f"at half the budget: {evidence}"

    tests = [pair_test(each, VPS, MEDIUM) for each in (halfway, table.tests)]
    apart = table["mean"][VPS] / table["mean"][MEDIUM] - 1
    early, late = (test.p_holm for test in tests)
    evidence = f"p = {early:.2g} halfway and {late:.2g} at the end, where its mean is {apart:+.1%} from JADE-PS50's"
    yield "JADE-vPS performs like JADE-PS50", holds(not any(test.better for test in tests)), evidence


def tuning_claim(table: vscopf.Comparison, other_starts: vscopf.Comparison) -> Claim:
    """If JADE-vPS found its own population size, the size that it starts from would not matter."""
    costs = costs_at(other_starts, BUDGET).assign(**{"50": costs_at(table, BUDGET)[VPS]})[["25", "50", "100"]]
    tests = pairwise(costs)
    means = ", ".join(f"{mean:.0f} from {size} members" for size, mean in costs.mean().items())
    evidence = f"mean {means}; {(tests.better != '').sum()} of 3 pairs differ, p ≤ {tests.p_holm.max():.2g}"
    return "JADE-vPS needs no tuning, so its first population does not matter", holds(not any(tests.better)), evidence


def search_claims(table: vscopf.Comparison) -> Iterator[Claim]:
    """What Figures 4 to 7 show of one trial of JADE-vPS, over all its trials."""
    runs = table.results[VPS]
    study, histories = runs[0].study, [result.history for result in runs]
    units = study.network.units[~study.network.units.slack]
    outputs = [history[[f"P bus {bus}" for bus in units.bus]].to_numpy() for history in histories]

    zones = Zones(units.p_min_mw.to_numpy(), units.p_max_mw.to_numpy(), list(units.zones_mw))
    inside = (zones.depth(np.concatenate(outputs)) > 0).any(axis=1)
    evidence = f"{inside.sum()} of {len(inside)} generations' best points have a dispatched unit in a zone"
    yield "No best point falls in a prohibited zone", holds(not inside.any()), evidence

    moves = [np.abs(np.diff(p, axis=0)).sum(axis=1) for p in outputs]
    fifths = [
        np.histogram(h.evaluations[1:], 5, (0, BUDGET), weights=mw)[0] for h, mw in zip(histories, moves, strict=True)
    ]
    early, late = np.array(fifths)[:, [0, -1]].T
    evidence = (
        f"they move a median {np.median(early):.0f} MW in the first fifth of the budget and {np.median(late):.0f} MW "
        f"in the last; less in the last in {(late < early).sum()} of {len(runs)} trials"
    )
    yield "Outputs change fast at first, then settle", holds((late < early).mean() > 0.5), evidence

    gain = np.array([history.margin.max() - history.margin.iloc[-1] for history in histories])
    evidence = (
        f"an earlier best had more in {(gain > 0).sum()} of {len(runs)} trials, by a median {np.median(gain):.2f}"
    )
    yield "More margin is available, but at dearer or insecure points", holds((gain > 0).mean() > 0.5), evidence

    margins = table.trials.margin[table.trials.feasible]
    lowest = min(result.history.margin.min() for each in table.results.values() for result in each)
    evidence = (
        f"{study.min_margin:g} required; the {len(margins)} answers have {margins.min():.2f} to {margins.max():.2f}, "
        f"and no best point on the way has under {lowest:.2f}"
    )
    yield "The margin constraint matters in this study", holds(lowest < 1.01 * study.min_margin), evidence

    final = np.array([history.mu_f.iloc[-1] for history in histories])
    evidence = f"it ends at a median {np.median(final):.2f}, from {final.min():.2f} to {final.max():.2f}"
    yield "μF climbs from 0.5 to about 0.8 (we ask: within 0.05)", holds(abs(np.median(final) - 0.8) <= 0.05), evidence

    # The first population is given, and the budget cuts the last generation short.
    updated = pd.concat([history.updated.iloc[1:-1] for history in histories])
    evidence = f"it is under 50 in {(updated < 50).sum()} of {len(updated)} generations; median {updated.median():.0f}"
    yield "NP stays under 50", holds(updated.median() < 50), evidence


def least_cost(study: vscopf.Study) -> tuple[float, np.ndarray]:
    """Lossless dispatch of a + b P + c P², without ripple or zones: all free units run at one incremental cost."""
    units, load = study.network.units, study.network.nodes.load_mw.sum()
    a, b, c = np.array([cost.polynomial for cost in units.cost]).T

    def outputs(price: float) -> np.ndarray:
        return np.clip((price - b) / (2 * c), units.p_min_mw, units.p_max_mw).to_numpy()

    p = outputs(optimize.brentq(lambda price: outputs(price).sum() - load, 0, (b + 2 * c * units.p_max_mw).max()))
    return (a + b * p + c * p**2).sum(), p


def least_cost_as_printed(study: vscopf.Study) -> tuple[float, np.ndarray]:
    """The same with a P² + b P + c. Table 1's a is 0, so this is linear, and its c is per unit squared."""
    units, load = study.network.units, study.network.nodes.load_mw.sum()
    _, b, c = np.array([cost.polynomial for cost in units.cost]).T
    found = optimize.linprog(b, A_eq=[np.ones(len(b))], b_eq=[load], bounds=units[["p_min_mw", "p_max_mw"]].to_numpy())
    return found.fun + c.sum() * study.network.base_mva**2, found.x


def bounds(best: vscopf.Result) -> str:
    rows = [
        ("Table 3's least cost", vscopf.paper_table()["min"].min(), []),
        ("Table 3's largest mean", vscopf.paper_table()["mean"].max(), []),
        ("Bound, with a + b P + c P²", *least_cost(best.study)),
        ("Bound, with equation (3) as printed", *least_cost_as_printed(best.study)),
        ("`vscopf.solve`, with losses, ripple, zones and every limit", best.cost, best.dispatch.p_mw),
    ]
    cells = [(name, f"{cost:.2f}", ", ".join(f"{mw:.1f}" for mw in p)) for name, cost, p in rows]
    return markdown(["", "cost per hour", "outputs of units 1 to 6, MW"], cells)


def draw_trade(cheapest: vscopf.Result, secure: vscopf.Result) -> None:
    """The weakest bus's PV curve at each dispatch, labelled with its cost."""
    bus = cheapest.stability.weakest.index[0]
    figure, axes = plot.new_figure(width=5.2, height=2.9)
    extra = f" ({secure.cost / cheapest.cost - 1:+.1%})"
    on_left = {"xytext": (-9, 3), "ha": "right", "va": "center"}
    on_right = {"xytext": (9, 3), "ha": "left", "va": "center"}
    for result, name, more, colour, dashes, label_at in (
        (cheapest, "Cheapest dispatch", "", plot.COLOURS[1], "--", on_left),
        (secure, "Margin enforced", extra, plot.COLOURS[0], "-", on_right),
    ):
        margin = result.stability
        load, voltage = margin.load_mw * (1 + margin.curve.index), margin.curve[bus].to_numpy()
        axes.plot(load, voltage, color=colour, linestyle=dashes, linewidth=1.8, marker="o", markevery=[0, -1])
        text = f"{name}\ncost {result.cost:,.0f}{more}\nmargin {result.margin:.2f}\ncollapse at {load[-1]:.0f} MW"
        axes.annotate(text, (load[-1], voltage[-1]), textcoords="offset points", color=colour, fontsize=8, **label_at)
    axes.axvline(margin.load_mw, color="grey", linestyle=":", linewidth=0.8, zorder=0)
    axes.text(margin.load_mw + 4, 0.03, "today's load", transform=axes.get_xaxis_transform(), fontsize=8, color="grey")
    axes.set(xlabel="System load (MW)", ylabel=f"Voltage at bus {bus}, the weakest (pu)")
    axes.set(xlim=(0.93 * load[0], 1.27 * load[-1]), ylim=(axes.get_ylim()[0] - 0.06, None))
    figure.savefig(FIGURES / "pv-curves.png", dpi=170)


def experiment(rule: str) -> tuple[vscopf.Comparison, vscopf.Comparison]:
    """The paper's rows, and JADE-vPS from two other first populations, all with this rule for bounds."""
    other_starts = {"25": "jade-vps:25", "100": "jade-vps:100"}
    table = vscopf.compare(STUDY, None, TRIALS, BUDGET, bounds=rule)
    return table, vscopf.compare(STUDY, other_starts, TRIALS, BUDGET, bounds=rule)


def main() -> None:
    tables, final_costs = {}, {}
    for rule in RULES:
        tables[rule], other_starts = experiment(rule)
        final_costs[rule] = [*ranking_claims(tables[rule]), tuning_claim(tables[rule], other_starts)]
    speed = {rule: list(speed_claims(table)) for rule, table in tables.items()}
    inside = {rule: list(search_claims(table)) for rule, table in tables.items()}

    cheapest = vscopf.solve(STUDY)
    roomier, secure = vscopf.solve(STUDY, min_margin=1.2), vscopf.solve("ieee30-stressed")
    prices = [
        (result.study.name, result.study.min_margin, f"{result.margin:.3f}", f"{result.cost:.2f}")
        for result in (cheapest, roomier, secure)
    ]
    sections = {
        "Means by rule for bounds": means_by_rule(tables),
        f"Table 3, with {SHOWN}": table_3(tables[SHOWN]),
        "Final costs": verdicts_by_rule(final_costs),
        "Speed": verdicts_by_rule(speed),
        "Inside JADE-vPS": verdicts_by_rule(inside),
        "The price of margin": markdown(["study", "required", "attained", "cost per hour"], prices),
        "Bounds": bounds(cheapest),
    }
    print("\n\n".join(f"## {heading}\n\n{text}" for heading, text in sections.items()))

    FIGURES.mkdir(parents=True, exist_ok=True)
    plot.convergence(tables[SHOWN]).savefig(FIGURES / "convergence.png", dpi=150)
    plot.boxes(tables[SHOWN]).savefig(FIGURES / "boxes.png", dpi=150)
    plot.boxes(tables["clip"]).savefig(FIGURES / "boxes-clip.png", dpi=150)
    draw_trade(cheapest, secure)


if __name__ == "__main__":
    main()
