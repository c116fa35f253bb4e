import numpy as np
import pytest
from cases import PAPER_POINT, STRESSED_POINT, stock, swept

import vscopf
from vscopf.analysis.stability.margin import margin_at
from vscopf.formats.matpower.case_files import case_to_dict, read_case

# The reference margins are from a separate step-halving solver, to 1e-4.


def worst(found, count):
    return list(zip(found.outages.buses[:count], found.outages.margin[:count], strict=True))


def near(value):
    return pytest.approx(value, abs=1e-5)


def test_case9():
    found = vscopf.margin(stock("case9"), outages="all")
    assert worst(found, 1) == [("9-4", near(0.24333))]
    assert (found.margin, found.worst) == (near(0.24333), "9-4 (branch 9)")
    assert found.outages.buses[found.outages.stop == "splits the network"].tolist() == ["1-4", "3-6", "8-2"]


def test_an_outage_without_a_solution_has_a_negative_margin():
    found = vscopf.margin(stock("case14"), outages="all")
    (first, shed), second = worst(found, 2)
    assert (first, second) == ("1-2", ("2-3", near(0.30045)))
    assert -0.1 < shed < 0
    network = case_to_dict(read_case(stock("case14")))
    for table, columns in ("bus", [2, 3]), ("gen", [1]):
        network[table] = np.array(network[table])
        network[table][:, columns] *= (1 + shed) / 1.25
    assert vscopf.margin(network, outages=["1-2"]).margin == pytest.approx(0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("paper", PAPER_POINT, [("1-2", 0.43455), ("28-27", 0.57825)]),
        ("stressed", STRESSED_POINT, [("28-27", 0.73745)]),
    ],
)
def test_the_known_points(request, name, x, expected):
    problem = vscopf.Problem(vscopf.load_study(request.getfixturevalue(name), outages="all"))
    found = margin_at(problem.system, problem.operate(np.array([x])))
    assert worst(found, len(expected)) == [(buses, near(margin)) for buses, margin in expected]
    assert problem.margin([x])[0] == near(expected[0][1])


@pytest.mark.parametrize(("case", "units", "count"), [("case39", (1, 5, 9), 49), swept("case118", (5, 12, 40), 189)])
def test_the_batch_equals_removing_each_element(case, units, count):
    whole = case_to_dict(read_case(stock(case)))
    table = vscopf.margin(whole, outages=["all", *(f"gen {unit}" for unit in units)]).outages.drop("intact")
    assert len(table) == count
    for name, row in table.iterrows():
        element, number = name.split()
        rows = np.array(whole[element])
        rows[int(number) - 1, 10 if element == "branch" else 7] = 0
        if row.stop == "splits the network":
            with pytest.warns(UserWarning, match="island"):
                vscopf.load_study(whole | {element: rows})
        else:
            alone = vscopf.margin(whole | {element: rows})
            assert (alone.margin, alone.stop) == (pytest.approx(row.margin, abs=1e-6), row.stop)
            assert str(alone.weakest.index[0]) in row.weakest.split(", ")


def test_parallel_branches_must_be_told_apart():
    with pytest.raises(vscopf.InputError, match="name one as 'branch 66' or 'branch 67'"):
        vscopf.margin(stock("case118"), outages=["42-49"])


@pytest.mark.parametrize("algorithm", ["hybrid", "jade-vps", "de2", "lshade"])
def test_a_search_holds_the_margin_after_every_outage(paper, algorithm):
    found = vscopf.solve(paper, algorithm, 3000, min_margin=0.6, outages="all")
    assert found.feasible
    assert vscopf.margin(found.to_pandapower(), outages="all").margin >= 0.6 - 1e-6
    assert found.history.margin[found.history.violation == 0].min() >= 0.6 - 1e-6
    if algorithm == "hybrid":
        assert paper.best_known < found.cost < 10770.90


def test_the_loss_of_a_unit_can_decide_the_dispatch():
    free = vscopf.solve(stock("case14"), min_margin=0)
    before = vscopf.margin(free.to_pandapower(), outages=["gen 0"]).margin  # pandapower's name for gen 2
    secure = vscopf.solve(stock("case14"), min_margin=before + 0.1, outages=["gen 2"])
    assert secure.cost > free.cost
    assert (secure.margin, secure.stability.worst) == (pytest.approx(before + 0.1, abs=1e-5), "2 (gen 2)")
