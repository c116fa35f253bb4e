"""The figures hold the data that they claim to, and say so when there is no solution."""

import subprocess
import sys
from dataclasses import replace
from io import BytesIO

import matplotlib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import stock
from matplotlib.text import Text
from scipy.spatial.distance import pdist

import vscopf
from vscopf import InputError, plot
from vscopf.analysis.comparison import tabulate
from vscopf.analysis.run import Run
from vscopf.analysis.runner import Runner
from vscopf.analysis.tradeoffs.frontier import _tabulate as frontier_of
from vscopf.plot.layout import layout
from vscopf.search import DE1

pytestmark = pytest.mark.filterwarnings("error:constrained_layout")

OF_A_POINT = [plot.pv_curve, plot.voltages, plot.network]
OF_A_SEARCH = [plot.outputs, plot.settings, plot.margin_history, plot.adaptation]


def comparison_of(results, best_known):
    return tabulate(results, [["own", "own"]] * len(results), best_known)


@pytest.fixture(scope="module")
def study():
    return vscopf.load_study("ieee30-paper")


@pytest.fixture(scope="module")
def result(study):
    found = vscopf.solve(study, "jade-vps:50", 1500)
    assert found.feasible and found.history.violation.iloc[0] > 0
    return found


@pytest.fixture(scope="module")
def infeasible(study):
    """Without the diagnosis that `solve` adds, which no plot needs."""
    return Runner(vscopf.Problem(vscopf.load_study(study, min_margin=3)))(Run(DE1(), 100, 1))


@pytest.fixture(scope="module")
def margin(study):
    return vscopf.margin(study, outages="all", lower_branch=True)


def lines(figure):
    return {line.get_label(): line for axes in figure.axes for line in axes.lines}


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def spans(axes, label):
    return [patch.get_bbox() for patch in axes.patches if patch.get_label() == label]


def trial(result, *rows):
    """`result` with a history of (evaluations, cost, violation) rows."""
    history = pd.DataFrame(rows, columns=["evaluations", "cost", "violation"])
    return replace(result, history=history, cost=rows[-1][1], evaluations=100)


def two_buses():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 20, 5)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 1)
    return net


def test_convergence_never_averages_an_infeasible_cost(result, infeasible):
    early = trial(result, (10, 30.0, 0), (80, 20.0, 0))
    late = trial(result, (10, 1.0, 0.5), (40, 50.0, 0))
    never = replace(infeasible, evaluations=100)
    drawn = lines(plot.convergence(comparison_of({"A": [early, late, never], "B": [never] * 3}, 10154.28)))
    x, y = drawn["A (1 of 3 infeasible)"].get_data()
    assert (x[0], x[-1]) == (40, 100)
    assert list(y) == list(np.where(x < 80, 40, 35))
    assert not len(drawn["B (3 of 3 infeasible)"].get_xdata())
    assert drawn["best known"].get_ydata()[0] == 10154.28


def test_boxes_span_the_quartiles_and_count_the_infeasible(result, infeasible):
    runs = [trial(result, (1, cost, 0)) for cost in (1.0, 2.0, 3.0, 4.0, 10.0)]
    figure = plot.boxes(comparison_of({"A": [*runs, infeasible]}, None))
    (box,), drawn = figure.axes[0].patches, lines(figure)
    assert list(box.get_bbox().intervalx) == [2, 4]
    assert (drawn["median"].get_xdata()[0], drawn["mean"].get_xdata()[0]) == (3, 4)
    assert "A\n1 of 6 infeasible" in words(figure) and "best known" not in drawn


def test_outputs_lie_over_their_own_zones(result):
    first, second = plot.outputs(result).axes
    assert [tuple(span.intervaly) for span in spans(first, "prohibited zone")] == [(35, 40), (50, 75), (110, 125)]
    assert list(second.lines[0].get_ydata()[:-1]) == list(result.history["P bus 5"])
    assert spans(first, "none feasible yet")[0].x1 == result.history.query("violation == 0").evaluations.min()
    (chosen,) = plot.outputs(result, 13).axes
    assert chosen.lines[0].get_xydata()[-1].tolist() == [1500, result.controls["P bus 13"]]


def test_settings_end_at_the_solution(result):
    taps, reactive = plot.settings(result).axes
    assert [line.get_ydata()[-1] for line in taps.lines] == pytest.approx(list(result.taps.ratio))
    assert [line.get_ydata()[-1] for line in reactive.lines] == pytest.approx(list(result.dispatch.q_mvar[1:]))


def test_settings_follow_the_studys_controls():
    figure = plot.settings(vscopf.solve("ieee30-classic", "de1", 50))
    assert [axes.get_ylabel() for axes in figure.axes] == ["Tap ratio", "Voltage set point (pu)", "Shunt (MVAr)"]
    assert len(figure.axes[2].lines) == 9 and "3 more" in words(figure)


def test_margin_history_ends_at_the_margin(result):
    drawn = lines(plot.margin_history(result))
    assert drawn["best point so far"].get_ydata()[-1] == pytest.approx(result.margin, abs=1e-5)
    assert drawn["required, 0.06"].get_ydata()[0] == 0.06


