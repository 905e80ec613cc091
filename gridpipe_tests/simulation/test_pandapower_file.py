import copy
import json
import sys

import numpy as np
import pytest

from gridpipe import InputError
from gridpipe.records.formats.pandapower import NetGraph
from gridpipe.records.formats.pandapower_file import NetFile
from gridpipe.simulation import simulate
from gridpipe.simulation.pandapower_file import read_pandapower
from gridpipe_tests.true_model import true_model

CABLE = "NAYY 4x150 SE"
CABLE_OHM_PER_KM = 0.208


@pytest.fixture(scope="module")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="module")
def street(pp):
    """grid =transformer= busbar -- a -- b, and a -- c, with a tie from b to c that is open."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4], name=["grid", "busbar", "a", "b", "c"])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 3, 2, 3], [2, 2, 4, 4], [0.1, 0.2, 0.3, 0.4], CABLE)
    pp.create_switch(net, 3, 3, "l", closed=False)
    pp.create_loads(net, [3, 4, 4], 0.005, 0.001, name=["007", "7", "shop"])
    return net


@pytest.fixture
def net(street):
    return copy.deepcopy(street)


@pytest.fixture
def save(pp, tmp_path):
    def save(net):
        pp.to_json(net, str(tmp_path / "street.json"))
        return tmp_path / "street.json"

    return save


def edges(branches):
    return {(b.from_bus, b.to_bus): b.r_ohm / CABLE_OHM_PER_KM for b in branches.itertuples()}


def test_feeder_starts_below_the_transformer_and_stops_at_open_switches(net, save):
    path = save(net)
    assert edges(read_pandapower(path)[0]) == pytest.approx(
        {("busbar", "a"): 0.1, ("a", "b"): 0.2, ("a", "c"): 0.3}
    )
    simulation = simulate(str(path), samples=5)
    assert simulation.scenario.feeder_id == "street"
    assert list(simulation.meters["meter_id"]) == ["007", "7", "shop", "head"]
    assert list(simulation.conductors["conductor"]) == [CABLE]


def test_parts_out_of_service_are_left_out_and_couplers_join_buses(pp, net, save):
    net.bus.loc[3, "in_service"] = False
    net.load.loc[1, "in_service"] = False
    net.line.loc[0, "parallel"] = 2
    net.load.loc[2, ["bus", "scaling"]] = [pp.create_bus(net, 0.4, name="c2"), 2]
    pp.create_switch(net, 4, 5, "b")
    branches, customers = read_pandapower(save(net))
    assert edges(branches) == pytest.approx({("busbar", "a"): 0.05, ("a", "c"): 0.3})
    assert customers[["meter_id", "bus", "load_kw"]].to_numpy().tolist() == [["shop", "c", 10]]


def test_switched_tables_keep_joined_buses_and_the_meters_own_phase_names(pp, net, save):
    pp.create_switch(net, 4, pp.create_bus(net, 0.4), "b")
    pp.create_asymmetric_load(net, 5, p_b_mw=0.003, name="turned")
    net.asymmetric_load["meter_phases"] = "C"
    grid = NetGraph(NetFile(save(net)))
    assert [grid.joined[bus] for bus in range(6)] == [0, 1, 2, 3, 4, 4]
    assert grid.loads.iloc[-1][["name", "bus", "phase"]].tolist() == ["turned", 4, "C"]


def test_single_phase_loads_keep_their_phase_and_unnamed_parts_are_numbered(pp, net, save):
    net.bus["name"] = None
    pp.create_asymmetric_load(net, 2, p_b_mw=0.003)
    customers = read_pandapower(save(net))[1].set_index("meter_id")
    assert list(customers.index) == ["load_0", "load_1", "load_2", "asymmetric_0"]
    assert customers.loc["asymmetric_0", ["bus", "load_kw", "phase"]].tolist() == ["2", 3, "B"]


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("switch", 0, "closed", True, "meshed.*: 3"),
        ("line", 2, "to_bus", 3, "meshed.*: [12]"),
        ("line", 1, "length_km", np.nan, "missing or negative.*: 1"),
        ("line", 0, "in_service", False, "no line, or no load"),
        ("ext_grid", 0, "in_service", False, "exactly one ext_grid"),
        ("load", 0, "bus", 0, "several voltage levels"),
        ("load", 0, "q_mvar", np.nan, "no p_mw or q_mvar"),
        ("bus", 3, "vn_kv", 10, "vn_kv"),
    ],
)
def test_unusable_network_gets_a_message(net, save, table, row, column, value, message):
    net[table].loc[row, column] = value
    with pytest.raises(InputError, match=message):
        read_pandapower(save(net))


@pytest.mark.parametrize(
    "content", [b"", b"[1]", b"{}", b'{"_object": {"bus": 3}}', b"\xff\x00\x01"]
)
def test_other_files_get_a_message(content, tmp_path):
    (tmp_path / "x.json").write_bytes(content)
    with pytest.raises(InputError, match="not a pandapower JSON file"):
        read_pandapower(tmp_path / "x.json")


def test_modules_that_the_file_names_are_not_imported(net, save, tmp_path, monkeypatch):
    (tmp_path / "site_controller.py").write_text("class Controller: pass")
    monkeypatch.syspath_prepend(tmp_path)
    path = save(net)
    content = json.loads(path.read_text())
    content["_object"]["extra"] = {
        "_module": "site_controller",
        "_class": "Controller",
        "_object": "{}",
    }
    path.write_text(json.dumps(content))
    assert len(read_pandapower(path)[0]) == 3
    assert "site_controller" not in sys.modules


def test_an_exported_model_can_be_simulated_again(save):
    model = true_model(simulate("random", samples=10, wiring="single-phase"))
    again = simulate(str(save(model.to_pandapower())), samples=10, wiring="single-phase").feeder
    columns = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
    np.testing.assert_allclose(again.branches[columns], model.branches[columns], rtol=1e-9)
    phases = again.terminals.query("not is_head").set_index("meter_id")["phase"]
    assert phases.to_dict() == model.meters.set_index("meter_id")["phase"].dropna().to_dict()
