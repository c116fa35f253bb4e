"""Units by their bus and ID, and branches by their buses and circuit."""

import pytest
from cases import stock
from planner_files import THREE_BUSES, mixed_cgmes, mixed_raw, plus, write_raw

import vscopf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return vscopf.load_study(write_raw(tmp_path_factory.mktemp("names"), mixed_raw()))


def outage(study, name):
    return vscopf.load_study(study, outages=[name]).outages[0]


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("2 3", "gen 4"),
        ("2 '3'", "gen 4"),
        ("gen 2 id 1", "gen 2"),
        ("1-2 1", "branch 1"),
        ("1-2 3", "branch 3"),
        ("2 - 1 ckt 3", "branch 3"),
        ("3-2 1", "branch 4"),
        ("9-2-3 3", "branch 5 + branch 6 + branch 7"),
    ],
)
def test_a_planners_name_means_that_element(study, name, own):
    found, wanted = outage(study, name), outage(study, own)
    assert (found.branches, found.units) == (wanted.branches, wanted.units)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("1-2 2", "those buses have circuit 1, 3"),
        ("1-3 1", "no branch in service joins those buses"),
        ("2 2", "'2 2'"),
    ],
)
def test_a_name_that_is_not_in_service_is_refused(study, name, message):
    with pytest.raises(vscopf.InputError, match=message):
        outage(study, name)


def test_two_elements_of_one_name_are_refused(tmp_path):
    study = vscopf.load_study(write_raw(tmp_path, plus(THREE_BUSES, branch="2,1,'1',0.02,0.2")))
    with pytest.raises(vscopf.InputError, match="2 elements are called '1-2 1'; name one as 'branch 1' or 'branch 2'"):
        outage(study, "1-2 1")


def test_the_keys_take_planners_names(study):
    keys = {"units": [{"bus": 2, "unit": "3", "p_max_mw": 7}], "limits": {"ratings_mva": {"1-2 3": 44}}}
    network = vscopf.load_study(study, **keys).network
    assert network.units.set_index("file_id").p_max_mw.to_dict() == {"1 1": 9999, "2 1": 200, "2 3": 7}
    assert network.branches.set_index("file_id").rating_mva["2-1 3"] == 44


def test_parallel_branches_without_circuits_count_from_one():
    study = vscopf.load_study(stock("case24_ieee_rts"))
    assert [outage(study, f"15-21 {circuit}").name for circuit in (1, 2)] == ["branch 25", "branch 26"]


def test_a_format_with_identifiers_uses_those(tmp_path):
    study = vscopf.load_study(mixed_cgmes().write(tmp_path))
    assert study.network.branches.name[list(outage(study, "La").branches)].tolist() == ["La"]


def test_the_tables_show_the_files_names(study):
    result = vscopf.solve(study, objective="losses", min_margin=0)
    assert result.dispatch.file_id.tolist() == ["1 1", "2 1", "2 3"]
    assert result.loadings.file_id["branch 3"] == "2-1 3"


def test_a_line_of_several_sections_goes_out_whole(tmp_path):
    def grid(*lines, **more):
        buses = "\n".join(f"{n},'B{n}',400,{3 if n == 1 else 1}" for n in (1, 2, 3)[: 2 + bool(lines)])
        sections = {"bus": buses, "load": "2,'1',1,1,1,80,25", "gen": "1,'1',80,0,999,-999,1.0"}
        return write_raw(tmp_path, sections | {"branch": "\n".join(["1,2,'1',0,0.3", *lines])} | more)

    without = vscopf.margin(grid()).margin
    found = vscopf.margin(grid("1,3,'1',0,0.1,0.3", "3,2,'1',0,0.1,0.3", multisection="1,2,'&1',1,3"), outages="all")
    assert len(found.outages) == 3 and found.outages.file_id.iloc[0] == "1-2 &1"
    assert found.margin == pytest.approx(without, abs=1e-6)


def test_an_identifier_that_reads_like_one_of_our_names_is_warned_of(tmp_path):
    model = mixed_cgmes()
    model.line("branch 1", "AB", 1, 20)
    study = vscopf.load_study(model.write(tmp_path))
    with pytest.warns(UserWarning, match="is taken as vscopf's own 'branch 1'. What the file calls so is 'branch 3'"):
        outage(study, "branch 1")
