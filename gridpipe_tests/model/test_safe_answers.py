"""Under default settings, an answer offers no room that the true feeder lacks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridpipe
from gridpipe.simulation import simulate
from gridpipe_tests import homes
from gridpipe_tests.model.test_answers import learned

# A street of three-phase homes on one cable: the ohms of each span, and of the transformer.
SPAN_OHM, NEUTRAL_OHM, SOURCE_OHM, HOMES = 0.02 + 0.006j, 0.02, 0.01 + 0.03j, 5
PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))


def street_voltages(power_va, source_v):
    """(samples, 1 + HOMES, 3) from loads of that shape. The head comes first, and draws nothing."""
    spans = np.minimum.outer(*[np.arange(HOMES + 1)] * 2)
    volts = unloaded = source_v[:, None, None] * PHASORS
    for _ in range(20):
        amperes = np.conj(power_va / volts)
        neutral = NEUTRAL_OHM * spans @ amperes.sum(axis=2, keepdims=True)
        volts = unloaded - (SOURCE_OHM + SPAN_OHM * spans) @ amperes - neutral
    return np.abs(volts)


@cache
def three_phase_street(seed, nominal_v=230):
    """Homes that load their phases unequally, and report three voltages and one total power."""
    rng, shape = np.random.default_rng(seed), (480, HOMES + 1, 3)
    p_w = 1e3 * rng.gamma(1, [0.9, 0.3, 0.1], shape) * (np.arange(HOMES + 1) > 0)[:, None]
    power_va = p_w * (1 + 1j * rng.uniform(0, 0.5, shape)) * (nominal_v / 230) ** 2
    source_v = nominal_v * rng.normal(1.01, 0.001, shape[0])
    volts = street_voltages(power_va, source_v) + rng.normal(0, 0.02, shape)
    total_kva = np.where(power_va.any(axis=2), power_va.sum(axis=2) / 1e3, np.nan * (1 + 1j))
    readings = pd.DataFrame(volts.reshape(-1, 3), columns=["V_L1", "V_L2", "V_L3"]).assign(
        timestamp=pd.date_range("2026-01-05", periods=shape[0], freq="15min").repeat(HOMES + 1),
        meter_id=["head", *(f"home{n}" for n in range(1, HOMES + 1))] * shape[0],
        p_kw=total_kva.real.ravel(),
        q_kvar=total_kva.imag.ravel(),
    )
    meters = pd.DataFrame({"meter_id": readings["meter_id"].unique(), "phases": 3})
    return readings, meters.assign(is_head=meters["meter_id"] == "head"), power_va, source_v


@cache
def street_model(nominal_v=230, declared=False):
    readings, meters, *_ = three_phase_street(0, nominal_v)
    return gridpipe.learn(readings, meters.assign(nominal_v=nominal_v) if declared else meters)


def worst_voltage_with(kw, sign):
    """By sample, on any phase of any home, with a further balanced power at the last one."""
    *_, power_va, source_v = three_phase_street(0)
    power_va = power_va.copy()
    power_va[:, -1] -= sign * 1e3 * kw / 3
    return sign * (sign * street_voltages(power_va, source_v)[:, 1:]).max(axis=(1, 2))


@pytest.mark.parametrize(
    ("options", "way", "limit_v", "quantile"),
    [
        ({"v_max": 240}, "export", 240, 0.99),
        ({}, "export", 253, 1),
        ({}, "import", 216.2, 0.01),
        ({"standard": "AU"}, "import", 216.2, 0.01),
        ({"standard": "EN50160"}, "import", 207, 0.01),
    ],
)
def test_the_worst_phase_ends_at_the_limit(options, way, limit_v, quantile):
    room = (
        street_model().headroom(**options, source_ohm=(SOURCE_OHM.real, SOURCE_OHM.imag)).iloc[-1]
    )
    volts = worst_voltage_with(room[f"{way}_kw"], 1 if way == "export" else -1)
    assert np.quantile(volts, quantile) == pytest.approx(limit_v, abs=1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_balanced_loads_under_a_head_with_three_voltages_give_a_model(seed):
    """They cannot show the source's impedance in how the phases differ."""
    readings, meters, *_ = three_phase_street(seed)
    phases, is_home = ["V_L1", "V_L2", "V_L3"], readings["meter_id"] != "head"
    mean_v = readings[phases].mean(axis=1)
    noise_v = np.random.default_rng(seed).normal(0, 0.05, (3, len(readings)))
    by_phase = {name: (mean_v + v).mask(is_home) for name, v in zip(phases, noise_v, strict=True)}
    readings = readings.assign(**by_phase, voltage_v=mean_v.where(is_home))
    meters = meters.drop(columns="phases")
    model = gridpipe.learn(readings, meters)
    assert model.meters["path_r_ohm"].max() == pytest.approx(HOMES * SPAN_OHM.real, rel=0.05)
    assert abs(model.feeder.supply.impedance.std_ohm) < 0.05


@pytest.mark.parametrize(
    ("nominal_v", "declared", "standard", "limits"),
    [
        (230, False, None, "216.2 to 253 V (Britain's ESQCR)"),
        (230, False, "EN50160", "207 to 253 V (EN 50160)"),
        (230, False, "ANSI", "228 to 252 V"),
        (220, True, None, "209 to 230.3 V"),
        (220, False, None, "216.2 to 230.3 V (the tighter of those for 230 and for 220 V)"),
        (127, True, None, "120.6 to 133 V"),
        (127, False, None, "120.6 to 126 V"),
    ],
)
def test_the_limits_are_the_named_or_the_tightest_that_fit(nominal_v, declared, standard, limits):
    notes = street_model(nominal_v, declared).headroom(standard=standard).attrs["notes"]
    assert limits in notes[0]


