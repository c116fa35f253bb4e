"""One grid, written in two ways, has one answer. Each draw has DC lines, splits, groups, growth and so on together."""

import numpy as np
import pandas as pd
import pytest
from by_hand import edited
from cases import examples, system_of, with_dispatchable_load
from experiments.grids import random_grid, random_keys
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import vscopf
from vscopf.analysis.run import HYBRID, Run
from vscopf.analysis.runner import Runner
from vscopf.check.cases import check_cases
from vscopf.check.verify import new_runpp_model
from vscopf.engine import cases
from vscopf.engine.operating import as_given

SEEDS = st.integers(0, 10**6)
FIGURES = ["margin", "vm_min", "vm_max", "loading_percent", "lost_load_mw", "lost_generation_mw", "shortfall_mw"]


def drawn(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng)
    return grid, random_keys(rng, grid)


def margins(network, keys):
    return vscopf.margin(vscopf.load_study(network, **keys))


def assert_same(first, second, scale=1.0):
    """Two margins of the same outages, in the same order in their studies."""
    one, other = (
        each.outages.loc[["intact", *(o.name for o in each.origin.study.outages)]] for each in (first, second)
    )
    assert one.stop.tolist() == other.stop.tolist()
    other = other.assign(margin=other.margin.where(other.stop == "no solution at any load", other.margin * scale))
    np.testing.assert_allclose(one[FIGURES].to_numpy(float), other[FIGURES].to_numpy(float), rtol=1e-5, atol=1e-5)
    assert first.load_mw == pytest.approx(second.load_mw)
    if first.margin != -1:
        assert first.collapse_load_mw == pytest.approx(second.collapse_load_mw, rel=1e-5)
        assert first.capacity_margin == pytest.approx(second.capacity_margin * scale)


def solved(study):
    """Without the diagnosis of a failure."""
    return Runner(vscopf.Problem(study))(Run(HYBRID, 50, 1))


@given(SEEDS)
@settings(max_examples=examples(2))
def test_an_outage_and_a_network_edited_by_hand(seed):
    grid, keys = drawn(seed)
    pickup, table = keys["after_outage"]["pickup"], margins(grid, keys).studied.drop("intact")
    output = as_given(system_of(grid)).p[0, : len(grid["gen"])] * 100
    assert len(table) > 15
    for name, row in table.iterrows():
        network, growth, lost, heirs = edited(grid, name, output, pickup, keys.get("growth"))
        assert (row.lost_generation_mw, row.lost_load_mw) == pytest.approx(lost), name
        if heirs:  # a file's own slack has no reactive limits, so the unit that takes over must do without them too
            wide = [
                {"bus": int(number), "unit": 1 + k, "q_min_mvar": -np.inf, "q_max_mvar": np.inf}
                for number in heirs
                for k in range(((grid["gen"][:, 0] == number) & (grid["gen"][:, 8] > 0)).sum())
            ]
            row = margins(grid, keys | {"outages": [name], "units": wide}).outages.loc[name]
        by_hand = vscopf.margin(network, growth=growth)
        assert (row.margin, row.stop) == (pytest.approx(by_hand.margin, abs=1e-5), by_hand.stop), name


@given(SEEDS)
@settings(max_examples=examples(4))
def test_a_load_and_a_fully_served_dispatchable_load(seed):
    grid, keys = drawn(seed)
    rewritten = grid
    for number in np.random.default_rng(seed).choice([2, 3, 4, 5, 6, 7], 3, replace=False):
        rewritten = with_dispatchable_load(rewritten, number)
    keys["outages"] += ["units"]
    assert_same(margins(grid, keys), margins(rewritten, keys))


def with_growth(seed):
    grid, keys = drawn(seed)
    keys.setdefault("growth", [{"bus": 5, "load_mw": 30, "load_mvar": 10}, {"bus": 6, "generation_mw": 10}])
    return grid, keys


def scaled(keys, factor):
    growth = [
        {key: value if key == "bus" else value * factor for key, value in each.items()} for each in keys["growth"]
    ]
    return keys | {"growth": growth}


@given(SEEDS, st.sampled_from([1e3, 1e-3, 1e6]))
@settings(max_examples=examples(4))
def test_growth_at_another_scale(seed, factor):
    grid, keys = with_growth(seed)
    first, second = margins(grid, keys), margins(grid, scaled(keys, factor))
    assert_same(first, second, factor)
    pd.testing.assert_series_equal(first.sensitivity.per_mvar, second.sensitivity.per_mvar * factor, atol=1e-6)