def test_adaptation_leaves_out_the_generation_that_the_budget_cut(result):
    drawn = lines(plot.adaptation(result))
    assert list(drawn) == ["μF", "μCR", "PS, population", "NP, updated"]
    assert list(drawn["μF"].get_ydata()) == list(result.history.mu_f)
    assert result.history.updated.iloc[-1] < 50 == np.nanmin(drawn["NP, updated"].get_ydata())


def test_costs_reach_every_valve_point_and_mark_the_dispatch(study, result):
    figure = plot.costs(result)
    for axes, unit in zip(figure.axes, study.network.units.itertuples(), strict=True):
        p, cost = axes.lines[0].get_data()
        assert (p[0], p[-1]) == (unit.p_min_mw, unit.p_max_mw) and np.allclose(cost, unit.cost(p))
        assert np.isin(unit.cost.kinks(p[0], p[-1]), p).all()
    assert sum(axes.lines[1].get_ydata()[0] for axes in figure.axes) == pytest.approx(result.cost)
    assert "dispatch" not in lines(plot.costs(study))


def test_pv_curve_marks_the_end_and_dashes_the_lower_branch(margin):
    figure, bus = plot.pv_curve(margin), margin.weakest.index[0]
    axes = figure.axes[0]
    upper, lower = axes.lines[:2]
    assert (upper.get_label(), upper.get_linestyle(), lower.get_linestyle()) == (f"bus {bus}", "-", "--")
    assert [*upper.get_ydata(), *lower.get_ydata()[1:]] == list(margin.curve[bus])
    drawn = lines(figure)
    assert drawn[f"{margin.stop}, λ = {margin.margin:.3f}"].get_xdata()[0] == pytest.approx(margin.margin)
    assert list(drawn["unit reaches Qmax"].get_xdata()) == list(margin.events.query("event == 'reaches Qmax'").loading)
    assert margin.worst in figure.get_suptitle()
    figure.draw_without_rendering()
    assert axes.child_axes[0].get_xlim() == pytest.approx(283.4 * (1 + np.array(axes.get_xlim())))


def test_outages_are_ranked_against_the_required_margin(margin, result):
    ranked = margin.outages.drop("intact").margin.dropna()
    assert [bar.get_width() for bar in plot.outages(margin).axes[0].patches] == list(ranked[:15])
    required = ranked.iloc[1:3].mean()
    figure = plot.outages(replace(result, stability=margin, study=replace(result.study, min_margin=required)))
    assert [bool(bar.get_hatch()) for bar in figure.axes[0].patches[:3]] == [True, True, False]
    assert lines(figure)["intact"].get_xdata()[0] == margin.outages.margin["intact"]
    assert "3 left out" in words(figure)


def test_outage_limits_show_the_closest_outages(margin, result):
    loadings, voltages = plot.outage_limits(margin).axes
    table = margin.studied.drop("intact")
    names = [label.get_text().partition("(")[2][:-1] for label in loadings.get_yticklabels()]
    assert table.loading_percent.idxmax() in names and len(names) == 15
    drawn = [bar.get_width() for bar in loadings.patches]
    assert drawn == pytest.approx(table.loading_percent[names].tolist(), nan_ok=True)
    assert voltages.get_xlabel() == "Lowest to highest voltage (pu)"
    with pytest.raises(InputError, match="no flows after outages"):
        plot.outage_limits(result)


def test_voltages_show_every_bus_once(result):
    drawn = lines(plot.voltages(result))
    points = np.concatenate([drawn[label].get_xydata() for label in ("bus", "bus with a unit")])
    assert list(points[points[:, 0].argsort(), 1]) == list(result.voltages.vm_pu)
    assert list(drawn["bus with a unit"].get_xdata() + 1) == [1, 2, 5, 8, 11, 13]
    assert set(drawn["limits"].get_ydata()) == {1.1}


def test_network_shows_loadings_units_and_weak_buses(result):
    figure = plot.network(result)
    figure.draw_without_rendering()
    axes, drawn = figure.axes[0], lines(figure)
    bus_at = {tuple(text.xy): int(text.get_text()) for text in axes.texts}
    marked = {label: [bus_at[tuple(xy)] for xy in drawn[label].get_xydata()] for label in ("unit", "slack", "weak")}
    assert marked == {"unit": [2, 5, 8, 11, 13], "slack": [1], "weak": list(result.stability.weakest.index[:5])}
    branches = axes.collections[0]
    names = [f"{bus_at[tuple(near)]}-{bus_at[tuple(far)]}" for near, far in branches.get_segments()]
    assert dict(zip(names, branches.get_array(), strict=True)) == dict(
        result.loadings[["buses", "loading_percent"]].values
    )


@pytest.mark.parametrize("ends", [[], [(0, 1)], [(0, 1), (0, 1), (2, 3)], [(0, k) for k in range(1, 12)]])
def test_layout_is_repeatable_and_keeps_nodes_apart(ends):
    ends = np.array(ends, int).reshape(-1, 2)
    xy = layout(ends, ends.max(initial=0) + 1)
    assert np.isfinite(xy).all() and (pdist(xy) > 0.4).all()
    assert (xy == layout(ends, len(xy))).all()


