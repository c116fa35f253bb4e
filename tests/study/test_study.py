import re

import pytest
from cases import bus, case, gen, line, stock, two_plants

import vscopf
from vscopf._util.resources import DATA
from vscopf.formats.matpower.case_files import case_from_dict, case_text


@pytest.fixture
def write(tmp_path):
    (tmp_path / "grid.m").write_text(case_text(case_from_dict(two_plants(), "grid"), "grid"))

    def write(text, name="study.toml", head='network = "grid.m"\n'):
        (tmp_path / name).write_text(head + text, encoding="utf-8")
        return tmp_path / name

    return write


def test_a_bare_network_keeps_its_own_figures():
    study = vscopf.load_study(stock("case9"))
    assert (study.min_margin, study.taps, study.shunts, study.reactive_controls) == (0.06, (), (), "voltage")
    assert study.network.units.cost[0].polynomial == (150, 5, 0.11)


def test_a_study_file_lays_its_keys_over_the_network(write):
    study = vscopf.load_study(
        write("""min_margin = 0.2
        taps = [{branch = "1-3", min = 0.9, max = 1.1, positions = 5}]
        shunts = [{bus = 3, mvar = 7}, {bus = 3, min_mvar = 0, max_mvar = 4, positions = 3}]
        limits = {vm_max = 1.05, generator_vm_max = 1.08, ratings_mva = {"3-2" = 44}}
        [[units]]
        bus = 2
        p_max_mw = 70
        zones_mw = [[50, 60], [20, 30]]""")
    )
    network = study.network
    assert (study.name, study.min_margin) == ("study", 0.2)
    assert network.units.loc[1, ["p_min_mw", "p_max_mw", "zones_mw"]].tolist() == [10, 70, ((20, 30), (50, 60))]
    assert network.nodes.vm_max.tolist() == [1.08, 1.08, 1.05]
    assert network.nodes.shunt_mvar.tolist() == [0, 0, 7]
    assert network.branches.rating_mva[1] == 44
    assert list(vscopf.Problem(study).controls.positions[-2:]) == [5, 3]
    assert study.as_read.nodes.shunt_mvar.tolist() == [0, 0, 0]


def test_a_unit_table_gives_the_same_study_as_toml(write):
    write("Bus;P max (MW);cost_1;valve_e;valve_f\n2;70,5;3,5;10;0,1\n", "units.csv", head="")
    from_table = vscopf.load_study(write('unit_table = "units.csv"'))
    inline = [{"bus": 2, "p_max_mw": 70.5, "cost": [0, 3.5, 0], "valve_e": 10, "valve_f": 0.1}]
    assert from_table.network.units.equals(vscopf.load_study(two_plants(), units=inline).network.units)
    assert vscopf.load_study(from_table, min_margin=1).network.units.equals(from_table.network.units)


def test_a_changed_study_loses_its_best_known_cost(write, paper):
    assert vscopf.load_study(paper, min_margin=0.06).best_known == 10154.28
    assert vscopf.load_study(paper, min_margin=0.5).best_known is None
    extended = vscopf.load_study(write("[limits]\nvm_max = 1.05", head='extends = "ieee30-paper"\n'))
    assert extended.best_known is None
    assert (extended.network.nodes.vm_max.max(), extended.network.branches.rating_mva[0]) == (1.05, 130)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_margn = 1", "unknown key 'min_margn'; did you mean 'min_margin'?"),
        ('min_margin = "6%"', "min_margin = '6%' must be a number"),
        ("min_margin = nan", "min_margin = nan must be a finite number"),
        ("min_margin = true", "min_margin = True must be a number"),
        ("min_margin = 1" + "0" * 400, "must be a finite number"),
        ('objective = "loss"', "did you mean 'losses'"),
        ("format_version = 5", "upgrade"),
        ("min_margin = ", "not valid TOML"),
        ("units = " + "[" * 5000, "nested too deeply"),
        ('extends = "study.toml"', "circle"),
        ('extends = "ieee30-papr"', "did you mean 'ieee30-paper'"),
        ("[units]\nbus = 2", "written [[units]]"),
        ("[[units]]\np_max_mw = 3", "units entry 1: bus is missing"),
        ("[[units]]\nbus = 9", "bus 9 is not a bus in service"),
        ("[[units]]\nbus = 3", "bus = 3 has no unit"),
        ("[[units]]\nbus = 2\n[[units]]\nbus = 2", "names the same unit"),
        ("[[units]]\nbus = 2\npmax_mw = 3", "did you mean 'p_max_mw'"),
        ("[[units]]\nbus = 2\np_min_mw = 90", "p_min_mw = 90 is above p_max_mw = 80"),
        ("[[units]]\nbus = 2\nq_max_mvar = nan", "q_max_mvar = nan"),
        ("[[units]]\nbus = 2\ncost = [1, nan]", "only finite numbers"),
        ("[[units]]\nbus = 2\nvalve_e = 1", "valve_f is missing"),
        ("[[units]]\nbus = 2\nzones_mw = [[20, 40], [30, 50]]", "overlap"),
        ("[[units]]\nbus = 2\nzones_mw = [[5, 90]]", "leaves nothing of the unit's 10 to 80 MW"),
        ("name" + ".a" * 3000 + " = 1", "nested too deeply"),
        ("[[units]]\nbus = 2\nzones_mw = [20, 40]", "list of lists of 2"),
        ("[[units]]\nbus = 2\ncost_points = [[5, 1], [5, 2]]", "rising"),
        ('[[taps]]\nbranch = "1-3"', "no tap range"),
        ('[[taps]]\nbranch = "3-1"\nmin = 0.9\nmax = 1.1', 'write "1-3"'),
        ('[[taps]]\nbranch = "1-3"\nmin = -9\nmax = 9', "not a position"),
        ('[[taps]]\nbranch = "1-3"\nmin = 1.1\nmax = 0.9', "min = 1.1 is above max = 0.9"),
        ("[[shunts]]\nbus = 3\nmvar = 1\nmax_mvar = 2", "fixed shunt"),
        ("[limits]\nvm_max = 110", "per unit"),
        ("[limits]\nvm_max = 0.8", "vm_min = 0.9 is above vm_max = 0.8"),
        ('[limits.ratings_mva]\n"branch 9" = 1', "'branch 9' is not in service"),
        ("outages = true", 'must be "all" or a list'),
    ],
)
def test_a_faulty_study_names_its_file_key_and_value(write, text, message):
    with pytest.raises(vscopf.InputError, match="study.toml.*" + re.escape(message)):
        vscopf.load_study(write(text))


