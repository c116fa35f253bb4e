"""Small XIIDM networks with one kind of device each, and their margins by PowSyBl's power flow at rising loads."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pypowsybl
from pypowsybl import loadflow

import vscopf

KV = 100.0
_LAST_STEP = 2e-5
Draw = Callable[[float, float], float]

_NETWORK = """<?xml version="1.0" encoding="UTF-8"?>
<iidm:network xmlns:iidm="http://www.powsybl.org/schema/iidm/1_17"
 xmlns:vr="http://www.powsybl.org/schema/iidm/ext/voltage_regulation/1_1"
 xmlns:slt="http://www.powsybl.org/schema/iidm/ext/slack_terminal/1_5" id="n" caseDate="2020-01-01T00:00:00.000Z"
 forecastDistance="0" sourceFormat="test" minimumValidationLevel="STEADY_STATE_HYPOTHESIS">
<iidm:substation id="S">{levels}{transformers}</iidm:substation>{lines}{others}
<iidm:extension id="V1"><slt:slackTerminal id="slack"/></iidm:extension></iidm:network>"""


def _at(bus: int, side: object = "") -> str:
    level = f'voltageLevelId{side}="V{bus}" ' if side else ""
    return f'{level}bus{side}="B{bus}" connectableBus{side}="B{bus}"'


def _element(kind: str, name: str, place: str, inner: str = "", **figures: object) -> str:
    stated = " ".join(
        f'{key}="{str(value).lower() if isinstance(value, bool) else value}"' for key, value in figures.items()
    )
    return f'<iidm:{kind} id="{name}" {stated} {place}>{inner}</iidm:{kind}>'


def _limits(q: float) -> str:
    return f'<iidm:minMaxReactiveLimits minQ="{-q}" maxQ="{q}"/>'


def _curve(q: float) -> str:
    points = "".join(f'<iidm:point p="{p}" minQ="{-at}" maxQ="{at}"/>' for p, at in ((-80, q / 2), (0, q), (80, q / 3)))
    return f"<iidm:reactiveCapabilityCurve>{points}</iidm:reactiveCapabilityCurve>"


def _generator(name: str, bus: int, p: float, inner: str, min_p: float = 0, holds: bool = True) -> str:
    figures = {"energySource": "OTHER", "minP": min_p, "maxP": 4000, "targetP": p, "targetV": KV, "targetQ": 5}
    return _element("generator", name, _at(bus), inner, voltageRegulatorOn=holds, **figures)


def _battery(u: Draw, limits: str) -> dict[str, str]:
    battery = _element("battery", "D", _at(3), limits, targetP=u(-30, 30), targetQ=0, minP=-80, maxP=80)
    holds = f'<iidm:extension id="D"><vr:voltageRegulation voltageRegulatorOn="true" targetV="{KV}"/></iidm:extension>'
    return {"3": battery, "others": holds}


def _boundary(u: Draw, limits: str) -> dict[str, str]:
    source = {"generationMinP": -80, "generationMaxP": 80, "generationTargetP": u(5, 30), "generationTargetV": KV}
    line = {"p0": 0, "q0": 0, "r": 0.2, "x": u(2, 6), "generationVoltageRegulationOn": True}
    return {"3": _element("boundaryLine", "D", _at(3), limits, **line, **source)}


def _svc(u: Draw, mode: str) -> dict[str, str]:
    most = u(20, 60) / KV**2
    control = {"voltageSetpoint": KV, "reactivePowerSetpoint": -u(5, 20), "regulationMode": mode, "regulating": True}
    return {"3": _element("staticVarCompensator", "D", _at(3), bMin=-most, bMax=most, **control)}


def _shunt(model: str) -> dict[str, str]:
    return {"3": _element("shuntCompensator", "D", _at(3), model, sectionCount=2, voltageRegulatorOn=False)}


def _dc_line(u: Draw, kind: str, inner: str = "", **figures: object) -> dict[str, str]:
    at_the_slack = figures | {"voltageRegulatorOn": False} if inner else figures
    ends = {"1": _element(kind, "C1", _at(1), inner, lossFactor=1, **at_the_slack)}
    ends["3"] = _element(kind, "C3", _at(3), inner, lossFactor=1, **figures)
    line = {"r": 1, "nominalV": 200, "activePowerSetpoint": u(10, 40), "maxP": 99}
    line |= {"convertersMode": "SIDE_1_RECTIFIER_SIDE_2_INVERTER", "converterStation1": "C1", "converterStation2": "C3"}
    return ends | {"others": _element("hvdcLine", "D", "", **line)}


def _transformer(u: Draw, changer: str, **own: object) -> dict[str, str]:
    angles = [f'alpha="{3 * k}"' if changer == "phaseTapChanger" else "" for k in range(3)]
    steps = "".join(f'<iidm:step r="0" x="{5 * k}" g="0" b="0" rho="{1 + 0.02 * k}" {angles[k]}/>' for k in range(3))
    state = " ".join(f'{key}="{value}"' for key, value in own.items())
    state += ' lowTapPosition="0" tapPosition="2" loadTapChangingCapabilities="true" regulating="false"'
    figures = {"r": 0.3, "x": u(15, 40), "g": 1e-5, "b": -4e-5, "ratedU1": KV, "ratedU2": u(98, 103)}
    inner = f"<iidm:{changer} {state}>{steps}</iidm:{changer}>"
    return {"transformers": _element("twoWindingsTransformer", "D", f"{_at(1, 1)} {_at(3, 2)}", inner, **figures)}


def _three_windings(u: Draw) -> dict[str, str]:
    legs = {
        f"{name}{k}": value for k in "123" for name, value in {"r": 0.2, "x": u(10, 30), "ratedU": u(98, 102)}.items()
    }
    place = " ".join(_at(k, k) for k in (1, 2, 3))
    return {"transformers": _element("threeWindingsTransformer", "D", place, ratedU0=KV, **legs)}


def _modelled_load(u: Draw, model: str) -> dict[str, str]:
    return {"3": _element("load", "D", _at(3), model, loadType="UNDEFINED", p0=u(10, 30), q0=u(3, 9))}


_SECTIONS = "".join(f'<iidm:section b="{mvar / KV**2}" g="0"/>' for mvar in (5, 18, 20))
# By kind, the text to add: at a bus, to the transformers, or to the others.
DEVICES: dict[str, Callable[[Draw], dict[str, str]]] = {
    "generator": lambda u: {"3": _generator("D", 3, u(10, 40), _limits(u(20, 60)))},
    "generator of a fixed Q": lambda u: {"3": _generator("D", 3, u(10, 40), _limits(50), holds=False)},
    "generator with a curve": lambda u: {"3": _generator("D", 3, u(10, 40), _curve(u(30, 70)))},
    "remote generator": lambda u: {
        "2": _generator("D", 2, 20, '<iidm:regulatingTerminal id="L3"/>' + _limits(u(60, 120)))
    },
    "stopped generator": lambda u: {"3": _generator("D", 3, 0, _limits(50), min_p=u(5, 20))},
    "battery": lambda u: _battery(u, _limits(u(20, 60))),
    "battery with a curve": lambda u: _battery(u, _curve(u(30, 70))),
    "boundary line": lambda u: _boundary(u, _limits(u(20, 60))),
    "boundary line with a curve": lambda u: _boundary(u, _curve(u(30, 70))),
    "SVC": lambda u: _svc(u, "VOLTAGE"),
    "SVC of a fixed Q": lambda u: _svc(u, "REACTIVE_POWER"),
    "shunt": lambda u: _shunt(f'<iidm:shuntLinearModel bPerSection="{u(3, 12) / KV**2}" maximumSectionCount="3"/>'),
    "shunt of uneven steps": lambda u: _shunt(f"<iidm:shuntNonLinearModel>{_SECTIONS}</iidm:shuntNonLinearModel>"),
    "VSC line": lambda u: _dc_line(
        u,
        "vscConverterStation",
        _limits(u(20, 60)),
        voltageRegulatorOn=True,
        voltageSetpoint=KV,
        reactivePowerSetpoint=0,
    ),
    "LCC line": lambda u: _dc_line(u, "lccConverterStation", powerFactor=u(0.8, 0.95)),
    "tap changer": lambda u: _transformer(u, "ratioTapChanger"),
    "phase shifter": lambda u: _transformer(u, "phaseTapChanger", regulationMode="CURRENT_LIMITER"),
    "three windings": _three_windings,
    "ZIP load": lambda u: _modelled_load(
        u, '<iidm:zipModel c0p="0.5" c1p="0.2" c2p="0.3" c0q="0.2" c1q="0.3" c2q="0.5"/>'
    ),
}


def network_with(kind: str, seed: int) -> pypowsybl.network.Network:
    """Three buses in a row, from the slack to the heavier load, with the device near that."""
    rng = np.random.default_rng([seed, list(DEVICES).index(kind)])
    parts = DEVICES[kind](rng.uniform)
    own = {1: _generator("slack", 1, 100, _limits(9999))}
    for bus, (low, high) in {2: (10, 30), 3: (50, 80)}.items():
        p = rng.uniform(low, high)
        own[bus] = _element("load", f"L{bus}", _at(bus), loadType="UNDEFINED", p0=p, q0=p * rng.uniform(0.1, 0.4))
    levels = "".join(
        f'<iidm:voltageLevel id="V{bus}" nominalV="{KV}" topologyKind="BUS_BREAKER"><iidm:busBreakerTopology>'
        f'<iidm:bus id="B{bus}"/></iidm:busBreakerTopology>{text}{parts.get(str(bus), "")}</iidm:voltageLevel>'
        for bus, text in own.items()
    )
    lines = "".join(
        _element("line", f"X{k}", f"{_at(k, 1)} {_at(k + 1, 2)}", r=1, x=rng.uniform(8, 14), b1=1e-4, b2=1e-4)
        for k in (1, 2)
    )
    text = _NETWORK.format(
        levels=levels, lines=lines, **{key: parts.get(key, "") for key in ("transformers", "others")}
    )
    return pypowsybl.network.load_from_string("network.xiidm", text)


def _solves(network: pypowsybl.network.Network, start: str) -> bool:
    own = {"newtonRaphsonConvEpsPerEq": "1e-9", "maxNewtonRaphsonIterations": "30", "maxOuterLoopIterations": "200"}
    own |= {"useLoadModel": "true", "minRealisticVoltage": "0.2", "maxReactivePowerMismatch": "1e-6"}
    start_mode = getattr(loadflow.VoltageInitMode, start)
    parameters = loadflow.Parameters(distributed_slack=False, voltage_init_mode=start_mode, provider_parameters=own)
    return loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"


def stepped_margin(network: pypowsybl.network.Network, units_grow: bool) -> float:
    """Of a solved network. Each step starts from the last solution, and is halved if it finds none."""
    loads, outputs = network.get_loads()[["p0", "q0"]], network.get_generators()[["target_p"]]
    loading, step, lowest = 0.0, 0.1, network.get_buses().v_mag.min()
    while step > _LAST_STEP:
        network.clone_variant("InitialState", "step")
        network.set_working_variant("step")
        network.update_loads(loads * (1 + loading + step))
        network.update_generators(outputs * (1 + (loading + step) * units_grow))
        # Beyond a limit-induced collapse there is a false solution, with a voltage that has risen.
        if _solves(network, "PREVIOUS_VALUES") and (now := network.get_buses().v_mag.min()) < lowest + 1e-4:
            network.clone_variant("step", "InitialState")
            loading, lowest = loading + step, now
        else:
            step /= 2
    return loading


def margins(kind: str, seed: int, folder: Path) -> tuple[float, float]:
    """Ours from the solved file, and PowSyBl's.

    Where an output would move along a curve, or at a boundary, the slack alone supplies the growth.
    """
    network = network_with(kind, seed)
    if not _solves(network, "UNIFORM_VALUES"):
        raise RuntimeError(f"PowSyBl does not solve the network with a {kind}, seed {seed}")
    network.save(folder / "network.xiidm", "XIIDM")
    units_grow = "curve" not in kind and "boundary" not in kind
    stress = (
        {"loads": "voltage-dependent", "vm_min": 0.2} if "load" in kind else {} if units_grow else {"source": "slack"}
    )
    return vscopf.margin(folder / "network.xiidm", stress=stress).margin, stepped_margin(network, units_grow)
