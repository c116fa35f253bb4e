"""PV-PQ switching inside IPOPT: which regulators sit on a limit after an outage. Here *plant* stands for any.

A plant either holds its voltage or sits on a limit. That is a complementarity constraint, with which IPOPT is slow. So
each plant's state is assumed to be what the engine finds; IPOPT solves; and the engine is asked again. A plant that
changes back is at the corner between the two states. It is then *undecided*, and a penalty lets IPOPT choose. Those
that switch in a loaded copy are always undecided, since the engine may have no state at that loading.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vscopf.core.outages import Outage
from vscopf.engine import cases
from vscopf.engine.boxes import Box
from vscopf.solvers.hybrid.holding import CopyNames
from vscopf.solvers.hybrid.ipopt import Nlp, Solution, Status
from vscopf.solvers.hybrid.polar import Polar
from vscopf.solvers.hybrid.starts import warm_start
from vscopf.solvers.hybrid.task import SlackVariables, Start, Switching, Task

_ROUNDS = 12
_SAME_AS_ENGINE = 1e-5  # pu of voltage
_FIRST_PENALTY = 1e3  # it grows tenfold in each round that leaves a plant between its states
_DECIDED = 1e-6  # a product of `Polar.either_or` below this is left to the engine's judgement
_OFF_Q_MIN = 1e-5  # per unit: well above the tolerances of IPOPT and the engine


def solve_with_switching(nlp: Nlp, task: Task, start: Start | None) -> Solution:
    """A local optimum whose plants are on the limits on which the engine finds them. No `start` means flat voltages."""
    if start and not (isinstance(start, Solution) and start.nlp is nlp):
        start = warm_start(nlp.program, start)
    if not nlp.program.switching:
        return nlp.solve(task, start)
    unknown = {case: Switching.unknown(len(nlp.program.switching[case, False].nodes)) for case in nlp.copies.unloaded}
    if start is None:
        return _settle(nlp, task, None, unknown)
    found = _settle(nlp, task, start, start.switching)
    is_infeasible = found.failure == Status.INFEASIBLE and task.slack_variables is SlackVariables.FIXED
    if found.failure and not is_infeasible:  # a wrong assumption may be to blame
        return _settle(nlp, task, Start(start.point, start.values), unknown)
    return found


def _settle(nlp: Nlp, task: Task, start: Start | None, assumed: Mapping[Outage, Switching]) -> Solution:
    program, penalty = nlp.program, _FIRST_PENALTY
    for round_ in range(1, _ROUNDS + 1):
        bounds = {name: box for case in assumed for name, box in _bounds(program, case, assumed[case]).items()}
        parameters = {f"undecided ({case.name})": plants.undecided for case, plants in assumed.items()}
        settings = parameters | {"switching penalty": penalty}
        found = nlp.solve(task, start, bounds, settings)
        if found.failure == Status.OUT_OF_ITERATIONS and isinstance(start, Solution):  # without the old multipliers
            found = nlp.solve(task, Start(start.point, start.values), bounds, settings)
        found = replace(found, switching=assumed)
        if found.failure:
            break

        seen, error = _by_the_engine(found)
        if found.switching_error > _DECIDED and any(loaded for _, loaded in program.switching):
            error = np.inf
        good_enough = round_ > 1 if found.is_far_from_secure else task.approximate
        if error < _SAME_AS_ENGINE or good_enough:
            break
        if found.switching_error > _DECIDED:
            penalty *= 10
        elif all((seen[case].changes == assumed[case].changes).all() for case in seen):
            break
        newly_undecided = any((seen[case].undecided != assumed[case].undecided).any() for case in seen)
        start, assumed = Start(found.point, found.values) if newly_undecided else found, seen
    return found


def _by_the_engine(solution: Solution) -> tuple[dict[Outage, Switching], float]:
    """What the engine finds at a solution, and the most that its voltages differ from the copies'."""
    program = solution.nlp.program
    seen = {}
    error = 0.0
    for case in program.copies.unloaded:
        holders, after = program.switching[case, False], cases.states(program.system, solution.point, [case])
        if after.converged[0]:
            seen[case] = solution.switching[case].after(holders.bound(after.bound[0]))
            magnitude = solution.values[CopyNames.of(case, False).magnitude]
            error = max(error, np.nanmax(np.abs(magnitude - np.abs(after.voltage[0]))))
        else:
            seen[case], error = Switching.unknown(len(holders.nodes)), np.inf
    return seen, error


def _bounds(program: Polar, case: Outage, plants: Switching) -> dict[str, Box]:
    """On the variables that switch, so that each plant that is not undecided is in its assumed state.

    Only that state's equation is kept. With its inequalities too, IPOPT would have no interior.
    """
    names = CopyNames.of(case, False)
    boxes = {name: program.bounds(name) for name in (names.effort, names.above, names.below)}
    q, above, below = boxes.values()
    decided = ~plants.undecided
    holding, at_q_max, at_q_min = (decided & (plants.bound == state) for state in (0, 1, -1))
    q.low[at_q_max], q.high[at_q_min] = q.high[at_q_max], q.low[at_q_min]
    above.high[decided] = below.high[decided] = 0.0
    for box, free in (q, holding), (above, at_q_min), (below, at_q_max):
        box.low[free], box.high[free] = -np.inf, np.inf

    # With every plant at Qmin the voltages run away, so IPOPT may not choose that limit for a new slack.
    holders, reference = program.switching[case, False], program.system.grids.after(case).reference
    new_slack = (holders.total(reference[program.system.regulation.node[holders.members]]) > 0) & plants.undecided
    q.low[new_slack], above.high[new_slack] = np.minimum(q.low + _OFF_Q_MIN, q.high)[new_slack], 0.0
    return boxes
