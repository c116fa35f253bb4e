"""The result file: from the fields of a `Result` to a JSON document, and back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import codec
from vscopf._util.errors import InputError
from vscopf.analysis.margin import Margin
from vscopf.analysis.verify import Verdict
from vscopf.io.study.document import study_from_document
from vscopf.model.points import Points
from vscopf.model.study import Study

FORMAT_VERSION = 1
_AS_THEY_ARE = ("algorithm", "seed", "solver_calls", "stop", "versions", "controls", "limits", "history")


def result_text(fields: Mapping[str, Any], study: dict[str, Any]) -> str:
    """The content of a result file. `study` is from `study_document`."""
    stability = fields["stability"]
    document = {
        "format_version": FORMAT_VERSION,
        "feasible": fields["feasible"],
        "cost": codec.finite_or_none(fields["cost"]),
        "margin": stability and codec.finite_or_none(stability.margin),
        "evaluations": fields["evaluations"],
        "lower_bound": None if np.isnan(fields["lower_bound"]) else fields["lower_bound"],
        "verdict": fields["verdict"]._asdict(),
        **{name: fields[name] for name in _AS_THEY_ARE},
        "point": fields["point"]._asdict(),
        "stability": stability and vars(stability),
        "study": study,
    }
    return codec.to_text(document)


def read_fields(path: Path, study: Study | None = None) -> dict[str, Any]:
    """The fields of the result in a file. `study` stands in for its own."""
    document = codec.read_document(path, "result", FORMAT_VERSION)
    try:
        return {
            "study": study or study_from_document(document["study"], str(path)),
            "feasible": document["feasible"],
            "evaluations": document["evaluations"],
            "cost": np.nan if document["cost"] is None else document["cost"],
            "lower_bound": np.nan if document["lower_bound"] is None else document["lower_bound"],
            "verdict": Verdict(**document["verdict"]),
            "point": Points(**document["point"]),
            "stability": document["stability"] and Margin(**document["stability"]),
            **{name: document[name] for name in _AS_THEY_ARE},
        }
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: not a whole result: {type(error).__name__}: {error}") from error
