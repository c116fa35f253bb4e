"""Each reader's list of fields is whole, and true of what it calls harmless."""

import copy
import inspect
import re
from fnmatch import fnmatchcase

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
import pytest
from experiments.devices import random_net
from experiments.powsybl import network_with
from pandapower.network_structure import get_structure_dict
from planner_files import THREE_BUSES, plus, write_raw

import vscopf
from vscopf.formats.pandapower import unused as net_fields
from vscopf.formats.planners.powsybl import unused as powsybl_fields
from vscopf.formats.planners.raw import layout

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ("used", "harmless", "named", "not_modelled")


def unlisted(account, table, fields):
    patterns = [pattern for kind in KINDS for pattern in account.fields(table, kind)]
    return [f"{table}: {name}" for name in fields if not any(fnmatchcase(name, each) for each in patterns)]


def notes_of(source):
    return " ".join(note for note in vscopf.load_study(source).network.notes if note.startswith("Not "))


@pytest.mark.parametrize("revision", range(layout.OLDEST, layout.NEWEST + 1))
def test_every_field_of_a_raw_record_is_in_one_list(revision):
    for record in layout._FIELDS:
        listed = [name for kind in KINDS for name in layout.ACCOUNT.fields(record, kind) if name != "*"]
        assert sorted(listed) == sorted({each.name for each in layout.fields(record, revision)}), record


def test_every_column_of_pandapower_is_listed():
    tables = {name: columns for name, columns in get_structure_dict().items() if isinstance(columns, dict)}
    inputs = [name for name, each in pp.create_empty_network().items() if isinstance(each, pd.DataFrame)]
    inputs = [name for name in inputs if not name.startswith(("res_", "_"))]
    assert len(inputs) > 25 and set(inputs) <= set(net_fields.ACCOUNT.tables)
    assert [each for name in inputs for each in unlisted(net_fields.ACCOUNT, name, tables[name])] == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_column_of_powsybl_is_listed():
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    getters = {name.removeprefix("get_"): each for name, each in inspect.getmembers(network, inspect.ismethod)}
    tables = [name for name, each in getters.items() if "all_attributes" in inspect.signature(each).parameters]
    tables.remove("elements")  # which gives any of the others
    assert len(tables) > 40
    columns = {name: powsybl_fields.table_of(network, name).columns for name in tables}
    assert [each for name in tables for each in unlisted(powsybl_fields.ACCOUNT, name, columns[name])] == []


def test_every_extension_of_powsybl_is_listed():
    account, network = powsybl_fields.ACCOUNT, pypowsybl.network.create_empty()
    names = pypowsybl.network.get_extensions_names()
    with_tables = [name for name in names if powsybl_fields.EXTENSION + name in account.tables]
    assert len(names) > 20 and with_tables
    assert unlisted(account, powsybl_fields.OTHER_EXTENSIONS, sorted(set(names) - set(with_tables))) == []
    for name in with_tables:
        assert unlisted(account, powsybl_fields.EXTENSION + name, network.get_extensions(name).columns) == []


def test_the_harmless_columns_of_a_net_do_not_change_its_power_flow(tmp_path):
    net = pp.from_json(str(random_net(1, tmp_path)))
    changed = copy.deepcopy(net)
    count = 0
    for table in (name for name in net_fields.ACCOUNT.tables if len(net.get(name, ()))):
        for column in net_fields.ACCOUNT.fields(table, "harmless"):
            if "?" not in column and (column not in net[table] or net[table][column].dtype == float):
                changed[table][column] = 0.7 if "vm_" not in column else 0.99
                count += 1
    for each in net, changed:
        pp.runpp(each, numba=False)
    assert count > 40
    np.testing.assert_allclose(changed.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-7)


def test_a_plain_file_gets_no_note(tmp_path):
    network_with("generator", 0).save(tmp_path / "plain.xiidm")
    for source in write_raw(tmp_path, THREE_BUSES), pp.networks.case9(), tmp_path / "plain.xiidm":
        assert not notes_of(source)


@pytest.mark.parametrize(
    ("more", "note"),
    [
        (
            {"load": "3,'B',1,1,1,5,1,0,0,0,0,1,0"},
            "a load is not scalable, so it grows with the others (SCALE), at load 3 B",
        ),
        ({"area": "1,2,50,10,'WEST'"}, "a unit that holds its area's export (ISW), at area 1"),
        ({"load": "3,'B',1,1,1,5,1,0,0,0,0,1,1,0,42"}, "what vscopf does not know"),
    ],
)
def test_a_raw_field_that_is_set_and_not_modelled_is_named(tmp_path, more, note):
    assert note in notes_of(write_raw(tmp_path, plus(THREE_BUSES, **more)))


def test_an_element_out_of_service_gets_no_note(tmp_path):
    assert not notes_of(write_raw(tmp_path, plus(THREE_BUSES, load="3,'B',0,1,1,5,1,0,0,0,0,1,0")))


def test_a_column_or_a_table_that_is_unknown_is_named():
    net = pp.networks.case9()
    net.gen["droop"] = [np.nan, 0.05]
    net["windmill"] = pd.DataFrame({"bus": [3]})
    assert re.search(r"does not know \(droop, the table windmill\), at gen 1, windmill 0", notes_of(net))


def test_an_extension_that_is_not_modelled_is_named(tmp_path):
    network = network_with("SVC", 0)
    network.create_extensions("standbyAutomaton", id="D", b0=1e-4, standby=False, **_THRESHOLDS)
    network.save(tmp_path / "svc.xiidm")
    assert re.search(r"an SVC's standby.*\(b0\), at 'D'", notes_of(tmp_path / "svc.xiidm"))


_THRESHOLDS = {
    "low_voltage_threshold": 90,
    "low_voltage_setpoint": 95,
    "high_voltage_threshold": 110,
    "high_voltage_setpoint": 105,
}