def few_outages(grid, keys, seed):
    """Three of them, which the cheapest dispatch survives."""
    cheapest = solved(vscopf.load_study(grid, min_margin=0, growth=keys.get("growth")))
    assume(cheapest.feasible)
    table = cheapest.retest(outages=keys["outages"], after_outage=keys["after_outage"]).studied.drop("intact")
    names = table.index[(table.margin > 0.1) & (table.shortfall_mw == 0)]
    chosen = np.random.default_rng(seed).choice(names, 3, replace=False).tolist()
    return keys | {"outages": chosen}, table.margin[chosen].min()


@given(SEEDS, st.sampled_from([1e3, 1e-3]))
@settings(max_examples=examples(3))
def test_an_optimum_with_growth_at_another_scale(seed, factor):
    grid, keys = with_growth(seed)
    keys, margin = few_outages(grid, keys, seed)
    first = solved(vscopf.load_study(grid, min_margin=1.02 * margin, **keys))
    second = solved(vscopf.load_study(grid, min_margin=1.02 * margin / factor, **scaled(keys, factor)))
    assert first.feasible == second.feasible
    assume(first.feasible)
    assert (first.cost, first.margin) == pytest.approx((second.cost, second.margin * factor), rel=1e-6)
    assert first.prices.margin == pytest.approx(second.prices.margin / factor, rel=1e-3)
    roots = [vscopf.lower_bound(each.study, 0).root for each in (first, second)]
    assert roots[0] == pytest.approx(roots[1], rel=1e-5) and roots[0] <= first.cost


def in_the_net(net, name):
    """What pandapower calls the elements of an outage."""
    theirs = []
    for element, number in map(str.split, name.split(" + ")):
        for table in {"branch": ["line"], "gen": ["ext_grid", "gen"]}.get(element, []):
            theirs += [f"{table} {index}" for index in net[table].index[net[table].case_row == int(number) - 1]]
        theirs += [f"dcline {number}"] * (element == "dcline")
    return " + ".join(theirs)


def back_in_a_case(net, name):
    """And what they are called once that net is exported."""
    rows = vscopf.load_study(net).network.unit_ids
    theirs = []
    for each in in_the_net(net, name).split(" + "):
        element, index = each.split()
        own = {"line": f"branch {int(index) + 1}", "dcline": each}
        theirs.append(own[element] if element in own else f"gen {rows.index(each) + 1}")
    return " + ".join(theirs)


@given(SEEDS)
@settings(max_examples=examples(3))
def test_a_result_and_each_of_its_exports(tmp_path_factory, seed):
    (grid, keys), folder = drawn(seed), tmp_path_factory.mktemp("exports")
    grid["fixed_load"] = [[7, 3, 1]]
    grid["branch"][:, 6] = 1.2 * grid["branch"][:, 5]
    few, margin = few_outages(grid, keys, seed)
    result = solved(vscopf.load_study(grid, min_margin=margin, **few))
    assume(result.feasible)
    keys["after_outage"] |= {"rating": "B"} if grid["branch"][:, 6].any() else {}
    security = {key: keys[key] for key in ("outages", "after_outage")}
    expected, net = result.retest(**security), result.to_pandapower()

    result.save(folder / "result.json")
    result.export(folder / "solved.m")
    result.export(folder / "solved.json")
    assert_same(expected, vscopf.load_result(folder / "result.json").retest(**security))
    assert_same(expected, margins(folder / "solved.m", keys))
    assert_same(
        expected, margins(folder / "solved.json", keys | {"outages": [in_the_net(net, n) for n in keys["outages"]]})
    )

    again = solved(vscopf.load_study(net, min_margin=0, growth=keys.get("growth")))
    again.export(folder / "again.m")
    expected = again.retest(**security | {"outages": [in_the_net(net, name) for name in keys["outages"]]})
    assert_same(
        expected, margins(folder / "again.m", keys | {"outages": [back_in_a_case(net, n) for n in keys["outages"]]})
    )


@given(SEEDS, st.sampled_from([0.0, 0.3]))
@settings(max_examples=examples(3))
def test_the_definition_and_the_checks_own(seed, loading):
    grid, keys = drawn(seed)
    problem = vscopf.Problem(vscopf.load_study(grid, **keys))
    point, runpp_model = problem.operate(problem.encode(as_given(problem.system))), new_runpp_model(problem)
    assert runpp_model.solve(point)
    reached = cases.margins(problem.system, point, problem.study.cases, loading)[:, 0] == loading
    solvable = [case for case, fine in zip(problem.study.cases, reached, strict=True) if fine]
    assert len(solvable) > 10
    assert check_cases(problem, runpp_model, point, solvable, loading).fault == ""
