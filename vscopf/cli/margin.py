"""Measure the distance from voltage collapse."""

import argparse
import json
import math
from typing import Any

import vscopf
from vscopf.cli.shared import add_outages, study_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="NETWORK", help="a MATPOWER case (.m, .mat), a pandapower net (.json, .xlsx), or a study")
    add("--no-q-limits", action="store_true", help="ignore the generators' reactive limits")
    add("--json", action="store_true", help="print one JSON object")
    add_outages(parser)


def run(args: argparse.Namespace) -> int:
    from vscopf._util.codec import finite_or_none

    found = vscopf.margin(study_of(args), q_limits=not args.no_q_limits, progress=True)
    if args.json:
        figures = ("margin", "collapse_load_mw", "load_mw", "loss_mw", "vm_min", "vm_max")
        report: dict[str, Any] = {name: finite_or_none(getattr(found, name)) for name in figures}
        report |= {"stop": found.stop, "weakest": found.weakest.index[:5].tolist()}
        if len(found.outages):
            rows = found.outages.reset_index().to_dict("records")
            report |= {
                "worst": found.worst,
                "outages": [row | {"margin": finite_or_none(row["margin"])} for row in rows],
            }
        print(json.dumps(report))
    else:
        print(found)
    return 1 if math.isnan(found.loss_mw) else 0  # the network as given has no operating point
