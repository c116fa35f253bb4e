"""What the lessons share. Users keep copies of the lessons, so these names must work in every later release."""

from IPython import get_ipython

from vscopf._util.stopping import always_raise
from vscopf.course.checks import check, check_answer, core_step
from vscopf.course.landscapes import bowl, contours, ripples, snapshots, valley
from vscopf.course.outputs import say, searchable, show, show_equations, slider, table

__all__ = [
    "bowl",
    "check",
    "check_answer",
    "contours",
    "core_step",
    "ripples",
    "say",
    "searchable",
    "show",
    "show_equations",
    "slider",
    "snapshots",
    "table",
    "valley",
]

if get_ipython():  # so this is a lesson, or a copy of one
    always_raise()
