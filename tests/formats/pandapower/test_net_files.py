import copy
import json
import pickle
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from openpyxl import load_workbook
from pandapower import control, networks
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData

from vscopf._util.errors import InputError
from vscopf.formats.catalogue import format_of
from vscopf.formats.pandapower.files import net_files
from vscopf.formats.pandapower.files.net_files import net_from_text, net_to_text

CANARY = {"_module": "net_canary", "_class": "Thing", "_object": "{}"}


def read_net(path):
    return format_of(path).read(path)


@pytest.fixture(scope="module")
def original():
    net = networks.case9()
    net.bus["name"] = ["007", "NA", "Süd", *"abcdef"]
    pp.create_pwl_cost(net, 0, "load", [[0, 100, 1 / 3]])
    control.ConstControl(net, "load", "p_mw", [0], profile_name=["a"], data_source=DFData(pd.DataFrame({"a": [1.5]})))
    control.SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


@pytest.fixture
def canary(tmp_path, monkeypatch):
    """A module that a file can name, and that must never be imported."""
    (tmp_path / "net_canary.py").write_text("open(__file__ + '.imported', 'w').close()\nclass Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert sys.modules.pop("net_canary", None) is None
    assert not (tmp_path / "net_canary.py.imported").exists()


@pytest.fixture(scope="module")
def workbook(original, tmp_path_factory):
    """What `pandapower.to_excel` writes, without its need for XlsxWriter."""
    path = tmp_path_factory.mktemp("excel") / "net.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for title, table in to_dict_of_dfs(original, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=title)
    return path


def edited(workbook, folder, title, column, value):
    book = load_workbook(workbook)
    book[title].cell(2, [cell.value for cell in book[title][1]].index(column) + 1).value = value
    book.save(folder / "net.xlsx")
    return folder / "net.xlsx"


def stored_net(**entries):
    entries = {"bus": stored_table(vn_kv=110.0), **entries}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": entries})


def stored_table(**cells):
    table = json.dumps({"columns": list(cells), "index": [0], "data": [list(cells.values())]})
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": table, "orient": "split"}


def assert_same_tables(net, loaded, exact):
    for key, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and "object" not in table and not key.startswith("_"):
            frames = [frame.drop(columns="geo", errors="ignore") for frame in (table, loaded[key])]
            assert list(frames[0].dtypes) == list(frames[1].dtypes)
            frames = [frame.astype(object).where(frame.notna(), None) for frame in frames]
            pd.testing.assert_frame_equal(*frames, check_exact=exact, check_index_type=False, obj=key)


def assert_objects_work(net):
    assert type(net.controller.object[0]) is control.ConstControl
    assert net.controller.object[0].data_source.df.a[0] == 1.5
    assert net.characteristic.object[0](1.5) == pytest.approx(2.25)


def test_json_file(net, tmp_path):
    (path := tmp_path / "net.json").write_text(pp.to_json(net), encoding="utf-16")
    loaded = read_net(path)
    assert_same_tables(net, loaded, exact=False)
    assert_objects_work(loaded)
    pp.runpp(loaded, run_control=True, numba=False)
    assert loaded.converged


def test_excel_file(net, workbook):
    loaded = read_net(workbook)
    assert_same_tables(net, loaded, exact=False)
    assert_objects_work(loaded)
    assert (loaded.sn_mva, loaded.f_hz, loaded.std_types["line"]) == (net.sn_mva, net.f_hz, net.std_types["line"])


def test_text_is_exact_repeatable_and_loads_in_pandapower(net):
    net.load["p_mw"] = [0.1 + 0.2, 1e-20 / 3, 1e20 / 3]
    net.gen["max_q_mvar"] = [np.inf, np.nan]
    net.gen["min_q_mvar"] = pd.Series([-np.inf, 1e-5 / 3], dtype=object)
    net["flag"] = np.False_
    before = pp.to_json(net)
    text = net_to_text(net)
    assert pp.to_json(net) == before
    loaded = net_from_text(text, "result")
    for other in (loaded, pp.from_json_string(text)):
        assert_same_tables(net, other, exact=True)
        assert other.flag is False
    assert net_to_text(loaded) == net_to_text(copy.deepcopy(net)) == text


def test_pandas_extras(net):
    index = pd.MultiIndex.from_tuples([(0, 1), (0, 2)], names=["id", "step"])
    net["steps"] = pd.DataFrame({"x": [0.5, 1.5]}, index=index)
    net["weights"] = pd.Series([0.5], index=pd.Index([3], name="bus"), name="w")
    net.load["built"] = pd.to_datetime(["2030-01-02", None, "2031-01-02"])
    loaded = net_from_text(net_to_text(net), "result")
    pd.testing.assert_frame_equal(loaded.steps, net.steps)
    pd.testing.assert_series_equal(loaded.weights, net.weights)
    pd.testing.assert_series_equal(loaded.load.built, net.load.built)


def test_version_2_is_converted(net):
    net.version = net.format_version = "2.14.0"
    net.bus = net.bus.drop(columns="geo")
    net["bus_geodata"] = pd.DataFrame({"x": [1.0], "y": [2.0], "coords": [None]})
    net["line_geodata"] = pd.DataFrame({"coords": [[[1.0, 2.0], [3.0, 4.0]]]})
    loaded = net_from_text(pp.to_json(net), "old.json")
    assert loaded.format_version == pp.__format_version__
    assert json.loads(loaded.bus.geo[0])["coordinates"] == [1, 2]


def test_version_1_is_converted():
    stored = {
        "parameters": {"parameter": {"version": 1.6, "sn_kva": 1000, "f_hz": 60}},
        "bus": {"vn_kv": {"4": 20.0}, "in_service": {"4": True}},
        "load": {"bus": {"0": 4}, "p_kw": {"0": 1500.0}},
        "sgen": {"p_kw": {}, "q_kvar": {}, "type": {}},
        "gen": {"bus": {"0": 4}, "p_kw": {"0": -500.0}},
    }
    net = net_from_text(json.dumps(stored), "old.json")
    assert (net.f_hz, net.bus.vn_kv[4], net.load.p_mw[0], net.gen.p_mw[0]) == (60, 20, 1.5, 0.5)


@pytest.mark.parametrize(
    "entries",
    [
        {"load": CANARY},
        {"name": CANARY | {"_class": "function", "_object": "Thing"}},
        {"bus": stored_table(name=CANARY)},
        {"bus": stored_table(name={"_module": "numpy", "_class": "array", "_object": [CANARY]})},
        {"bus": stored_table(geo={"type": "Point", "coordinates": [CANARY]})},
    ],
)
def test_foreign_classes_are_refused_by_name(canary, entries):
    with pytest.raises(InputError, match=r"net.json: \w+ holds a net_canary\."):
        net_from_text(stored_net(**entries), "net.json")


@pytest.mark.parametrize(
    "foreign",
    [CANARY, {"_module": "pandapower.control", "_class": "ConstControl", "_object": json.dumps({"x": CANARY})}],
)
def test_foreign_controllers_and_extras_are_left_out_with_a_warning(canary, foreign):
    with pytest.warns(UserWarning, match=r"left out: controller holds a net_canary.Thing.*row 0.*; extra holds"):
        net = net_from_text(stored_net(controller=stored_table(object=foreign), extra=CANARY), "net.json")
    assert net.controller.empty
    assert "extra" not in net


def test_a_table_cannot_name_a_file_or_pass_options(tmp_path):
    (other := tmp_path / "other.json").write_text(stored_table(vn_kv=20.0)["_object"])
    with pytest.raises(InputError, match="DataFrame must hold JSON data"):
        net_from_text(stored_net(bus=stored_table() | {"_object": str(other)}), "net.json")
    table = stored_table(vn_kv=20.0) | {"lines": True, "engine": "pyarrow", "chunksize": 1}
    assert net_from_text(stored_net(bus=table), "net.json").bus.vn_kv[0] == 20


def test_excel_objects_are_guarded(canary, workbook, tmp_path):
    with pytest.warns(UserWarning, match="controller holds a net_canary.Thing"):
        assert read_net(edited(workbook, tmp_path, "controller", "object", json.dumps(CANARY))).controller.empty
    with pytest.raises(InputError, match="net.xlsx: bus holds a net_canary.Thing"):
        read_net(edited(workbook, tmp_path, "bus", "geo", json.dumps(CANARY)))


def test_excel_cells_are_not_coerced(workbook, tmp_path):
    assert list(read_net(edited(workbook, tmp_path, "load", "in_service", "FALSE")).load.in_service) == [0, 1, 1]
    for column, value, shown in (("bus", 1.5, "1.5"), ("p_mw", "1,5", "'1,5'"), ("in_service", None, "an empty cell")):
        with pytest.raises(InputError, match=f"net.xlsx: load.{column} at index 0: {shown} is not"):
            read_net(edited(workbook, tmp_path, "load", column, value))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        (stored_net()[:-20], "cut short"),
        ('{"cost": 1}', "not a pandapower net"),
        ("[1]", "not a pandapower net"),
        ('{"bus": 1}', "bus is not a table"),
        ('{"bus": 1, "bus": 2}', "duplicate key 'bus'"),
        ("[" * 100_000, "nested more than 50"),
        (stored_net(name=json.loads("[" * 60 + "]" * 60)), "nested more than 50"),
        (stored_net(bus=stored_table() | {"_object": '{"columns":["a"],"index":[0],"data":[[]]}'}), "do not match"),
        (stored_net(bus=stored_table(geo='{"type": "__class__"}')), "not GeoJSON"),
        (stored_net(f_hz="n/a"), "f_hz = 'n/a' is not a positive number"),
        (stored_net(version="99.0.0", format_version="99.0.0"), "newer than"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_json(text, message):
    with pytest.raises(InputError, match=f"^net.json: .*{message}"):
        net_from_text(text, "net.json")


def test_size_limit(monkeypatch):
    monkeypatch.setattr(net_files, "MAX_NET_MB", 1e-4)
    with pytest.raises(InputError, match="over the limit"):
        net_from_text(stored_net(), "net.json")


def test_pickles_and_other_workbooks_are_refused(tmp_path):
    (tmp_path / "net.p").write_bytes(pickle.dumps({}))
    with pytest.raises(InputError, match=r"pandapower.to_json\(pandapower.from_pickle"):
        read_net(tmp_path / "net.p")
    pd.DataFrame({"bus": [1]}).to_excel(tmp_path / "units.xlsx")
    with pytest.raises(InputError, match="units.xlsx: not a pandapower net"):
        read_net(tmp_path / "units.xlsx")
