"""Whether network files are read right: `python -m benchmarks.readers FILE ...`.

Each file's power flow, with reactive limits, is compared with the voltages stored in it and with PowSyBl's own.
Stored voltages cannot show a limit that binds only under stress. So without files, it compares the margins of generated
XIIDM networks with PowSyBl's load stepping, and then the power flows of simbench's networks with `runpp`'s.
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import pypowsybl
from experiments.powsybl import DEVICES, margins
from scipy.io import savemat

import vscopf
from benchmarks.common import table
from vscopf.core.outages import INTACT
from vscopf.engine import cases
from vscopf.engine.operating import as_given
from vscopf.engine.system import System
from vscopf.formats.matpower import case as mp

AGREES = 1e-3  # pu
SEEDS = 10


def our_voltages(study: vscopf.Study) -> pd.Series:
    """By bus, without the star points."""
    buses = study.network.buses
    system = System(study)
    voltage = cases.states(system, as_given(system), [INTACT]).voltage[0]
    return pd.Series(np.abs(voltage[buses.node]), buses.index)[~buses.name.str.startswith("star point of")]


def from_stored(study: vscopf.Study, ours: pd.Series) -> float:
    case = study.network.source
    return float(np.abs(ours.to_numpy() - case.bus[mp.bus_rows(case, ours.index.to_numpy()), mp.VM]).max())


def powsybl_network(path: Path, study: vscopf.Study) -> pypowsybl.network.Network:
    """It takes a MATPOWER case only as a MAT-file, so that one is written from our reading of the text."""
    if path.suffix != ".m":
        return pypowsybl.network.load(path, {"iidm.import.cgmes.import-node-breaker-as-bus-breaker": "true"})
    case = study.network.source
    gen = np.pad(case.gen, ((0, 0), (0, 21 - case.gen.shape[1])))
    with tempfile.TemporaryDirectory() as folder:
        tables = {"version": "2", "baseMVA": case.base_mva, "bus": case.bus, "gen": gen, "branch": case.branch}
        savemat(Path(folder, "case.mat"), {"mpc": tables})
        return pypowsybl.network.load(Path(folder, "case.mat"))


def from_powsybl(path: Path, study: vscopf.Study, ours: pd.Series) -> float:
    """With our slack, and with the taps and shunts of the stored solution. NaN if it has no power flow."""
    network, names = powsybl_network(path, study), study.network.buses.name
    network.apply_solved_tap_position_and_section_count_values()
    buses = network.get_bus_breaker_view_buses()
    number = pd.to_numeric(buses.index.to_series().str.extract(r"^B(?:US-)?(\d+)$")[0])
    if number.isna().any():
        by_name = pd.Series(names.index, names)[~names.duplicated(keep=False).to_numpy()]
        number = buses.name.where(buses.name != "", buses.index).drop_duplicates(keep=False).map(by_name)
    number = number[number.isin(ours.index)]
    slacks = buses.bus_id[number.index[number.isin(study.network.units.bus[study.network.units.slack])]]
    own = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks)} if len(slacks) else {}
    own |= {"maxPlausibleTargetVoltage": "2", "minPlausibleTargetVoltage": "0.1", "maxOuterLoopIterations": "100"}
    own |= {
        "generatorsWithZeroMwTargetAreNotStarted": "false",
        "useActiveLimits": "false",
        "plausibleActivePowerLimit": "1e9",
    }
    units = network.get_generators()
    free = units.index[units.bus_id.isin(slacks)]  # our slack has no reactive limits
    network.create_minmax_reactive_limits(id=free, min_q=[-1e5] * len(free), max_q=[1e5] * len(free))
    start = pypowsybl.loadflow.VoltageInitMode.DC_VALUES
    settings = {"distributed_slack": False, "read_slack_bus": False, "voltage_init_mode": start}
    outcome = pypowsybl.loadflow.run_ac(network, pypowsybl.loadflow.Parameters(**settings, provider_parameters=own))[0]
    if outcome.status.name != "CONVERGED":
        return np.nan
    buses = network.get_bus_breaker_view_buses().loc[number.index]
    theirs = buses.v_mag / network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return np.nan if ours.isna().all() else float((theirs - ours[number].to_numpy()).abs().max())


def examine(path: Path) -> tuple[str, str, str, str, str]:
    """The name, the outcome, the two differences, and the warnings or the refusal."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            study = vscopf.load_study(path)
    except vscopf.InputError as error:
        return path.name, "refused", "", "", str(error).removeprefix(str(path)).strip(":, ")
    ours, doubts = our_voltages(study), [str(each.message).removeprefix(f"{path}: ") for each in caught]
    try:
        second = from_powsybl(path, study, ours)
    except pypowsybl.PyPowsyblError:
        second = np.nan
    first = from_stored(study, ours)
    outcomes = {
        "stored solution": first < AGREES,
        "PowSyBl": second < AGREES,
        "warned": bool(doubts),
        "UNCONFIRMED": True,
    }
    outcome = next(name for name, holds in outcomes.items() if holds)
    return (
        path.name,
        outcome,
        f"{first:.0e}",
        f"{second:.0e}",
        " / ".join(doubt[:150] for doubt in doubts) * (outcome == "warned"),
    )


def generated(kind: str) -> tuple[str, int, str]:
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = np.transpose([margins(kind, seed, Path(folder)) for seed in range(SEEDS)])
    return kind, SEEDS, f"{np.abs(ours - theirs).max():.0e}"


def from_runpp(code: str) -> tuple[str, int, str, str]:
    """One of simbench's networks: its code, its buses, the largest difference in a voltage, and its margin."""
    import simbench

    net = simbench.get_simbench_net(code)
    found = vscopf.margin(net, q_limits=False)
    try:
        pandapower.runpp(net, numba=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        return code, len(net.bus), "runpp finds none", f"{found.margin:.4g}"
    theirs = net.res_bus.vm_pu.dropna()
    difference = (found.voltages.vm_pu.reindex(theirs.index) - theirs).abs().max(skipna=False)
    return code, len(net.bus), f"{difference:.0e}", f"{found.margin:.4g}"


def main() -> None:
    import simbench

    warnings.simplefilter("ignore")
    table("Generated networks", ("device", "networks", "margin, from PowSyBl's"), map(generated, DEVICES))
    codes = [code for code in simbench.collect_all_simbench_codes() if "complete" not in code]
    table("simbench", ("network", "buses", "voltages, from runpp's", "margin"), map(from_runpp, codes))


def report(paths: list[Path]) -> None:
    warnings.simplefilter("ignore")
    rows = [examine(path) for path in paths]
    table("Files", ("file", "outcome", "from the stored voltages", "from PowSyBl's", "cause"), rows)
    print(dict(Counter(row[1] for row in rows)))


if __name__ == "__main__":
    report([*map(Path, sys.argv[1:])]) if sys.argv[1:] else main()
