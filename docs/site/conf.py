"""The site that `make docs` builds: the README, the manual, the lessons as saved, and the docstrings."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.util import logging

import vscopf
from vscopf.course.equations import equation_svg

ROOT = Path(__file__).parents[2]

project, release, author = "vscopf", vscopf.__version__, "The vscopf developers"
extensions = ["myst_nb", "sphinx.ext.autodoc"]

# The source folder is the whole checkout, so that the pages' own relative links hold on the site too.
root_doc = "README"
include_patterns = [
    "README.md",
    "data/README.md",
    "docs/*.md",
    "docs/developers/*.md",
    "docs/site/*.rst",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_render_markdown_format = "myst"

default_role = "literal"  # docstrings put code between single backticks
# What only vscopf calls.
INTERNAL = (
    "with_objective, figures_of, voltage_box, starting_from, operate, encode, case_excess, case_called, solved_point, "
    "of, current_recipe, governed_cases, has_plant, system, q_per_p"
)
autodoc_default_options = {"members": True, "member-order": "bysource", "exclude-members": INTERNAL}
# Members that a class inherits are shown too, unless they come from one of these.
FOREIGN = [*pd.DataFrame.__mro__, *ValueError.__mro__, tuple]
autodoc_default_options["inherited-members"] = ",".join(each.__name__ for each in FOREIGN)
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 90

html_theme = "furo"
html_title = f"vscopf {release}"
html_math_renderer = "svg"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a browser will not fetch the pages for it from a local folder


def contents(caption, pages):
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"


def add_contents(app, name, source):
    """Every page joins the side bar: in the order of the README's last links to them, and then any that it omits."""
    if name != root_doc:
        return
    pages = [
        path.relative_to(ROOT).as_posix() for path in sorted([*ROOT.glob("docs/**/*.md"), ROOT / "data/README.md"])
    ]
    place = {link: k for k, link in enumerate(re.findall(r"\]\((.*?)\)", source[0]))}
    manual = sorted(pages, key=lambda page: place.get(page, len(source[0])))
    lessons = [f"notebooks/{path.name}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    reference = [f"docs/site/{path.name}" for path in sorted(ROOT.glob("docs/site/*.rst"))]
    inside = [page for page in manual if "/developers/" in page]
    source[0] += contents("Manual", [page for page in manual if page not in inside]) + contents("Lessons", lessons)
    source[0] += contents("Python interface", reference) + contents("For developers", inside)


def fold_lesson(app, name, source):
    """Turn what folds a cell in JupyterLab into what folds it here, and show each figure at its own width."""
    if not name.startswith("notebooks/"):
        return
    notebook = json.loads(source[0])
    for cell in notebook["cells"]:
        metadata = cell["metadata"]
        tags, look = metadata.setdefault("tags", []), metadata.setdefault("mystnb", {})
        if metadata.get("jp-MarkdownHeadingCollapsed") or "exercise-check" in tags:
            tags.append("remove-cell")
        elif "solution" in tags:
            tags.append("hide-cell")
            look |= {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide the solution"}
        elif metadata.get("jupyter", {}).get("source_hidden"):
            tags.append("remove-input")
        for output in cell.get("outputs", ()):
            if width := output.get("metadata", {}).get("image/png", {}).get("width"):
                look["image"] = {"width": f"{width}px", "alt": "A figure, described in the text"}
    source[0] = json.dumps(notebook)


def hide_table_constructor(app, kind, name, thing, options, signature, returns):
    """A comparison or a frontier is returned, never built, and pandas's own arguments would only mislead."""
    return ("", None) if kind == "class" and issubclass(thing, pd.DataFrame) else None


def draw_equation(translator, node):
    """As the report does, since MathJax would need a connection."""
    try:
        translator.body.append(equation_svg(node.astext(), isinstance(node, nodes.math_block)))
    except ValueError:
        logging.getLogger(__name__).warning("mathtext cannot draw %s", node.astext(), location=node)
    raise nodes.SkipNode


def add_front_page(app, error):
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("svg", (draw_equation, None), (draw_equation, None))
    app.connect("source-read", add_contents)
    app.connect("source-read", fold_lesson)
    app.connect("autodoc-process-signature", hide_table_constructor)
    app.connect("build-finished", add_front_page)
