"""QV curves: the reactive power that holds a bus at each voltage."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.analysis.stability.qv import QVCurve
from vscopf.core.outages import INTACT
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import REFERENCE, plain, series
from vscopf.plot.subject import check_labels, expect


def qv_curve(curve: QVCurve, *others: QVCurve, labels: Sequence[str] | None = None, ax: Ax = None) -> Figure:
    """One QV curve or several, each with a star at its bottom and its reserve in the legend."""
    names = [""] * (1 + len(others)) if labels is None else labels
    check_labels(names, 1 + len(others))
    sheet = Sheet(ax, height=2.6)
    axes = sheet.axes
    for k, each in enumerate((curve, *others)):
        expect(each, QVCurve)
        if each.curve.empty:
            raise InputError(f"there is no QV curve of bus {each.bus} to draw: {each.stop}")
        look = series(k) | {"marker": ""}
        axes.plot(each.curve.vm_pu, each.curve.q_mvar, label=_label(each, names[k]), **look)
        axes.plot(each.critical_vm_pu, -each.reserve_mvar, "*", color=look["color"], markersize=8)
    axes.axhline(0, **REFERENCE)
    axes.set(xlabel="Voltage (pu)", ylabel="Reactive power supplied (MVAr)")
    return sheet.finished()


def _label(curve: QVCurve, name: str) -> str:
    outage = "" if curve.outage == INTACT.label else f" without {curve.outage}"
    size = f"{abs(curve.reserve_mvar):.1f} MVAr {'short' if curve.reserve_mvar < 0 else 'in reserve'}"
    return plain(
        f"{name or f'bus {curve.bus}{outage}'}: {'reserve unknown' if np.isnan(curve.reserve_mvar) else size}", 60
    )
