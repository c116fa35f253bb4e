"""The executed lessons as one HTML page, which runs no script and fetches nothing."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from jinja2 import Template
from nbconvert.filters import strip_ansi
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from vscopf.course.equations import equation_html
from vscopf.course.execute import Run


class _Renderer(IPythonRenderer):
    def inline_math(self, body: str) -> str:
        return equation_html(body, False)

    def block_math(self, body: str) -> str:
        return equation_html(body, True)

    def link(self, text: str, url: str, title: str | None = None) -> str:
        """A link to another lesson leads to its part of this page."""
        return super().link(text, "#" + url.removesuffix(".ipynb") if url.endswith(".ipynb") else url, title)


def report_html(runs: Sequence[Run], manifest: Mapping[str, Any]) -> str:
    """The page: how it was made, a table of contents, then each lesson."""
    lessons = [
        {"name": run.name, "title": _title(run), "failure": run.failure, "cells": map(_cell, run.notebook.cells)}
        for run in runs
    ]
    template = Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True)
    return template.render(lessons=lessons, manifest=manifest, code_style=HtmlFormatter().get_style_defs(".highlight"))


def markdown_html(text: str) -> str:
    """Markdown with its equations drawn. HTML in it stays text, as it may come from a name in a user's network."""
    renderer = _Renderer(escape=True, allow_harmful_protocols=False, exclude_anchor_links=True)
    return MarkdownWithMath(renderer=renderer).render(text)


def _title(run: Run) -> str:
    headings = (cell.source for cell in run.notebook.cells if cell.cell_type == "markdown")
    return next(headings, run.name).partition("\n")[0].lstrip("# ")


def _cell(cell: Any) -> str:
    if cell.metadata.get("jp-MarkdownHeadingCollapsed"):  # it folds a solution in JupyterLab, as <details> does here
        return ""
    if cell.cell_type != "code":
        return markdown_html(cell.source)
    code = highlight(cell.source, PythonLexer(), HtmlFormatter())
    outputs = "".join(_output(output) for output in cell.outputs)
    body = code + (f'<div class="output">{outputs}</div>' if outputs else "")
    if "solution" in cell.metadata.get("tags", ()):
        return f"<details><summary>Solution</summary>{body}</details>"
    return outputs if cell.metadata.get("jupyter", {}).get("source_hidden") else body


def _output(output: Any) -> str:
    if output.output_type == "error":
        trace = strip_ansi("\n".join(output.traceback))
        return f'<pre class="failure">{escape(trace)}</pre>'
    data = output.get("data", {"text/plain": output.get("text", "")})
    if "image/png" in data:
        width = output.metadata.get("image/png", {}).get("width")
        size = f' width="{int(width)}"' if width else ""
        return f'<img alt="A figure, described in the text"{size} src="data:image/png;base64,{data["image/png"]}">'
    if "text/html" in data:
        return data["text/html"]
    if "text/markdown" in data:
        return markdown_html(data["text/markdown"])
    return f"<pre>{escape(data.get('text/plain', ''))}</pre>"
