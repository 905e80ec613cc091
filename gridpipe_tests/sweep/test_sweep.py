"""The sweep as the likelihood method uses it: true trees, and first estimates that are off."""

from dataclasses import replace
from functools import cache

import cvxpy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe.errors import FeederError
from gridpipe.findings import Findings
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches, Channels, Supply
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.options import LearnOptions
from gridpipe.results import MeterSamples
from gridpipe.simulation import simulate
from gridpipe.sweep.buses import pool_voltages
from gridpipe.sweep.layers import check_relaxations, fit_layers, sweep_layers
from gridpipe_tests.sweep.feeders import impedances, library_of, only_channels, seeds
from gridpipe_tests.true_model import sample_channels, true_feeder, true_samples

OHMS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
DEFAULT = LearnOptions()


@cache
def case(**choices):
    defaults = {"customers": 15, "samples": 200, "meters": "exact"}
    simulation = simulate("random", **(defaults | choices))
    return true_samples(simulation), true_feeder(simulation), library_of(simulation)


def fit_layer(samples, feeder, layer, *rest):
    return next(fit_layers(samples, feeder, range(layer, layer + 1), *rest))


def perturbed(feeder, spread=0.3, *, where=True):
    factor = np.exp(np.random.default_rng(0).normal(0, spread, (len(feeder.branches), 4)))
    factor[~np.broadcast_to(where, len(factor))] = 1
    z_ohm = np.c_[feeder.branches.z1_ohm, feeder.branches.z0_ohm]
    z1_ohm, z0_ohm = (z_ohm.view(float) * factor).view(complex).T
    return feeder.with_branches(z1_ohm=z1_ohm, z0_ohm=z0_ohm)


def sweep(samples, feeder, library=(), **options):
    return sweep_layers(samples, feeder, library, LearnOptions(**options))[0]


def errors(swept, feeder):
    return np.abs(impedances(swept) / feeder.branches.z1_ohm - 1)


def junctions(feeder):
    return set(feeder.branches.from_bus) - set(feeder.channels.bus)


@pytest.mark.parametrize("loss", ["ls", "lad"])
@pytest.mark.parametrize(
    ("solver", "head", "with_library"),
    [("direct", True, True), ("direct", False, False), ("conic", True, False)],
)
def test_exact_readings_give_exact_impedances_under_junctions(solver, head, with_library, loss):
    samples, feeder, library = case(head=head)
    assert junctions(feeder)

    swept = sweep(samples, perturbed(feeder), library * with_library, loss=loss, solver=solver)

    assert errors(swept, feeder).max() < 1e-7
    assert swept[["r0_ohm", "x0_ohm"]].isna().all(axis=None)
    if with_library:
        assert list(swept["conductor"]) == list(feeder.branches.conductor)
    if solver == "conic":
        assert swept["relative_gap" if loss == "ls" else "eigenvalue_ratio"].max() < 1e-4


def test_voltage_gains_are_absorbed_and_power_gains_applied():
    samples, feeder, _ = case()
    voltage_gain, power_gain = np.random.default_rng(0).normal(1, [[0.002], [0.05]], (2, 16))
    samples = replace(
        samples,
        voltage_v=samples.voltage_v * voltage_gain,
        p_w=samples.p_w / power_gain,
        q_var=samples.q_var / power_gain,
    )
    start = perturbed(feeder).with_channels(power_gain=power_gain)

    assert errors(sweep(samples, start), feeder).max() < 0.02


def test_noisy_readings_improve_on_the_first_estimates():
    samples, feeder, _ = case(meters="typical", samples=2000)
    start = perturbed(feeder)

    swept = sweep(samples, start)

    first, fitted = (
        np.median(np.abs(r_ohm / feeder.branches.z1_ohm.real - 1))
        for r_ohm in (start.branches.z1_ohm.real, swept["r_ohm"])
    )
    assert fitted < 0.05 < 0.1 < first
    assert swept["residual_v"].between(0.01, 0.1).all()


def test_least_deviations_resist_spikes_under_junctions_too():
    samples, feeder, _ = case()
    spikes = 3.0 * (np.random.default_rng(0).random(samples.voltage_v.shape) < 0.02)
    samples = replace(samples, voltage_v=samples.voltage_v + spikes)

    ls, lad = (errors(sweep(samples, perturbed(feeder), loss=k), feeder) for k in ("ls", "lad"))

    assert lad.max() < 0.01 < 0.1 < np.median(ls)


