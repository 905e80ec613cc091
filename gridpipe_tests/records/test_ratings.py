"""The ratings of parallel units, and the supply above the feeder's root."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridpipe
from gridpipe import stages
from gridpipe.options import LearnOptions
from gridpipe.readings import ReadOptions
from gridpipe.records.formats import open_records, opening
from gridpipe.records.parallel import in_parallel
from gridpipe.records.tree import bus_table
from gridpipe_tests.cleaning.feeders import clean
from gridpipe_tests.homes import cli, write_fleet
from gridpipe_tests.records.test_learning import street

STREET = """from_bus,to_bus,kind,line_id,r_ohm,x_ohm,rating_a,rating_kva,meter_id
grid,mv,line,primary,2,1,100,,
mv,lv,transformer,TX,0.005,0.015,,400,
lv,board,line,tails,0.001,0.001,600,,head
board,pillar,line,main,0.02,0.01,200,,
pillar,a,line,sa,0.03,0,80,,m1
pillar,b,line,sb,0.03,0,80,,m2
"""


def read(tmp_path, text, name="records.csv", head=True, feeder="north"):
    (tmp_path / name).write_text(text)
    register = pd.DataFrame({"meter_id": ["head"], "is_head": head})
    on_record = open_records(tmp_path / name, ReadOptions())
    return on_record.for_feeder(feeder, ["m1", "m2", *["head"] * head], register)


def supply(records, has_head=True):
    table = records.rooted(["m1", "m2"], has_head).supply
    return dict(zip(table["line_id"], table["shared"], strict=True))


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(opening, "in_own_process", lambda work, *given: work(*given, len))


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_at_the_sets_rating_the_first_unit_reaches_its_own(seed, units):
    r, x, rating = np.random.default_rng(seed).uniform(0.1, 1, (3, units))
    table = bus_table(pd.DataFrame({"r_ohm": r, "x_ohm": x, "rating_a": rating}))
    both = in_parallel(table.to_dict("records"))
    drop = both["rating_a"] * (both["r_ohm"] + 1j * both["x_ohm"])
    currents = drop / (r + 1j * x)
    assert currents.sum() == pytest.approx(both["rating_a"])
    assert (np.abs(currents) / rating).max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("row", "bus", "column", "rating"),
    [
        ("pillar,board,line,twin,0.02,0.01,200,,", "pillar", "rating_a", 400),
        ("board,pillar,line,thin,0.06,0.03,150,,", "pillar", "rating_a", 800 / 3),
        ("board,pillar,line,bypass,0,0,630,,", "pillar", "rating_a", 630),
        ("board,pillar,line,main,0.02,0.01,200,,", "pillar", "rating_a", 200),
        ("mv,lv,transformer,TX2,,,,100,", "lv", "rating_kva", 500),
        ("mv2,lv,transformer,TX2,0.005,0.015,,250,", "lv", "rating_kva", 500),
    ],
)
def test_a_tables_parallel_units_have_the_rating_of_the_set(tmp_path, row, bus, column, rating):
    buses = read(tmp_path, STREET + row).buses.set_index("to_bus")
    assert buses.at[bus, column] == pytest.approx(rating)


def test_a_branch_that_is_listed_once_for_each_meter_is_one_cable(tmp_path):
    rows = "from_bus,to_bus,r_ohm,rating_a,meter_id\ns,flats,0.1,80,m1\ns,flats,0.1,80,m2\n"
    assert read(tmp_path, rows).branches[["r_ohm", "rating_a"]].to_numpy().tolist() == [[0.1, 80]]


def test_the_supply_reaches_from_the_transformer_to_the_root(tmp_path):
    records = read(tmp_path, STREET)
    assert supply(records) == {"TX": False, "tails": False}
    assert records.supply.loc[0, ["r_ohm", "x_ohm", "rating_kva"]].tolist() == [0.005, 0.015, 400]
    assert list(records.for_meters(["m1", "m2"], 230, True).buses["to_bus"][:1]) == ["board"]
    assert list(supply(read(tmp_path, STREET.replace(",head", ",")))) == ["TX"]
    for head in (True, False):  # a head meter may be on record and not be read
        assert list(supply(read(tmp_path, STREET, head=head), False))[:2] == ["TX", "tails"]
    headless = read(tmp_path, STREET.replace(",head", ","), head=False)
    assert supply(headless, False) == {"TX": False, "tails": False, "main": False}


def test_the_service_of_the_only_meter_on_record_is_no_supply(tmp_path):
    records = read(tmp_path, STREET.replace(",head", ",").replace("m2", ""), head=False)
    assert list(records.rooted(["m1", "m2", "m3"], False).supply["line_id"]) == ["TX"]


def test_records_of_the_transformer_alone_give_the_supply(tmp_path):
    assert list(supply(read(tmp_path, STREET.split("board,pillar")[0]))) == ["TX", "tails"]


def test_other_feeders_on_the_transformer_are_noted(tmp_path):
    assert supply(read(tmp_path, STREET + "lv,way2,line,,,,,,")) == {"TX": True, "tails": False}
    assert supply(read(tmp_path, STREET + "pillar,stub,line,,,,,,"))["TX"] is False
    header, *rows = STREET.splitlines()
    for owner in ("north", "south", ""):
        owners = [owner] * 2 + ["north"] * 4 + ["south"]
        fleet = map(",".join, zip(owners, [*rows, "lv,way2,line,,,,,,m9"], strict=True))
        records = read(tmp_path, "\n".join([f"feeder_id,{header}", *fleet]))
        assert supply(records) == {"TX": True, "tails": False}
    alike = [f"{feeder},{row}" for feeder in ("north", "south") for row in rows]
    records = read(tmp_path, "\n".join([f"feeder_id,{header}", *alike]))
    assert supply(records) == {"TX": False, "tails": False}
    assert records.supply["rating_kva"][0] == 400


@pytest.mark.usefixtures("in_this_process")
def test_an_opendss_model_gives_its_supply_and_its_parallel_ratings(tmp_path):
    singles = "".join(
        f"New Line.{twin}{p} phases=1 bus1=a.{p} bus2=b.{p} r1=.1 r0=.1 normamps=50\n"
        for p in "123"
        for twin in "uv"
    )
    script = f"""New Circuit.c bus1=grid basekv=11
    New Line.ring1 bus1=grid bus2=mv
    New Line.ring2 bus1=grid bus2=far
    New Line.ring3 bus1=far bus2=mv
    New Transformer.TX buses=[mv lv] kvs=[11 .4] kvas=[400 400] xhl=4 %loadloss=1
    New Transformer.TX2 like=TX buses=[mv lv] kvas=[400 400] xhl=8 %loadloss=2
    New Line.one bus1=lv bus2=a r1=.1 x1=.1 normamps=200
    New Line.two bus1=lv bus2=a r1=.1 x1=.1 normamps=150
    New Line.spare bus1=lv bus2=stub
    New Line.star phases=1 bus1=mv.4 bus2=lv.4
    {singles}New Load.m1 bus1=a
    New Load.m2 bus1=b"""
    records = read(tmp_path, script, "m.dss", head=False)
    assert supply(records, False) == {"TX": False, "one": False}
    loaded = read(tmp_path, script + "\nNew Load.other bus1=stub", "m.dss", head=False)
    assert supply(loaded, False) == {"TX": True, "one": False}
    rows = records.branches.set_index("to_bus")
    assert rows.at["lv", "rating_kva"] == pytest.approx(600)
    assert rows["rating_a"][["a", "b"]].tolist() == pytest.approx([300, 100])
    assert rows.at["b", "r_ohm"] == pytest.approx(0.05)


@pytest.mark.usefixtures("in_this_process")
def test_a_tertiary_winding_has_its_own_rating_and_impedance(tmp_path):
    script = """New Circuit.c bus1=grid basekv=11
    New Transformer.TX windings=3 buses=[grid other lv] kvs=[11 .69 .4] kvas=[800 700 160]
    ~ %rs=[.5 .6 2] xhl=5 xht=15 xlt=9
    New Load.m1 bus1=lv"""
    row = read(tmp_path, script, "m.dss", head=False).supply.loc[0]
    assert row[["r_ohm", "x_ohm", "rating_kva"]].tolist() == pytest.approx([0.005, 0.03, 160])


@pytest.mark.integration
def test_a_pandapower_net_is_fully_loaded_at_the_ratings_that_are_read(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    mv, lv, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, mv)
    pp.create_transformer(net, mv, lv, "0.4 MVA 20/0.4 kV", "TX", parallel=2, df=0.9)
    pp.create_line(net, lv, end, 0.1, "NAYY 4x50 SE", "main", parallel=2, df=0.8)
    pp.create_line(net, lv, end, 0.1, "NAYY 4x150 SE", "twin")
    for name in ("m1", "m2"):
        pp.create_load(net, end, 0.05, name=name)
    pp.create_load(net, lv, 0)
    pp.runpp(net, numba=False)
    records = read(tmp_path, pp.to_json(net), "net.json", head=False)
    transformer, cables = records.rooted(["m1", "m2"], False).supply.to_dict("records")
    assert transformer["rating_kva"] == pytest.approx(720) and transformer["shared"]
    loading = 1e3 * net.res_trafo["i_lv_ka"][0] / cables["rating_a"]
    assert 100 * loading == pytest.approx(net.res_line["loading_percent"].max(), rel=1e-3)


def transformer_alone(simulation):
    head = simulation.meters.query("is_head")["meter_id"].item()
    row = {"from_bus": "mv", "to_bus": "lv", "kind": "transformer", "rating_kva": 50}
    return pd.DataFrame([row | {"meter_id": head}])


@pytest.mark.parametrize("method", ["likelihood", "laplacian"])
def test_the_topology_has_the_supply_though_the_wiring_is_of_no_use(method):
    simulation, options = street(customers=4, samples=100), LearnOptions(method=method)
    samples = clean(simulation.readings, simulation.meters)
    on_record = open_records(transformer_alone(simulation), ReadOptions())
    records = on_record.for_feeder("north", samples.meter_ids, simulation.meters)
    estimate = stages.first_estimate(samples, options)
    topology = stages.find_topology(samples, estimate, options, records)
    assert topology.records is None and topology.supply["rating_kva"].tolist() == [50]


@pytest.mark.integration
def test_the_supply_passes_through_the_store(home):
    transformer_alone(street()).to_csv("records.csv", index=False)
    inputs = write_fleet({"north": street()})
    cli("run", *inputs, "--records", "records.csv", "--method", "likelihood", "--out", "out")
    assert gridpipe.load("north").feeder.supply.branches.rating_va.tolist() == [50e3]
