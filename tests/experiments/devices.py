"""Random networks of a few buses, with every kind of device that a RAW file or a pandapower net can have."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import DiscreteTapControl
from planner_files import raw_text

from vscopf.formats.pandapower.files.net_files import net_to_text

_RING = ((1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5), (2, 5), (1, 4))


def random_raw(seed: int, folder: Path) -> Path:
    """A meshed grid of six buses, with a load behind a tap at 7, a tertiary at 8 and a dummy bus 9."""
    rng = np.random.default_rng(seed)

    def u(low: float, high: float) -> float:
        return round(rng.uniform(low, high), 4)

    def some(*records: str) -> str:
        return "\n".join(each for each in records if rng.random() < 0.7)

    def unit(bus: int, name: str, p: float, q: float, held: int = 0, status: int = 1, most: float = 120) -> str:
        return f"{bus},'{name}',{p},3,{q},{-q},1.02,{held},100,0,1,0,0,1,{status},100,{most},{min(most, 0) - 5}"

    kinds = {1: 3, 2: 2, 3: 2}
    lines = [*_RING, (3, 9), (9, 6)]
    sections = {
        "bus": "\n".join(
            f"{n},'B{n}',{33 if n in (7, 8) else 132},{kinds.get(n, 1)},{1 + n // 4},1,1,1,0" for n in range(1, 10)
        ),
        "load": "\n".join(
            f"{n},'1',1,{rng.integers(1, 3)},1,{u(10, 30)},{u(2, 10)},{u(0, 5)},{u(0, 2)},{u(0, 5)},{-u(0, 2)}"
            for n in range(3, 9)
        ),
        "shunt": some(f"4,'1',1,{u(0, 1)},{u(-3, 8)}", "5,'1',0,0,50"),
        "gen": "\n".join(
            [
                unit(1, "1", 60, 200, most=400),
                unit(2, "X", 9, 9, status=0),
                unit(2, "G1", u(20, 50), u(25, 50)),
                unit(3, "1", u(20, 50), u(25, 50), held=int(rng.choice([0, 4]))),
                some(
                    unit(2, "G2", u(5, 20), u(5, 15), most=60),
                    unit(5, "W", u(1, 9), 9, most=20),
                    unit(3, "P", -4, 5, most=-1),
                ),
            ]
        ),
        "branch": "\n".join(
            f"{near},{far},'{lines[: k + 1].count((near, far))}',{u(0.01, 0.03)},{u(0.08, 0.2)},{u(0, 0.04)},"
            f"90,100,110,0,{rng.choice([0, -0.02])}"
            for k, (near, far) in enumerate(lines)
        ),
        "transformer": "\n".join(
            [
                f"6,7,0,'T',1,1,1,0.001,-0.003,2,'',1\n0.004,0.1,100\n"
                f"{u(0.96, 1.03)},0,0,80,0,0,1,7,1.1,0.9,1.05,0.95,17\n1,0",
                "4,7,8,'3',1,1,1,0,0,2,'',1\n0.003,0.2,100,0.003,0.18,100,0.003,0.22,100\n1,0,0,60\n1,0,0,60\n1,0,0,60",
                some(f"3,5,0,'S',1,1,1,0,0,2,'',1\n0.002,0.15,100\n1,0,{u(-4, 4)},80,0,0,3,0,20,-20,30,10\n1,0"),
            ]
        ),
        "area": "1,0,0,10,'WEST'\n2,0,0,10,'EAST'",
        "dc": some(f"'L',1,5,{u(5, 15)},250\n1,1,25,7,0,15,132,1.6,1,1.2,0.8\n5,1,30,15,0,15,132,1.6,1,1.2,0.8"),
        "vsc": some(
            f"'V',1,1\n1,1,2,200,1,0,0,0,0,0,1,9,-9\n6,2,1,{u(3, 9)},1,0,0,0,25,{rng.choice([0, 70])},1,30,-30"
        ),
        "multisection": some("3,6,'&1',1,9"),
        "facts": some(f"'F',5,0,1,0,0,1.005,{u(3, 12)}"),
        "bank": some(
            f"7,1,0,1,1.05,0.95,0,100,'',{rng.choice([0, 3, 6, 11])},2,3,1,5",
            "4,1,0,1,1.05,0.95,0,100,'',4,2,4",
            f"8,2,0,1,1.0,1.0,0,100,'',2,1,-5,1,{u(3, 9)}",
        ),
    }
    path = folder / "random.raw"
    path.write_text(raw_text({name: text.strip() for name, text in sections.items()}), "utf-8")
    return path


def random_net(seed: int, folder: Path) -> Path:
    """The same grid in pandapower's elements. Its buses are numbered from 0 or from 1."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    u, first = rng.uniform, int(rng.integers(2))
    bus = {n: pp.create_bus(net, 20 if n in (7, 8) else 110, index=first + n - 1) for n in range(1, 10)}
    pp.create_ext_grid(net, bus[1], 1.02, min_p_mw=0, max_p_mw=400, min_q_mvar=-200, max_q_mvar=200)
    for n in 2, 3, 2:
        pp.create_gen(
            net, bus[n], u(10, 40), 1.01, min_p_mw=0, max_p_mw=u(80, 120), min_q_mvar=-30, max_q_mvar=u(20, 40)
        )
    for near, far in _RING:
        pp.create_line_from_parameters(net, bus[near], bus[far], u(20, 50), 0.1, 0.4, 9, 0.6, max_loading_percent=100)
    for n in range(3, 10):
        pp.create_load(net, bus[n], u(8, 20), u(2, 7), const_z_p_percent=u(0, 40), const_i_q_percent=u(0, 40))
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_step_percent": 1.25}
    tap |= {"tap_pos": int(rng.integers(-2, 3)), "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, bus[6], bus[7], 63, 110, 20, 0.3, 12, 20, 0.05, **tap)
    pp.create_transformer3w_from_parameters(
        net, bus[4], bus[7], bus[8], 110, 20, 20, 60, 40, 40, 12, 10, 13, 0.3, 0.3, 0.3, 15, 0.05
    )
    pp.create_switch(net, bus[5], bus[9], "b")

    further: list[tuple[Any, ...]] = [
        (pp.create_sgen, bus[5], u(1, 8), u(-1, 2)),
        (pp.create_load, bus[5], u(1, 8), u(0, 2)),
        (pp.create_storage, bus[4], u(-5, 5), 10),
        (pp.create_motor, bus[7], u(1, 3), 0.85),
        (pp.create_ward, bus[6], 2, 1, 1, -2),
        (pp.create_xward, bus[4], 2, 1, 1, -2, 1, 90, 1.0),
        (pp.create_shunt, bus[7], -u(1, 3), 0, None, 2, 4),
        (pp.create_impedance, bus[3], bus[6], 0.02, 0.2, 100),
        (pp.create_dcline, bus[1], bus[6], u(3, 9), 1, 0.1, 1.02, 1.0, None, None, 20, -5, -5, 5, 5),
        (pp.create_svc, bus[8], 20, -40, 1.0, 140),
        (pp.create_ssc, bus[5], 0, 5, 1.0),
        (DiscreteTapControl, 0, 0.95, 1.05),
    ]
    for create, *arguments in further:
        if rng.random() < 0.7:
            create(net, *arguments)
    net.ssc["min_q_mvar"], net.ssc["max_q_mvar"] = -10.0, 10.0
    path = folder / "random.json"
    path.write_text(net_to_text(net), "utf-8")
    return path


def random_keys(seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A [stress], and further keys. They name only what both kinds of network have, however the buses are numbered."""
    rng = np.random.default_rng([seed, 2])

    def some(**keys: Any) -> dict[str, Any]:
        return {key: value for key, value in keys.items() if rng.random() < 0.4}

    stress = some(regulate=["taps", "shunts"], slack_limits=True, loads="voltage-dependent") | {"vm_min": 0.5}
    out = [str(rng.choice(["2-3", "3-4", "4-5", "gen 1"]))]
    return stress, some(load_scale=rng.uniform(0.8, 1.2), generation_scale=rng.uniform(0.8, 1.2), out_of_service=out)