def test_frontier_shows_cost_its_slope_and_where_it_ends(result, infeasible):
    rows = {0.5: result, 0.7: replace(result, cost=result.cost + 100), 0.9: infeasible}
    figure = plot.frontier(frontier_of(rows))
    cost, marginal, _ = figure.axes
    assert cost.lines[0].get_ydata() == pytest.approx([result.cost, result.cost + 100, np.nan], nan_ok=True)
    assert marginal.patches[0].get_bbox().bounds == pytest.approx((0.5, 0, 0.2, 5))
    assert lines(figure)["no feasible point found"].get_xdata()[0] == 0.9
    plot.frontier(frontier_of({0.9: infeasible})).draw_without_rendering()


def test_frontier_names_what_binds(result):
    limits = result.limits.assign(excess_pu=-1.0)
    tight = limits.assign(excess_pu=np.where(limits.index.isin([("flow", "1-2")]), 0, -1))
    figure = plot.frontier(frontier_of({0.5: replace(result, limits=limits), 0.7: replace(result, limits=tight)}))
    assert [label.get_text() for label in figure.axes[2].get_yticklabels()] == ["flow 1-2"]
    assert lines(figure)["limit binds"].get_xydata().tolist() == [[0.7, 0]]


@pytest.mark.parametrize("draw", [*OF_A_POINT, *OF_A_SEARCH[:3], plot.costs])
def test_an_infeasible_result_is_not_drawn_as_a_solution(draw, infeasible):
    figure = draw(infeasible)
    assert "NO FEASIBLE POINT" in figure.get_suptitle() and "dispatch" not in lines(figure)


def test_a_plot_that_does_not_apply_says_why(result, infeasible, margin):
    for reason, draw, *arguments in [
        ("adapted no parameter", plot.adaptation, infeasible),
        ("no outages were studied", plot.outages, result),
        ("slack", plot.outputs, result, [1]),
        ("99", plot.pv_curve, margin, [99]),
        ("is empty", plot.pv_curve, margin, []),
        ("takes a Comparison, not a Result", plot.convergence, result),
        ("no trial found a feasible point", plot.boxes, comparison_of({"A": [infeasible]}, None)),
        ("no unit has a cost", plot.costs, two_buses()),
        *[("power flow converged", draw, replace(infeasible, stability=None)) for draw in OF_A_POINT],
    ]:
        with pytest.raises(InputError, match=reason):
            draw(*arguments)


def test_comparison_figures_feature_jade_vps_whatever_its_label(result):
    better = trial(result, (1, 1.0, 0))
    figures = plot.comparison_figures(comparison_of({"other": [better], "mine": [result]}, None))
    assert list(figures) == ["convergence", "boxes", "outputs", "settings", "margin_history", "adaptation"]
    assert lines(figures["adaptation"])["μF"].get_ydata()[-1] == result.history.mu_f.iloc[-1]


def test_comparison_figures_leave_out_what_does_not_apply(infeasible):
    figures = plot.comparison_figures(comparison_of({"A": [infeasible]}, None))
    assert list(figures) == ["outputs", "settings", "margin_history"]
    figures = plot.comparison_figures(vscopf.compare(vscopf.load_study(two_buses(), objective="losses"), "hybrid", 1))
    assert list(figures) == ["convergence", "boxes", "margin_history"]
    assert figures["boxes"].axes[0].get_xlabel() == "Losses (MW)"
    for figure in figures.values():
        figure.draw_without_rendering()


def test_names_stay_text_and_nothing_global_changes(result):
    before = rc_settings()
    table = comparison_of({r"_$\nonsense{$": [result], "a long name " * 5: [result]}, None)
    for draw in plot.convergence, plot.boxes:
        figure, image = draw(table), BytesIO()
        figure.savefig(image, format="svg")
        assert r"_\$\nonsense{\$" in words(figure)
        key = figure.legends[0].get_window_extent()
        assert not key.overlaps(figure.axes[0].get_tightbbox()) and key.x0 >= 0
    assert rc_settings() == before


def rc_settings():
    return {key: repr(matplotlib.rcParams[key]) for key in matplotlib.rcParams if key != "backend"}


def test_a_figure_shows_in_a_notebook_without_pyplot():
    script = """
import sys
from IPython.core.formatters import DisplayFormatter
from vscopf import plot
figure, axes = plot.new_figure()
shown, _ = DisplayFormatter().format(figure)
assert sorted(shown) == ["image/png", "text/plain"], list(shown)
assert figure.canvas.manager is None and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_legend_is_never_wider_than_its_figure():
    curve = vscopf.qv_curve(stock("case9"), 5)
    figure = vscopf.plot.qv_curve(curve, labels=["W" * 55])
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


def test_a_transfers_curve_is_labelled_by_its_sink():
    figure = vscopf.plot.pv_curve(vscopf.margin(stock("case9"), stress={"sink": [5]}))
    assert figure.axes[0].get_xlabel() == "Loading λ (pu of the sink's load)"
