"""What nbval is given to compare."""

import numpy as np
import pytest
from nbformat.v4 import new_output

from vscopf.course.regression import comparable, same_but_for_rounding, with_saved_rounding
from vscopf.plot import new_figure


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ("cost 10154.28", "cost 10154.29", True),
        ("cost 10728, and", "cost 10727.99, and", True),
        ("a  -0.0000\n", "a   0.0001\n", True),
        ("residual 3.1e-15", "residual 8e-16", True),
        ("cost 10154.28", "cost 10154.30", False),
        ("cost 10154.28", "cost -10154.28", False),
        ("cost 10154.28", "loss 10154.28", False),
        ("5000 evaluations", "5001 evaluations", False),
        ("rank 3.1", "rank 3.2", False),
        ("error 1.2e-05", "error 1.3e-05", False),
        ("1.00 2.00", "1.00", False),
        ("1.00", "nan", False),
    ],
)
def test_only_rounding_is_let_off(first, second, is_same):
    assert same_but_for_rounding(first, second) == same_but_for_rounding(second, first) == is_same


DRAWINGS = {
    "line": lambda axes, values: axes.plot(values),
    "logarithmic": lambda axes, values: axes.semilogy(10.0 ** -(5 + values)),
    "bars": lambda axes, values: axes.bar(range(len(values)), values),
    "points": lambda axes, values: axes.scatter(values, range(len(values))),
    "colours": lambda axes, values: axes.scatter(range(len(values)), range(len(values)), c=values),
    "band": lambda axes, values: axes.fill_between(range(len(values)), values),
    "image": lambda axes, values: axes.imshow([values]),
}


@pytest.mark.parametrize("kind", DRAWINGS)
def test_a_figure_is_compared_through_its_data(kind):
    def shown(values, **look):
        figure, axes = new_figure(**look)
        DRAWINGS[kind](axes, np.array(values))
        metadata = {"image/png": figure._repr_png_()[1]}
        return comparable([new_output("display_data", {"image/png": ""}, metadata=metadata)])

    def passes(fresh):
        return with_saved_rounding(fresh, saved)[0].data == saved[0].data

    saved = shown([0.5, 1, 0.7, 0.2])
    assert passes(shown([0.5, 1 - 1e-9, 0.7, 0.2], width=2))
    assert not passes(shown([0.5, 1, 0.71, 0.2]))
    assert not passes(shown([1, 0.5, 0.7, 0.2]))