def test_shared_buses_voltage_gaps_and_partial_channels():
    """Each meter becomes two: one has its power, and one its voltage."""
    samples, feeder, _ = case()
    twice = np.repeat(np.arange(16), 2)
    role = np.tile(["power", "voltage"], 16)
    samples = only_channels(samples, twice)
    gaps = np.random.default_rng(0).random(samples.voltage_v.shape) < 0.1
    samples = replace(
        samples,
        voltage_v=np.where(gaps | (role == "power"), np.nan, samples.voltage_v),
        p_w=np.where(role == "voltage", np.nan, samples.p_w),
        q_var=np.where(role == "voltage", np.nan, samples.q_var),
    )

    swept = sweep(samples, replace(perturbed(feeder), channels=feeder.channels[twice]))

    assert errors(swept, feeder).max() < 1e-3


def test_gaps_in_power_are_filled():
    samples, feeder, _ = case(samples=1000)
    gaps = np.random.default_rng(0).random(samples.p_w.shape) < 0.02
    voltage_v, p_w, q_var = np.where(gaps, np.nan, [samples.voltage_v, samples.p_w, samples.q_var])

    swept = sweep(replace(samples, voltage_v=voltage_v, p_w=p_w, q_var=q_var), perturbed(feeder))

    assert np.median(errors(swept, feeder)) < 0.02


def test_pooled_meters_do_not_jump_where_one_is_missing():
    voltage_v = np.array([230.0, 232, 229, 231])
    readings = np.array([[1, 1, 1, np.nan], [np.nan, 1.01, 1.01, 1.01]]) * voltage_v

    assert pool_voltages(readings) == pytest.approx(voltage_v)


def test_without_reactive_power_only_the_size_is_fitted():
    samples, feeder, library = case(reactive=False)
    start = feeder.with_branches(z1_ohm=1.4 * feeder.branches.z1_ohm)

    swept = sweep(samples, start, library)

    assert np.angle(impedances(swept)) == pytest.approx(np.angle(feeder.branches.z1_ohm))
    assert np.median(errors(swept, feeder)) < 0.05
    assert swept["solver_status"].str.startswith("ratio_kept").all()
    assert swept["conductor"].isna().all()


def test_reactive_power_on_one_meter_is_not_measured_on_other_branches():
    samples, feeder, _ = case()
    leaf = feeder.branches.to_bus[-1]
    at_leaf = feeder.channels.bus == leaf
    samples = replace(samples, q_var=np.where(at_leaf, samples.q_var, np.nan))
    # Exports have an assumed reactive power of 0, so it does not just follow the active power.
    samples.p_w[:, ~at_leaf] -= np.nanmedian(samples.p_w)

    swept = sweep(samples, feeder)

    assert np.angle(impedances(swept))[:-1] == pytest.approx(np.angle(feeder.branches.z1_ohm)[:-1])


@pytest.mark.parametrize("blank", [("voltage_v",), ("p_w", "q_var")])
def test_a_branch_that_the_readings_cannot_show_keeps_its_estimate(blank):
    samples, feeder, _ = case()
    leaf = feeder.branches.to_bus[-1]
    at_leaf = feeder.channels.bus == leaf
    samples = replace(samples, **{k: np.where(at_leaf, np.nan, getattr(samples, k)) for k in blank})
    start = perturbed(feeder)

    last = sweep(samples, start).iloc[-1]

    assert last["solver_status"] == "estimate_kept"
    assert complex(*last[OHMS[:2]]) == start.branches.z1_ohm[-1]


