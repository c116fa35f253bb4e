"""A lesson's outputs: computed prose, tables, figures and sliders."""

import inspect
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import pandas as pd
from IPython.display import display

from vscopf._util.errors import InputError
from vscopf._util.escape import csv_text
from vscopf.core import equations
from vscopf.engine.dispatch import controls_of
from vscopf.plot.style import TEXT, new_figure, plain
from vscopf.report.summary_table import Table
from vscopf.study.load import load_study


def say(text: str) -> None:
    """Show Markdown, so that a sentence can hold computed numbers."""
    display({"text/markdown": text, "text/plain": text}, raw=True)


def searchable(study: str, otherwise: str = "ieee30-paper") -> str:
    """`study`; or, with a notice, `otherwise` if `study` has no control to set, like a feeder with one source."""
    controls = controls_of(load_study(study))
    if (controls.lower < controls.upper).any():
        return study
    say(f"*The study in the parameters has no control to set, so this lesson searches `{otherwise}` instead.*")
    return otherwise


def show_equations() -> None:
    """Show the functions in which the package states the problem as the paper's equations."""
    functions = inspect.getmembers(equations, inspect.isfunction)
    own = [function for _, function in functions if function.__module__ == equations.__name__]
    own.sort(key=lambda function: function.__code__.co_firstlineno)
    say("```python\n" + "\n\n".join(map(inspect.getsource, own)) + "```")


def table(frame: pd.DataFrame | pd.Series, digits: int = 2) -> None:
    """Show a table to `digits` decimals, which are what nbval compares. `reproduce` saves it unrounded, as CSV."""
    rounded = frame._shown() if isinstance(frame, Table) else pd.DataFrame(frame)  # a comparison has its own decimals
    look: dict[str, Any] = {"float_format": lambda value: f"{value:z.{digits}f}", "na_rep": "–"}
    shown = {"text/html": rounded.to_html(**look), "text/plain": rounded.to_string(**look)}
    if notes := frame._footnotes() if isinstance(frame, Table) else ():
        shown["text/html"] += f"<p><small>{escape(' '.join(notes))}</small></p>"
        shown["text/plain"] += "\n" + "\n".join(notes)
    display(shown, metadata={"vscopf": {"csv": csv_text(pd.DataFrame(frame))}}, raw=True)


def show(draw: Callable[..., Any], *arguments: Any) -> None:
    """Show the figure `draw(*arguments)`, or say why there is none, as after a search that found nothing feasible."""
    try:
        shown, sizes = _picture(draw(*arguments))
    except InputError as error:
        say(f"*No figure: {error}.*")
    else:
        display(shown, metadata=sizes, raw=True)


def slider(draw: Callable[..., Any], **knobs: Iterable[Any]) -> None:
    """Show the figure `draw(...)` under a control for each knob, which lists the values that it can take.

    Knobs start at the defaults of `draw`. A viewer without a kernel shows that first figure alone.
    """
    import ipywidgets

    controls, layout = {}, {"style": {"description_width": "7em"}, "layout": {"width": "28em"}}
    for name, values in knobs.items():
        start = inspect.signature(draw).parameters[name].default
        if isinstance(start, bool):
            controls[name] = ipywidgets.Checkbox(start, description=name, **layout)
        else:
            if isinstance(start, str):  # names keep their order
                options = [(value, value) for value in dict.fromkeys([start, *values])]
            else:
                options = [(f"{value:g}", value) for value in sorted({start, *values})]
            controls[name] = ipywidgets.SelectionSlider(
                options=options, value=start, description=name, continuous_update=False, **layout
            )

    def redraw(_: object = None) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            figure = draw(**{name: control.value for name, control in controls.items()})
        except InputError as error:  # as in `show`
            figure, axes = new_figure(height=1)
            axes.set_axis_off()
            axes.text(0, 0.5, plain(f"No figure: {error}.", 55), fontsize=TEXT)
        shown, sizes = _picture(figure)
        image.value, image.width = shown["image/png"], sizes["image/png"]["width"]
        return shown, sizes

    # An Image, as an Output widget would flicker, and needs a front end to capture what is drawn.
    image = ipywidgets.Image(format="png")
    shown, sizes = redraw()
    for control in controls.values():
        control.observe(redraw, "value")
    live = ipywidgets.VBox([*controls.values(), image])._repr_mimebundle_()
    display(live | shown, metadata=sizes, raw=True)


def _picture(figure: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and metadata of an output. Its text leaves out the figure's size, which depends on the fonts."""
    png, size = figure._repr_png_()
    return {"image/png": png, "text/plain": "<Figure>"}, {"image/png": size}
