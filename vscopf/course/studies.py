"""Choosing the study on which a lesson runs."""

from vscopf.course.outputs import say
from vscopf.formulation.controls import list_controls
from vscopf.io.load import load_study


def searchable(study: str, otherwise: str = "ieee30-paper") -> str:
    """`study`; or, with a notice, `otherwise` if `study` has no control to set, like a feeder with one source."""
    controls = list_controls(load_study(study))
    if (controls.lower < controls.upper).any():
        return study
    say(f"*The study in the parameters has no control to set, so this lesson searches `{otherwise}` instead.*")
    return otherwise