def test_a_failing_conic_solver_keeps_the_estimates_or_fails_the_feeder(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    samples, feeder, _ = case(every_bus=True)

    swept = sweep(samples, feeder, solver="conic")

    assert set(swept["solver_status"]) == {"estimate_kept, solver_error"}
    check = check_relaxations(swept)
    assert not check.passed and "solver failed" in check.message
    assert errors(swept, feeder).max() < 1e-12
    with pytest.raises(FeederError, match="--solver direct"):
        sweep(samples, feeder, method="laplacian", solver="conic")


def own_ohm(branches):
    return (2 * impedances(branches) + branches["r0_ohm"] + 1j * branches["x0_ohm"]).to_numpy() / 3


@pytest.mark.parametrize(
    ("wiring", "options"),
    [
        ("single-phase", {}),
        ("single-phase", {"loss": "lad"}),
        ("mixed", {}),
        ("mixed", {"solver": "conic"}),
    ],
)
def test_unbalanced_feeders_give_own_and_zero_sequence_impedances(wiring, options):
    samples, feeder, _ = case(wiring=wiring, customers=24)
    shown = (sweep(samples, feeder)["solver_status"] != "estimate_kept").to_numpy()
    truth = feeder.branches

    swept = sweep(samples, perturbed(feeder, where=shown), **options)

    assert shown.mean() > 0.5
    assert np.median(np.abs(own_ohm(swept) / truth.as_loops(True).z1_ohm - 1)[shown]) < 0.02
    trunk = shown & (feeder.network.layers <= 2)
    assert np.median((swept["r0_ohm"] / truth.z0_ohm.real - 1).abs()[trunk]) < 0.03


def test_phases_follow_the_rotation():
    samples, feeder, _ = case(wiring="single-phase", customers=24)
    renamed = feeder.channels.assign(
        phase=pd.Series(feeder.channels.phase).replace({"B": "C", "C": "B"})
    )

    swept = sweep(samples, replace(feeder, channels=renamed, rotation="ACB"))

    pd.testing.assert_frame_equal(swept, sweep(samples, feeder))


def test_a_branch_on_one_phase_is_split_by_the_assumed_ratio():
    samples, feeder, _ = case(wiring="single-phase-transformer", customers=6)

    swept = sweep(samples, perturbed(feeder))

    assert own_ohm(swept) == pytest.approx(feeder.branches.as_loops(True).z1_ohm, rel=1e-8)
    assert list(swept["r0_ohm"]) == pytest.approx(list(4 * swept["r_ohm"]))


def test_a_layer_takes_its_flows_from_below_and_passes_on_the_junctions_voltage():
    simulation = simulate("random", customers=15, samples=200, meters="exact", every_bus=True)
    samples, feeder = true_samples(simulation), true_feeder(simulation)
    layer_of = pd.Series(feeder.network.layers, feeder.branches.to_bus)
    fork = pd.Series(feeder.branches.from_bus[layer_of > 1]).value_counts().idxmax()
    at_fork = feeder.channels.bus == fork
    blind = replace(samples, voltage_v=np.where(at_fork, np.nan, samples.voltage_v))
    below = None
    for layer in range(layer_of.max(), layer_of[fork], -1):
        below = fit_layer(blind, feeder, layer, below, (), DEFAULT)
    flows = {at: f._replace(power_va=f.power_va + f.power_va.real) for at, f in below.flows.items()}
    doubled = replace(below, flows=flows)

    right, wrong = (
        fit_layer(blind, feeder, layer_of[fork], given, (), DEFAULT).branches.set_index("to_bus")
        for given in (below, doubled)
    )

    passed_v = below.flows[fork, ""].voltage_v
    assert passed_v == pytest.approx(samples.voltage_v[:, at_fork][:, 0], rel=1e-10)
    assert wrong["r_ohm"][fork] < 0.8 * right["r_ohm"][fork]


def test_an_absent_layer_is_empty_and_typed():
    samples, feeder, _ = case()

    absent, present = (fit_layer(samples, feeder, k, None, (), DEFAULT) for k in (99, 1))

    assert absent.branches.empty and not absent.flows
    assert absent.branches.dtypes.equals(present.branches.dtypes)


def test_a_feeder_150_layers_deep():
    samples, feeder, _ = case(customers=150, depth=150, every_bus=True, samples=50)

    swept = sweep(samples, perturbed(feeder))

    assert swept["layer"].max() == 150
    assert errors(swept, feeder).max() < 1e-6


@settings(max_examples=40)
@given(
    seeds,
    st.sampled_from(["balanced", "mixed"]),
    st.sampled_from(["ls", "lad"]),
    st.sampled_from([0, 0.5, 0.98]),
    st.sampled_from(["shuffled", "constant", "idle", "no estimates"]),
)
@pytest.mark.filterwarnings("error")
def test_senseless_readings_still_give_finite_impedances(seed, wiring, loss, missing, fault):
    samples, feeder, library = case(wiring=wiring, customers=6, meters="coarse")
    rng = np.random.default_rng(seed)
    voltage_v, p_w, q_var = samples.voltage_v, samples.p_w, samples.q_var
    if fault == "shuffled":
        voltage_v = rng.permuted(voltage_v, axis=0)
    elif fault == "no estimates":
        feeder = feeder.with_branches(z1_ohm=0, z0_ohm=0)
    else:
        p_w, q_var = (0 * power + (fault == "constant") * power[0] for power in (p_w, q_var))
    gaps = rng.random(voltage_v.shape) < missing
    samples = replace(samples, voltage_v=np.where(gaps, np.nan, voltage_v), p_w=p_w, q_var=q_var)

    swept = sweep(samples, feeder, library * (seed % 2), loss=loss)

    ohms = swept[OHMS if wiring == "mixed" else OHMS[:2]].to_numpy()
    assert (np.isfinite(ohms) & (ohms >= 0)).all()


def five_branches(from_bus, to_bus, bus, phase, rotation="ABC", clock=0):
    """A feeder under random loads, its samples, and its power flow."""
    z_ohm = np.array([0.02, 0.05, 0.08, 0.06, 0.04]) * (1 + 0.5j)
    branches = Branches.of(
        from_bus=from_bus, to_bus=to_bus, base_v=230, z1_ohm=z_ohm, z0_ohm=4 * z_ohm, clock=clock
    )
    channels = Channels.of(meter_id=bus, bus=bus, phase=phase)
    feeder = Feeder("f", "head", 230, Supply(230), branches, channels, rotation)
    rng, shape = np.random.default_rng(0), (200, len(bus))
    power_va = rng.uniform(0, 3e3, shape) + 1j * rng.uniform(0, 1e3, shape)
    power_va[:, :3] = 0
    flow = solve_power_flow(feeder.network, power_va, 230)
    times = pd.date_range("2026-01-05", periods=200, freq="h", tz="UTC")
    table = sample_channels(channels.frame(), flow.channel_v)
    series = flow.channel_v, power_va.real, power_va.imag
    return feeder, MeterSamples("f", times, table, *series, (), pd.DataFrame(), Findings()), flow


@pytest.mark.parametrize("rotation", ["ABC", "ACB"])
def test_meters_between_phases_behind_a_regulator(rotation):
    bus, phase = ["head"] * 3 + [*"abcd"], [*"ABC", "CA", "CA", "A", "B"]
    feeder, samples, _ = five_branches(["head", *"JJJJ"], [*"Jabcd"], bus, phase, rotation)
    ratio = 1 + 0.00625 * np.random.default_rng(1).integers(-2, 3, 200)
    samples.voltage_v[:, 3:] *= ratio[:, None]
    steps = pd.DataFrame({"timestamp": samples.times, "to_bus": "J", "ratio": ratio})
    feeder = replace(feeder, taps=pd.concat([steps.assign(phase=phase) for phase in "ABC"]))

    swept = sweep(samples, perturbed(feeder, where=np.isin(feeder.branches.to_bus, ["a", "b"])))

    assert errors(swept, feeder).max() < 0.02


@pytest.mark.parametrize("clock", [1, 11])
def test_the_sweep_passes_through_a_delta_wye_bank(clock):
    bus, phase = np.repeat(["head", *"aabc"], 3), [*"ABC"] * 5
    phase[3:6] = ["AB", "BC", "CA"]  # which the bank's voltages are held against
    ends = ["head", *"JJTT"], [*"JTabc"]
    feeder, samples, flow = five_branches(*ends, bus, phase, clock=[0, clock, 0, 0, 0])

    swept = sweep(samples, perturbed(feeder))

    assert errors(swept, feeder).max() < 0.03
    peak_a = np.abs(flow.bus_currents()[:, 1:]).max(axis=(0, 2))
    assert swept["peak_a"].to_numpy() == pytest.approx(peak_a, rel=0.01)
