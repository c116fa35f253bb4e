"""TeX as inline SVG. Jupyter's own export fetches MathJax, which leaves raw TeX on a page read offline."""

from functools import cache
from html import escape

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_SIZE = 200  # drawing units in an em: fine enough to round to whole ones
_EM = 180  # drawing units in an em of the page, whose letters are larger than TeX's
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


@cache
def equation_svg(tex: str, display: bool) -> str:
    """An equation in the part of TeX that matplotlib knows. Any other raises ValueError."""
    tex = " ".join(tex.split())
    source = tex.replace(r"\frac", r"\dfrac") if display else tex
    path = TextPath((0, 0), f"${source}$", _SIZE, FontProperties(math_fontfamily="cm"))
    flipped = Path(np.asarray(path.vertices) * [1, -1], path.codes)
    steps = [(code, points) for points, code in flipped.iter_segments(simplify=False) if code in _COMMANDS]
    if not steps:
        return ""
    corners = np.concatenate([points for _, points in steps]).reshape(-1, 2)
    left, top = corners.min(axis=0) - 4
    right, bottom = corners.max(axis=0) + 4
    outline = "".join(_COMMANDS[code] + " ".join(f"{value:.0f}" for value in points) for code, points in steps)
    box = f"{left:.0f} {top:.0f} {right - left:.0f} {bottom - top:.0f}"
    style = f"width:{(right - left) / _EM:.2f}em;vertical-align:{-bottom / _EM:.2f}em"
    attributes = f'class="{"display" if display else "inline"}" role="img" aria-label="{escape(tex)}"'
    return f'<svg {attributes} viewBox="{box}" style="{style}"><path d="{outline}"/></svg>'
