"""Measure the distance from voltage collapse."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import vscopf
from vscopf._util.errors import InputError
from vscopf._util.output import Output, table_headed
from vscopf.cli.shared import add_outages, study_of, working

_OF_THE_CURVE = ("margin", "margin_mw", "collapse_load_mw", "at_least", "capacity_margin")
_FIGURES = (*_OF_THE_CURVE, "load_mw", "loss_mw", "vm_min", "vm_max")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="NETWORK", help="a network file or a study")
    add("--no-q-limits", action="store_true", help="ignore the generators' reactive limits")
    add("--json", action="store_true", help="print one JSON object")
    add("--csv", type=Path, metavar="FILE", help="write the whole table of outages")
    add_outages(parser)


def run(args: argparse.Namespace) -> int:
    with working("margin"):
        from vscopf._util.escape import csv_text

        study = study_of(args)
        table = args.csv and Output(args.csv, table_headed("outage"), study.sources)
        if table:
            table.check()
        if table and not study.outages:
            raise InputError(f"--csv {args.csv}: there are no outages to list; add --n-1, --secure or --outage")
        found = vscopf.margin(study, q_limits=not args.no_q_limits, progress=True)
        report = json.dumps(_document(found), allow_nan=False) if args.json else repr(found)
    try:
        if table:
            table.write(csv_text(found.outages))
    finally:
        print(report)
    has_power_flow = math.isfinite(found.loss_mw) or (found.origin and found.origin.point.converged[0])
    return 0 if has_power_flow else 1


def _plain(row: dict[Any, Any]) -> dict[str, Any]:
    """With JSON's null for what is not a finite number."""
    return {key: None if isinstance(each, float) and not math.isfinite(each) else each for key, each in row.items()}


def _document(found: "vscopf.Margin") -> dict[str, Any]:
    document = _plain({name: getattr(found, name) for name in _FIGURES})
    document |= {"stop": found.stop, "weakest": found.weakest.index[:5].tolist()}
    document["support"] = [{"bus": bus, "per_mvar": gain} for bus, gain in found.best_support().items()]
    document["slack_excess"] = found.slack_excess.to_dict("records")
    if found.origin and found.origin.study.network.notes:
        document["notes"] = found.origin.study.network.notes
    if found.origin and found.origin.study.network.doubts:
        document["doubts"] = found.origin.study.network.doubts
    if found.origin and found.origin.study.stress.is_given:
        document["first_limits"] = [_plain(row) for row in found.first_limits.reset_index().to_dict("records")]
    if len(found.outages):
        document["worst"] = found.worst
        for name, table in ("outages", found.outages), ("violations", found.violations):
            document[name] = [_plain(row) for row in table.reset_index().to_dict("records")]
    return document