def test_a_split_phase_has_the_american_limits():
    assert "228 to 252 V (ANSI" in learned("split-phase")[1].headroom().attrs["notes"][0]


def test_gaps_in_voltages_without_reactive_power_leave_every_meter_an_answer():
    readings = pd.read_csv("data/sample/readings.csv", dtype={"meter_id": str})
    read = np.random.default_rng(0).random(len(readings)) > 0.05
    poor = readings.drop(columns="q_kvar").assign(voltage_v=readings["voltage_v"].where(read))
    full, found = (gridpipe.learn(r, "data/sample/meters.csv").headroom() for r in (readings, poor))
    assert found[["export_kw", "import_kw"]].notna().all(axis=None)
    assert found["export_kw"].min() == pytest.approx(full["export_kw"].min(), rel=0.3)


def test_a_source_that_the_readings_hardly_show_is_still_within_the_interval():
    readings, meters, *_ = three_phase_street(0)
    room = gridpipe.learn(readings[: 150 * (HOMES + 1)], meters).headroom()
    true = street_model().headroom(source_ohm=(SOURCE_OHM.real, SOURCE_OHM.imag))
    assert "as is usual for this load" in room.attrs["notes"][1]
    assert (room["import_low_kw"] < true["import_kw"]).all()


def street_records(rating_kva):
    homes = [f"home{n}" for n in range(1, HOMES + 1)]
    return pd.DataFrame(
        {
            "from_bus": ["mv", "busbar", *homes[:-1]],
            "to_bus": ["busbar", *homes],
            "meter_id": ["head", *homes],
            "kind": ["transformer", *["line"] * HOMES],
            "line_id": ["TX1", *[None] * HOMES],
            "rating_kva": [rating_kva, *[None] * HOMES],
        }
    )


@pytest.mark.parametrize("unmetered_kw", [None, 12])
def test_the_transformer_above_the_head_limits_the_room(unmetered_kw):
    readings, meters, power_va, _ = three_phase_street(0)
    flow_kva = power_va.sum(axis=(1, 2)) / 1e3 + (unmetered_kw or 0) * (1 + 0.25j)
    if unmetered_kw:
        readings = readings.copy()
        readings.loc[readings["meter_id"] == "head", "p_kw"] = flow_kva.real
    room = gridpipe.learn(readings, meters, records=street_records(32)).headroom(v_min=200)
    left_kw = np.quantile(np.sqrt(32**2 - flow_kva.imag**2) - flow_kva.real, 0.01)
    assert room["import_kw"].to_numpy() == pytest.approx(left_kw, abs=0.5)
    assert set(room["import_limited_by"]) == {"rating of TX1"}


def test_a_fuse_limits_its_own_meter_through_the_store(home):
    simulation = simulate("random-lv", wiring="single-phase", customers=5, samples=192, seed=1)
    simulation.meters.assign(fuse_a=40).to_csv("meters.csv", index=False)
    simulation.readings.to_csv("readings.csv", index=False)
    (home.folder / "gridpipe.toml").write_text("[fleet]\nlayers = 1\n")
    homes.cli("run", "readings.csv", "--meters", "meters.csv", "--feeder", "f")
    homes.cli("headroom", "f", "--standard", "EN50160", "--out", "room.csv")
    room = pd.read_csv("room.csv", dtype={"meter_id": str}).set_index("meter_id")
    flows = simulation.flows
    left_kw = np.sqrt((40 * flows["voltage_v"] / 1e3) ** 2 - flows["q_kvar"] ** 2) - flows["p_kw"]
    left_kw = left_kw.groupby(flows["meter_id"]).quantile(0.01, "lower")[room.index]
    assert room["import_kw"].to_numpy() == pytest.approx(left_kw, rel=0.05)
    assert set(room["import_limited_by"]) == {"its fuse"}


def test_predict_moves_a_meter_to_the_phase_that_its_loads_name():
    simulation, model = learned("four-wire")
    meters = model.meters.dropna(subset="phase").set_index("meter_id")
    far = meters["path_r_ohm"].idxmax()
    other = min({*"ABC"} - {meters["phase"][far]})
    loads = simulation.readings.query("timestamp == timestamp.max()").copy()
    loads.loc[loads["meter_id"] == far, ["p_kw", "phase"]] = 15, other
    moved = model.predict(loads)
    assert f"{far} on {other}" in " ".join(moved.attrs["notes"])

    channels = model.feeder.channels
    phase = np.where(channels.meter_id == far, other, channels.phase)
    rewired = replace(model, feeder=model.feeder.with_channels(phase=phase))
    unlabelled = loads.assign(phase=loads["phase"].mask(loads["meter_id"] == far, ""))
    as_moved, as_learned = (m.predict(unlabelled)["voltage_v"] for m in (rewired, model))
    assert moved["voltage_v"].to_numpy() == pytest.approx(as_moved, abs=0.02)
    assert (moved["voltage_v"] - as_learned).abs().max() > 1


def test_predict_counts_a_total_once_that_the_readings_repeat_on_each_phase():
    readings, meters, *_ = three_phase_street(0)
    long = readings.melt(["timestamp", "meter_id", "p_kw", "q_kvar"], None, "phase", "voltage_v")
    long["phase"] = long["phase"].str[2:]
    found = gridpipe.learn(long, meters).predict(long)["voltage_v"]
    assert found.to_numpy() == pytest.approx(
        street_model().predict(readings)["voltage_v"], abs=0.01
    )


@pytest.mark.parametrize(("nominal_v", "kv"), [(7621, 13.2), (220, 0.38)])
def test_an_export_keeps_the_voltage_level(nominal_v, kv):
    net = street_model(nominal_v, declared=True).to_pandapower()
    assert net.bus["vn_kv"].to_numpy() == pytest.approx(kv)
