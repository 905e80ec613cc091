"""Random networks, as read and as corrected, against their own tools' power flows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe.readings import ReadOptions
from gridpipe.records.edits import Edit
from gridpipe.records.formats import open_records, write_corrected
from gridpipe.simulation.thevenin import open_dss
from gridpipe_tests.records.test_formats import in_this_process, read, town  # noqa: F401

pytestmark = pytest.mark.usefixtures("in_this_process")
SOURCE = "Clear\nNew Circuit.c bus1=s basekv=11 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7\n"


def path_ohm(path, meter, loop):
    records = open_records(path, ReadOptions())
    wiring, bus = records.wiring, records.meters.set_index("meter_id")["bus"][meter]
    above, total = wiring.paths(wiring.graph, wiring.sources, [bus]), 0
    base_v = wiring.branch(above[bus], bus)["base_v"]
    while bus in above:
        row = wiring.branch(above[bus], bus)
        z1, z0 = (complex(row[f"r{n}_ohm"], row[f"x{n}_ohm"]) for n in ("", "0"))
        total += ((2 * z1 + z0) / 3 if loop else z1) * (base_v / row["base_v"]) ** 2
        bus = above[bus]
    return total


def random_script(rng):
    lines = [
        SOURCE,
        f"New Transformer.t buses=[s b0.1.2.3.4] conns=[{rng.choice(['delta', 'wye'])} wye] "
        f"kvs=[11 0.4] kvas=[250 250] %loadloss={rng.uniform(1, 2)} xhl={rng.uniform(3, 5)}",
        "New Reactor.earth phases=1 bus1=b0.4 bus2=b0.0 r=1e-6 x=0",
    ]
    for bus in range(1, 6):
        ends, (r, x) = (f"b{rng.integers(bus)}", f"b{bus}"), rng.uniform(0.01, 0.1, 2)
        ends = ends[:: rng.choice([-1, 1])]
        for copy in range(rng.integers(1, 3)):
            for nodes in [["1.2.3.4"], ["1.2.3", "4"], ["1", "2", "3", "4"]][rng.integers(3)]:
                lines.append(
                    f"New Line.l{bus}_{copy}_{nodes[0]} phases={nodes.count('.') + 1} "
                    f"bus1={ends[0]}.{nodes} bus2={ends[1]}.{nodes} length={1 + copy} "
                    f"r1={r} x1={x} r0={r * rng.uniform(1, 2) ** (len(nodes) > 1)} x0={x} c1=0 c0=0"
                )
        lines.append(f"New Load.whole{bus} bus1=b{bus}.1.2.3.4 kv=0.4 kw=0 kvar=0")
    return "\n".join([*lines, "New Load.M phases=1 bus1=b5.2.4 kv=0.23 kw=0 kvar=0\n"])


def opendss_ohm(path, load="M"):
    """From what a small load does to its own voltage."""
    volts = []
    for kw in (0, 0.01):
        edits = [
            f"Edit Load.{load} kw={kw} kvar=0",
            "Set tolerance=1e-12 maxiterations=50",
            "Solve",
        ]
        with open_dss([f'Redirect "{path}"', *edits]) as engine:
            engine.Circuit.SetActiveElement(f"Load.{load}")
            volts.append(np.subtract(*np.array(engine.CktElement.Voltages()).view(complex)))
    return (volts[0] - volts[1]) / np.conj(10 / volts[1])


@pytest.mark.parametrize("seed", range(6))
def test_an_opendss_path_has_the_impedance_that_its_load_meets(tmp_path, seed):
    (path := tmp_path / "m.dss").write_text(random_script(np.random.default_rng(seed)))
    assert path_ohm(path, "M", loop=True) == pytest.approx(opendss_ohm(path), rel=2e-3)


def test_units_that_share_a_bus_name_stay_apart_and_jumpers_make_no_loop(tmp_path):
    script = SOURCE + "New Line.main bus1=out bus2=pole r1=1 x1=1 r0=1 x0=1 c1=0 c0=0\n"
    for k in (1, 2, 3):
        script += f"""New Line.in{k} phases=1 bus1=s.{k} bus2=in{k}.{k} switch=yes
        New Transformer.reg{k} phases=1 buses=[in{k}.{k} up{k}.{k}] kvs=[6.35 6.35] kvas=[900 900]
        New RegControl.c{k} transformer=reg{k} winding=2 vreg=122 band=2 ptratio=53 debugtrace=yes
        New Line.out{k} phases=1 bus1=up{k}.{k} bus2=out.{k} switch=yes
        New Transformer.can{k} phases=1 buses=[pole.{k} x.{k}] kvs=[6.35 .24]
        ~ kvas=[{25 * k} {25 * k}]
        New Load.M{k} phases=1 bus1=x.{k} kv=.24 kw=0 kvar=0
        """
    (path := tmp_path / "m.dss").write_text(script + "New Capacitor.c bus1=pole kv=11 kvar=1")
    records = read(path).for_feeder("f", ["M1", "M2", "M3"], None)
    assert records.meters["bus"].tolist() == ["x.1", "x.2", "x.3"]
    assert records.branches["rating_kva"].dropna().tolist() == [2700, 25, 50, 75]
    assert records.branches.iloc[0][["kind", "set_point_v"]].tolist() == ["regulator", 122 * 53]
    assert records.buses.set_index("to_bus")["capacitor_kvar"]["pole"] == 1
    assert path_ohm(path, "M2", loop=True) == pytest.approx(opendss_ohm(path, "M2"), rel=5e-3)
    assert list(tmp_path.iterdir()) == [path]


def test_an_opendss_model_comes_back_as_itself_and_its_edits(tmp_path):
    more = "New Load.M4 phases=1 bus1=Pole1.1 kv=7.2 kw=1"
    path, out = town(tmp_path, more), tmp_path / "out" / "corrected.dss"
    edits = [
        Edit("wrong_place", "M4", to_bus="Pole1", learned="Out", number=1),
        Edit("wrong_phase", "M4", learned="B", number=2),
        Edit("wrong_phase", "M1", learned="C", number=3),
        Edit("resistance", "", "Out", "Pole1", r_factor=2, number=4),
        Edit("resistance", "", "Low", "House", r_factor=1.5, x_factor=1.5, number=5),
        Edit("conductor", "", "Pole2", "Low", r_factor=1.2, number=6),
        Edit("wrong_feed", "", "Pole1", "Pole2", "Out", number=7),
        Edit("wrong_place", "M3", to_bus="Pole1", learned="House", number=8),
    ]
    assert write_corrected(path, ReadOptions(), "f", edits, out) == set(range(1, 8))
    before, after = (read(each) for each in (path, out))
    moved = after.meters.set_index("meter_id").loc[["M1", "M4"], ["bus", "phase"]]
    assert moved.to_numpy().tolist() == [["House", "C"], ["Out", "B"]]
    old, new = (each.branches.set_index("line_id") for each in (before, after))
    ratio = (new[["r_ohm", "x_ohm"]] / old[["r_ohm", "x_ohm"]]).loc[
        ["Trunk", "Drop", "Can", "Spur"]
    ]
    np.testing.assert_allclose(ratio, [[2, 1], [1.5, 1.5], [1.2, 1], [1, 1]], rtol=1e-4)
    assert new.loc["Spur", "from_bus"] == "Out" and new.loc["Trunk", "length_m"] == 2000
    assert all("! correction" in line for line in out.read_text().splitlines()[2:])


def random_net(pp, rng):
    net = pp.create_empty_network(sn_mva=rng.uniform(0.5, 100))
    top, low, other = (
        pp.create_bus(net, kv, name) for kv, name in ((20, "top"), (0.4, "b0"), (10, "mv"))
    )
    pp.create_gen(net, top, 0, slack=True) if rng.random() < 0.5 else pp.create_ext_grid(net, top)
    if rng.random() < 0.5:
        unit = 0.4, 20, 0.4, rng.uniform(0.8, 1.5), rng.uniform(4, 6), 0, 0
        pp.create_transformer_from_parameters(net, top, low, *unit, parallel=rng.integers(1, 3))
    else:
        unit = 20, 10, 0.4, 1, 0.6, 0.4, *rng.uniform(4, 8, 3), *rng.uniform(0.8, 1.2, 3), 0, 0
        pp.create_transformer3w_from_parameters(net, top, other, low, *unit)
    for number in range(4):
        start, end, (r, x) = (
            low,
            pp.create_bus(net, 0.4, f"b{number + 1}"),
            rng.uniform(0.1, 0.5, 2),
        )
        kind, low = rng.integers(3), end
        if kind == 0:
            pp.create_line_from_parameters(net, end, start, 0.2, r, x, 0, 0.2, parallel=2)
        elif kind == 1:
            pp.create_impedance(net, start, end, r, x, sn_mva=rng.uniform(0.5, 2))
        else:
            pp.create_switch(net, start, end, "b", z_ohm=r / 10 * rng.integers(2))
    pp.create_switch(net, 1, pp.create_line(net, 1, low, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    net.line["c_nf_per_km"] = 0.0
    pp.create_load(net, low, 1e-4, name="M")
    return net


def pandapower_ohm(pp, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-12, calculate_voltage_angles=True)
    result = net.res_bus.loc[net.load["bus"][0]]
    volts = 400 * result["vm_pu"] * np.exp(1j * np.radians(result["va_degree"]))
    return (400 - volts) / np.conj(100 / volts)


@pytest.mark.integration
@settings(max_examples=8, deadline=None)
@given(st.integers(0, 10_000))
def test_a_pandapower_path_has_the_impedance_that_its_load_meets(tmp_path_factory, seed):
    import pandapower as pp

    net, path = random_net(pp, np.random.default_rng(seed)), tmp_path_factory.mktemp("n") / "n.json"
    pp.to_json(net, str(path))
    assert path_ohm(path, "M", loop=False) == pytest.approx(pandapower_ohm(pp, net), rel=1e-3)


@pytest.mark.integration
def test_a_pandapower_net_comes_back_whole(tmp_path):
    import pandapower as pp
    from pandapower.networks import simple_four_bus_system

    net, path, out = simple_four_bus_system(), tmp_path / "a.json", tmp_path / "b.json"
    pp.create_asymmetric_load(net, 2, p_a_mw=0.002, q_a_mvar=0.001, name="home")
    pp.to_json(net, str(path))
    edits = [
        Edit("wrong_place", "load2", learned="bus3", number=1),
        Edit("wrong_phase", "home", learned="C", number=2),
        Edit("resistance", "", "bus2", "bus3", r_factor=2, number=3),
        Edit("resistance", "", "bus1ref", "bus2", r_factor=1.5, number=4),
    ]
    assert write_corrected(path, ReadOptions(), "f", edits, out) == {1, 2, 3, 4}
    back = pp.from_json(str(out))
    assert back.load[["bus", "correction"]].fillna("").to_numpy().tolist() == [[2, ""], [2, "1"]]
    assert back.asymmetric_load.loc[0, ["p_a_mw", "p_c_mw", "q_c_mvar"]].tolist() == [
        0,
        0.002,
        0.001,
    ]
    assert back.line["r_ohm_per_km"].tolist() == [1.284, 0.642] and len(back.sgen) == 2
    before, after = (read(each).branches.iloc[-1] for each in (path, out))
    assert (after["r_ohm"], after["x_ohm"]) == pytest.approx(
        (1.5 * before["r_ohm"], before["x_ohm"]), rel=1e-4
    )
