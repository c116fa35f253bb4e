"""Saving and loading a `Result`, with the study and network that it belongs to."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from vscopf.errors import InputError
from vscopf.io import codec, matpower
from vscopf.io.case import Case
from vscopf.io.from_case import network_from_case
from vscopf.io.study_settings import build_study
from vscopf.result import Result
from vscopf.stability import Margin
from vscopf.study import Study
from vscopf.system import Points
from vscopf.verify import Verdict

FORMAT_VERSION = 1
_AS_THEY_ARE = ("algorithm", "seed", "solver_calls", "stop", "versions", "controls", "limits", "history")


def study_document(study: Study) -> dict[str, Any]:
    """A study complete in itself: its settings, and its network in the format that it came in."""
    source, document = study.as_read.source, {"name": study.name, "settings": study.settings}
    if isinstance(source, Case):
        return document | {"origin": study.as_read.origin, "matpower": matpower.case_to_dict(source)}
    from vscopf.io.net_files import net_to_text

    return document | {"origin": study.as_read.origin, "pandapower": net_to_text(source)}


def study_from_document(document: dict[str, Any], where: str) -> Study:
    """The inverse of `study_document`."""
    if "matpower" in document:
        network = network_from_case(matpower.case_from_dict(document["matpower"], where), document["origin"])
    else:
        from vscopf.io.from_net import network_from_net
        from vscopf.io.net_files import net_from_text

        network = network_from_net(net_from_text(document["pandapower"], where), document["origin"])
    return build_study(network, document["settings"], document["name"])


def result_document(result: Result) -> dict[str, Any]:
    """Everything but the study."""
    stability = result.stability
    return {
        "format_version": FORMAT_VERSION,
        "feasible": result.feasible,
        "cost": codec.finite_or_none(result.cost),
        "margin": codec.finite_or_none(result.margin),
        "evaluations": result.evaluations,
        "lower_bound": None if np.isnan(result.lower_bound) else result.lower_bound,
        "verdict": result.verdict._asdict(),
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "point": result.point._asdict(),
        "stability": stability and {field.name: getattr(stability, field.name) for field in fields(stability)},
    }


def result_text(result: Result) -> str:
    """The content of a result file."""
    return codec.to_text(result_document(result) | {"study": study_document(result.study)})


def read_result(path: Path, study: Study | None = None) -> Result:
    """A result file; `study` stands in for its own."""
    document = codec.read_document(path, "result", FORMAT_VERSION)
    try:
        return Result(
            study=study or study_from_document(document["study"], str(path)),
            feasible=document["feasible"],
            evaluations=document["evaluations"],
            cost=np.nan if document["cost"] is None else document["cost"],
            lower_bound=np.nan if document["lower_bound"] is None else document["lower_bound"],
            verdict=Verdict(**document["verdict"]),
            point=Points(**document["point"]),
            stability=document["stability"] and Margin(**document["stability"]),
            **{name: document[name] for name in _AS_THEY_ARE},
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: not a whole result: {type(error).__name__}: {error}") from error


def load_result(path: str | os.PathLike) -> Result:
    """A result written by `Result.save` or `vscopf solve --out`."""
    return read_result(Path(path))
