"""What is read of the utility's records, in each of their forms."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe import InputError
from gridpipe.compare.records import compare_records
from gridpipe.exchange.export import export_model
from gridpipe.readings import ReadOptions
from gridpipe.records import formats
from gridpipe.records.formats import opening
from gridpipe.simulation import Scenario, build_feeder, simulate
from gridpipe.simulation.script import circuit_script
from gridpipe_tests.true_model import (
    changed,
    model_of,
    referred_truth,
    true_model,
    with_resistances,
)

MASTER = """Clear
New object=Circuit.Town bus1=Grid basekv=69   // the substation
/* New Line.old bus1=Grid bus2=Pole1
*/
New Transformer.Main phases=3 buses=(Grid, Busbar) conns='delta wye' kvs="69 12.47"
~kvas=[5000 5000] %loadloss=1 xhl=(14 2 /)
Redirect Library\\CODES.dss
New Transformer.RegA phases=1 buses=[Busbar.1 Out.1] kvs=[7.2 7.2] kvas=[500 500] xhl=0.1
New Transformer.RegB like=RegA buses=[Busbar.2 Out.2]
New Transformer.RegC like=RegA buses=[Busbar.3 Out.3]
New RegControl.a transformer=RegA winding=2
New Line.Trunk Pole1 Out Raven 500 units=m
Line.Trunk.length = 2000
New Line.Spur phases=1 bus1=Pole1.2 bus2=Pole2.2 rmatrix=[0.8] xmatrix=[0.5] length=1
New Line.Tie bus1=Pole1 bus2=Busbar switch=yes
New Line.Spare like=Tie bus1=Pole1 bus2=Busbar
New Line.Bypass like=Tie bus1=Out bus2=Busbar
Open Line.Tie 1
Edit Line.Spare enabled=no
New SwtControl.s switchedobj=Line.Bypass action=open
New Transformer.Can phases=1 windings=3 buses=[Pole2.2 Low.1.0 Low.0.2] kvs=[7.2 .12 .12]
more kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.4 xht=2.4 xlt=1.6
New Line.Drop phases=2 bus1=Low.1.2 bus2=House.1.2 rmatrix=[.03|.01 .03] xmatrix=[.02|.01 .02]
New Loadshape.day npts=24 mult=(file=absent.csv)
New Load.M1 phases=1 bus1=House.1.2 kv=.24 kw=3 daily=day
New Load.M2 phases=1 bus1=Pole1.3.1 conn=delta kv=12.47 kw=30
New Load.M3 bus1=Pole1 kv=12.47 kw=90
New Capacitor.c bus1=Pole1 kvar=300
calcv
Solve
BusCoords xy.csv
"""
CODES = "New Linecode.Raven r1=0.5 x1=0.4 r0=1 x0=1.5 units=km normamps=230\n"


@pytest.fixture
def in_this_process(monkeypatch):
    """Which saves a second for each script."""
    monkeypatch.setattr(opening, "in_own_process", lambda work, *given: work(*given, len))


def read(path):
    return formats.open_records(path, ReadOptions())


def town(folder, more=""):
    (folder / "library").mkdir(exist_ok=True)
    (folder / "library" / "codes.dss").write_text(CODES)
    (folder / "xy.csv").write_text("bus,x,y\npole1, 10.5, 20\nNowhere 1 2\n")
    (folder / "Master.DSS").write_text(MASTER + more, newline="\r\n")
    return folder / "Master.DSS"


def test_an_opendss_model_keeps_its_names_levels_and_facts(tmp_path):
    records = read(town(tmp_path))
    assert records.meters[["meter_id", "bus", "phase"]].to_numpy().tolist() == [
        ["M1", "House", "B"], ["M2", "Pole1", "CA"], ["M3", "Pole1", ""],
    ]  # fmt: skip
    recorded = records.for_feeder("town", ["M1", "M2", "M3"], None)
    assert recorded.network.buses == ("Grid", "Busbar", "Out", "Pole1", "Pole2", "Low", "House")
    assert records.wiring.coordinates == {"Pole1": {"x": 10.5, "y": 20}}
    rows = recorded.branches.set_index("line_id")
    assert rows["kind"].to_dict() == {
        "Main": "transformer", "RegA": "regulator", "Trunk": "line", "Spur": "line",
        "Can": "transformer", "Drop": "line",
    }  # fmt: skip
    np.testing.assert_allclose(rows["base_v"], [7200] * 4 + [240] * 2, rtol=1e-4)
    main, can = 12.47**2 / 5 * np.array([0.01, 0.07]), 240**2 / 25e3 * np.array([0.012, 0.02])
    ohms = {
        "Main": [*main, *main],
        "Trunk": [1, 0.8, 2, 3],
        "Spur": [0.8, 0.5] * 2,
        "Can": [*can, *can],
        "Drop": [0.04, 0.02] * 2,
    }
    np.testing.assert_allclose(rows.loc[list(ohms), "r_ohm":"x0_ohm"], list(ohms.values()))
    assert rows.loc["Trunk", ["conductor", "length_m", "rating_a"]].tolist() == ["Raven", 2000, 230]
    assert rows.loc["Spur", ["conductor", "length_m", "rating_a"]].isna().all()
    assert rows["rating_kva"].dropna().tolist() == [5000, 1500, 25]


@pytest.mark.usefixtures("in_this_process")
def test_a_four_wire_model_gives_its_loop_impedances(tmp_path):
    feeder = build_feeder(Scenario(network="random-lv", customers=6))
    (tmp_path / "lv.dss").write_text("\n".join(circuit_script(feeder)))
    branches = read(tmp_path / "lv.dss").branches.set_index("line_id")
    branches = branches.loc[[f"l{row}" for row in feeder.branches.index], "r_ohm":"x0_ohm"]
    np.testing.assert_allclose(branches, feeder.branches[list(branches)], rtol=1e-3)


@pytest.mark.parametrize(("load_nodes", "r0_ohm"), [("1", 0.31), ("1.4", 0.01)])
@pytest.mark.usefixtures("in_this_process")
def test_a_star_points_earthing_counts_if_the_load_returns_through_it(tmp_path, load_nodes, r0_ohm):
    more = f"""New Transformer.Bank buses=[Pole1 Shop.1.2.3.4] kvs=[12.47 .4]
    ~ kvas=[160 160] %rs=[.5 .5]
    New Reactor.Earth phases=1 bus1=Shop.4 bus2=Shop.0 r=0.1 x=0
    New Load.Shop phases=1 bus1=Shop.{load_nodes}"""
    bank = read(town(tmp_path, more)).branches.set_index("line_id").loc["Bank"]
    assert bank[["r_ohm", "r0_ohm"]].tolist() == pytest.approx([0.01, r0_ohm])


@pytest.mark.usefixtures("in_this_process")
def test_a_script_neither_runs_nor_writes_anything(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    acts = f"""DOScmd touch {tmp_path}/ran
    Export Voltages {tmp_path}/volts.csv
    exp yprims
    Save Circuit dir={tmp_path}/saved
    Set DataPath={tmp_path}/data Recorder=yes DemandInterval=true
    New Loadshape.s npts=1 mult=[1] action=dblsave
    Loadshape.s.action=sngsave
    ~ action=dblsave
    New Generator.g bus1=Pole1 model=6 usermodel=absent.so debugtrace=yes
    Show Voltages
    """
    plain = read(town(tmp_path))
    before = set(tmp_path.rglob("*"))
    pd.testing.assert_frame_equal(read(town(tmp_path, acts)).branches, plain.branches)
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("Redirect master.dss", "redirects to itself"),
        ("Redirect gone.dss", "line 32: there is no file 'gone.dss'"),
        ("Frobnicate", "line 32: is not an OpenDSS command"),
        ("New Line.x bus1=a bus2=b linecode=absent", "line 32: OpenDSS says: .*absent"),
        ("New Line.x phases=99999", "phases must be from 1 to 24"),
        ("New Line.x rmatrix=(file=xy.csv)", "another file"),
        ("Remove Line.Spur", "Save Circuit"),
        ("New AutoTrans.a", "Give it as a Transformer"),
        ("Clear", "OpenDSS says"),
    ],
)
@pytest.mark.usefixtures("in_this_process")
def test_a_fault_in_a_script_is_named(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        read(town(tmp_path, more))


def test_a_crash_of_the_engine_is_a_message(tmp_path, monkeypatch):
    crash = tmp_path / "crash"
    crash.write_text("#!/bin/sh\necho reading line 6 >&2\nkill -KILL $$\n")
    crash.chmod(0o700)
    monkeypatch.setattr("sys.executable", str(crash))
    with pytest.raises(InputError, match=r"OpenDSS broke down .* reading line 6"):
        read(town(tmp_path))


WORDS = MASTER.split()


@pytest.mark.integration
@settings(max_examples=4)
@given(st.lists(st.tuples(st.integers(0, len(WORDS) - 1), st.sampled_from([*WORDS, ""]))))
def test_a_garbled_script_is_read_or_refused(tmp_path_factory, slips):
    path, text = town(tmp_path_factory.mktemp("garbled")), MASTER
    for place, word in slips:
        text = text.replace(WORDS[place], word, 1)
    path.write_text(text)
    with suppress(InputError):
        branches = read(path).branches
        assert (branches["from_bus"] != branches["to_bus"]).all()


def test_a_table_keeps_its_names_and_facts(tmp_path):
    (tmp_path / "records.csv").write_text(
        "Line name,from,to,kind,base_v,r_ohm,length_km,Conductor type,rating_a,to_lon,to_lat\n"
        "1.5,a,b,Transformer,240,0.03,,,,,\n"
        "007,b,c,line,240,0.02,0.04,AL 95,180,-93.62,42.02\n"
    )
    records = read(tmp_path / "records.csv")
    facts = records.branches[["line_id", "kind", "length_m", "conductor", "rating_a"]]
    assert facts.iloc[0].dropna().tolist() == ["1.5", "transformer"]
    assert facts.iloc[1].tolist() == ["007", "line", 40, "AL 95", 180]
    assert records.wiring.coordinates == {"c": {"x": -93.62, "y": 42.02}}


@pytest.mark.integration
def test_a_pandapower_file_keeps_its_names_and_facts(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    grid, low = pp.create_bus(net, 20, "grid"), pp.create_bus(net, 0.4, "low")
    end = pp.create_bus(net, 0.4, "end", geodata=(9.5, 51.3))
    pp.create_ext_grid(net, grid)
    pp.create_transformer(net, grid, low, "0.4 MVA 20/0.4 kV", "T7")
    pp.create_line(net, low, end, 0.1, "NAYY 4x50 SE", "L1")
    pp.to_json(net, str(tmp_path / "net.json"))
    records = read(tmp_path / "net.json")
    line, unit = records.branches.to_dict("records")
    assert [line[name] for name in ("line_id", "conductor", "length_m", "rating_a")] == [
        "L1", "NAYY 4x50 SE", 100, 142,
    ]  # fmt: skip
    assert (unit["line_id"], unit["kind"], unit["rating_kva"]) == ("T7", "transformer", 400)
    assert np.hypot(unit["r_ohm"], unit["x_ohm"]) == pytest.approx(0.06 * 0.4, rel=1e-4)
    assert records.wiring.coordinates == {"end": {"x": 9.5, "y": 51.3}}


@pytest.mark.parametrize(
    ("format", "name"),
    [("opendss", "a.dss"), pytest.param("pandapower", "a.json", marks=pytest.mark.integration)],
)
@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.usefixtures("in_this_process")
def test_our_own_exports_are_right_records_until_they_are_changed(tmp_path, format, name, levels):
    if levels == 1:
        model = true_model(simulate("random", wiring="mixed", samples=20))
        model = changed(model, rotation="ACB")
    else:
        choices = {"banks": 0.3, "delta_wye": 0, "between_phases": 0.3, "meters": "exact"}
        model = model_of(*referred_truth(simulate("north-american", samples=40, **choices)))
    export_model(model, format, tmp_path / name)
    check = compare_records(model, tmp_path / name)
    assert check.differences == []
    assert f"impedances of {len(model.branches)} of the {len(model.branches)}" in check.scope

    wrong = model.branches
    branch = wrong["r_ohm"].where(wrong["kind"] == ("line", "transformer")[levels - 1]).idxmax()
    export_model(
        with_resistances(model, np.where(wrong.index == branch, 3, 1)), format, tmp_path / name
    )
    assert [d.kind for d in compare_records(model, tmp_path / name).differences] == ["impedance"]