@pytest.mark.parametrize(
    ("source", "message"),
    [("ieee30-papre", "did you mean 'ieee30-paper'"), ("pandapower:from_json", "no such network"), (7, "not a int")],
)
def test_an_unknown_source_is_refused(source, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.load_study(source)


def test_an_island_is_left_out_and_named_if_it_holds_something(tmp_path):
    buses, lines = [bus(1, 3), bus(2, 1, 10), bus(7), bus(8)], [line(1, 2, 0.1), line(7, 8, 0.1)]
    assert list(vscopf.margin(case(buses, [gen(1)], lines)).voltages.index) == [1, 2]
    network = case([*buses[:3], bus(8, 2, 5)], [gen(1), gen(8, 3)], lines, [(10, 0), (1, 0)])
    with pytest.warns(UserWarning, match=(said := "bus 8, so that island is left out, with 5 MW of load and 3 MW of")):
        result = vscopf.solve(network)
    assert result.cost == pytest.approx(100) and said in result.verdict.message
    result.save(tmp_path / "result.json")
    assert repr(vscopf.load_result(tmp_path / "result.json").stability).count(said) == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (two_plants(250), "250 MW, is beyond the units' capacity of 200 MW"),
        (two_plants() | {"gencost": None}, "no unit has a cost"),
        (stock("case9Q"), "costs of reactive power"),
    ],
)
def test_what_cannot_be_optimised_still_has_a_margin(source, message):
    assert vscopf.margin(source).margin > 0
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.solve(source)


def test_the_ten_cases_are_listed_and_differ_from_the_classic_only_in_what_they_minimise():
    classic, listing = vscopf.load_study("ieee30-classic"), (DATA / "README.md").read_text()
    with pytest.raises(vscopf.InputError, match="ieee30-case9, ieee30-case10, ieee30-classic"):
        vscopf.load_study("case3")
    for number in range(1, 11):
        study = vscopf.load_study(f"ieee30-case{number}")
        assert re.search(rf"`{study.name}` .* {study.best_known} ", listing)
        assert study.network.units.drop(columns="cost").equals(classic.network.units.drop(columns="cost"))
        assert (study.taps, study.shunts, study.min_margin) == (classic.taps, classic.shunts, 0)


def test_the_keys_of_after_outage_change_one_by_one():
    study = vscopf.load_study("ieee30-paper", after_outage={"vm_min": 0.8, "rating_factor": 1.2})
    after = vscopf.load_study(study, after_outage={"rating_factor": 2}).after_outage
    assert (after.vm_min, after.rating_mva[0]) == (0.8, 260)


def test_a_study_describes_itself_by_what_will_be_studied():
    shunts = [{"bus": 5, "min_mvar": 0, "max_mvar": 9}]
    study = vscopf.load_study(stock("case9"), name="case9", objective="margin", outages="all", shunts=shunts)
    assert repr(study) == (  # three of its nine branches would split the network
        "Study 'case9': largest margin; 9 buses, 9 branches, 3 units; 0 taps and 1 shunt to set; 315 MW of load; "
        "margin of at least 0.06; 6 outages to withstand"
    )
