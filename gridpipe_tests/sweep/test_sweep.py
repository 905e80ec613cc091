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
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.options import LearnOptions
from gridpipe.results import MeterSamples, Topology
from gridpipe.simulation import simulate
from gridpipe.stages import layer_branches
from gridpipe.sweep.buses import pool_voltages
from gridpipe.sweep.exactness import check_relaxations
from gridpipe.sweep.layers import fit_all_layers, fit_layers
from gridpipe_tests.sweep.feeders import impedances, library_of, only_channels, seeds
from gridpipe_tests.true_model import true_samples, true_topology

OHMS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
DEFAULT = LearnOptions()


@cache
def case(**choices):
    defaults = {"customers": 15, "samples": 200, "meters": "exact"}
    simulation = simulate("random", **(defaults | choices))
    return true_samples(simulation), true_topology(simulation), library_of(simulation)


def fit_layer(samples, topology, layer, *rest):
    return next(fit_layers(samples, topology, range(layer, layer + 1), *rest))


def perturbed(topology, spread=0.3, *, where=True):
    factor = np.exp(np.random.default_rng(0).normal(0, spread, (len(topology.branches), 4)))
    factor[~np.broadcast_to(where, len(factor))] = 1
    return replace(topology, branches=topology.branches.assign(**topology.branches[OHMS] * factor))


def sweep(samples, topology, library=(), **options):
    return fit_all_layers(samples, topology, library, LearnOptions(**options))


def errors(swept, topology):
    return np.abs(impedances(swept) / impedances(topology.branches) - 1)


def junctions(topology):
    return set(topology.branches["from_bus"]) - set(topology.channels["bus"])


@pytest.mark.parametrize("loss", ["ls", "lad"])
@pytest.mark.parametrize(
    ("solver", "head", "with_library"),
    [("direct", True, True), ("direct", False, False), ("conic", True, False)],
)
def test_exact_readings_give_exact_impedances_under_junctions(solver, head, with_library, loss):
    samples, topology, library = case(head=head)
    assert junctions(topology)

    swept = sweep(samples, perturbed(topology), library * with_library, loss=loss, solver=solver)

    assert errors(swept, topology).max() < 1e-7
    assert swept[["r0_ohm", "x0_ohm"]].isna().all(axis=None)
    if with_library:
        assert list(swept["conductor"]) == list(topology.branches["conductor"])
    if solver == "conic":
        assert swept["relative_gap" if loss == "ls" else "eigenvalue_ratio"].max() < 1e-4


def test_voltage_gains_are_absorbed_and_power_gains_applied():
    samples, topology, _ = case()
    voltage_gain, power_gain = np.random.default_rng(0).normal(1, [[0.002], [0.05]], (2, 16))
    samples = replace(
        samples,
        voltage_v=samples.voltage_v * voltage_gain,
        p_w=samples.p_w / power_gain,
        q_var=samples.q_var / power_gain,
    )
    start = replace(perturbed(topology), channels=topology.channels.assign(power_gain=power_gain))

    assert errors(sweep(samples, start), topology).max() < 0.02


def test_noisy_readings_improve_on_the_first_estimates():
    samples, topology, _ = case(meters="typical", samples=2000)
    start = perturbed(topology)

    swept = sweep(samples, start)

    first, fitted = (
        (table["r_ohm"] / topology.branches["r_ohm"] - 1).abs() for table in (start.branches, swept)
    )
    assert fitted.median() < 0.05 < 0.1 < first.median()
    assert swept["residual_v"].between(0.01, 0.1).all()


def test_least_deviations_resist_spikes_under_junctions_too():
    samples, topology, _ = case()
    spikes = 3.0 * (np.random.default_rng(0).random(samples.voltage_v.shape) < 0.02)
    samples = replace(samples, voltage_v=samples.voltage_v + spikes)

    ls, lad = (errors(sweep(samples, perturbed(topology), loss=k), topology) for k in ("ls", "lad"))

    assert lad.max() < 0.01 < 0.1 < np.median(ls)


def test_shared_buses_voltage_gaps_and_partial_channels():
    """Each meter becomes three: one has its power, one its voltage, and one is not placed."""
    samples, topology, _ = case()
    thrice = np.repeat(np.arange(16), 3)
    role = np.tile(["power", "voltage", "stray"], 16)
    samples = only_channels(samples, thrice)
    gaps = np.random.default_rng(0).random(samples.voltage_v.shape) < 0.1
    samples = replace(
        samples,
        voltage_v=np.where(gaps | (role == "power"), np.nan, samples.voltage_v + (role == "stray")),
        p_w=np.where(role == "voltage", np.nan, samples.p_w),
        q_var=np.where(role == "voltage", np.nan, samples.q_var),
    )
    channels = topology.channels.iloc[thrice].reset_index(drop=True)
    channels["bus"] = channels["bus"].mask(role == "stray", "")

    swept = sweep(samples, replace(perturbed(topology), channels=channels))

    assert errors(swept, topology).max() < 1e-3


def test_gaps_in_power_are_filled():
    samples, topology, _ = case(samples=1000)
    gaps = np.random.default_rng(0).random(samples.p_w.shape) < 0.02
    voltage_v, p_w, q_var = np.where(gaps, np.nan, [samples.voltage_v, samples.p_w, samples.q_var])

    swept = sweep(replace(samples, voltage_v=voltage_v, p_w=p_w, q_var=q_var), perturbed(topology))

    assert np.median(errors(swept, topology)) < 0.02


def test_pooled_meters_do_not_jump_where_one_is_missing():
    voltage_v = np.array([230.0, 232, 229, 231])
    readings = np.array([[1, 1, 1, np.nan], [np.nan, 1.01, 1.01, 1.01]]) * voltage_v

    assert pool_voltages(readings) == pytest.approx(voltage_v)


def test_without_reactive_power_only_the_size_is_fitted():
    samples, topology, library = case(reactive=False)
    start = replace(topology, branches=topology.branches.assign(**topology.branches[OHMS] * 1.4))

    swept = sweep(samples, start, library)

    assert np.angle(impedances(swept)) == pytest.approx(np.angle(impedances(topology.branches)))
    assert np.median(errors(swept, topology)) < 0.05
    assert swept["solver_status"].str.startswith("ratio_kept").all()
    assert swept["conductor"].isna().all()


def test_reactive_power_on_one_meter_is_not_measured_on_other_branches():
    samples, topology, _ = case()
    leaf = topology.branches["to_bus"].iloc[-1]
    at_leaf = (topology.channels["bus"] == leaf).to_numpy()
    samples = replace(samples, q_var=np.where(at_leaf, samples.q_var, np.nan))
    # Exports have an assumed reactive power of 0, so it does not just follow the active power.
    samples.p_w[:, ~at_leaf] -= np.nanmedian(samples.p_w)

    swept = sweep(samples, topology)

    assert np.angle(impedances(swept))[:-1] == pytest.approx(
        np.angle(impedances(topology.branches))[:-1]
    )


@pytest.mark.parametrize("blank", [("voltage_v",), ("p_w", "q_var")])
def test_a_branch_that_the_readings_cannot_show_keeps_its_estimate(blank):
    samples, topology, _ = case()
    leaf = topology.branches["to_bus"].iloc[-1]
    at_leaf = (topology.channels["bus"] == leaf).to_numpy()
    samples = replace(samples, **{k: np.where(at_leaf, np.nan, getattr(samples, k)) for k in blank})
    start = perturbed(topology)

    last = sweep(samples, start).iloc[-1]

    assert last["solver_status"] == "estimate_kept"
    assert list(last[OHMS[:2]]) == list(start.branches[OHMS[:2]].iloc[-1])


def test_a_failing_conic_solver_keeps_the_estimates_or_fails_the_feeder(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    samples, topology, _ = case(every_bus=True)

    swept = sweep(samples, topology, solver="conic")

    assert set(swept["solver_status"]) == {"estimate_kept, solver_error"}
    check = check_relaxations(swept)
    assert not check.passed and "solver failed" in check.message
    assert errors(swept, topology).max() < 1e-12
    with pytest.raises(FeederError, match="--solver direct"):
        sweep(samples, topology, method="laplacian", solver="conic")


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
    samples, topology, _ = case(wiring=wiring, customers=24)
    shown = (sweep(samples, topology)["solver_status"] != "estimate_kept").to_numpy()
    truth = topology.branches

    swept = sweep(samples, perturbed(topology, where=shown), **options)

    assert shown.mean() > 0.5
    assert np.median(np.abs(own_ohm(swept) / own_ohm(truth) - 1)[shown]) < 0.02
    trunk = shown & (truth["layer"] <= 2)
    assert np.median((swept["r0_ohm"] / truth["r0_ohm"] - 1).abs()[trunk]) < 0.03


def test_phases_follow_the_rotation():
    samples, topology, _ = case(wiring="single-phase", customers=24)
    renamed = topology.channels.assign(
        phase=topology.channels["phase"].replace({"B": "C", "C": "B"})
    )

    swept = sweep(samples, replace(topology, channels=renamed, rotation="ACB"))

    pd.testing.assert_frame_equal(swept, sweep(samples, topology))


def test_a_branch_on_one_phase_is_split_by_the_assumed_ratio():
    samples, topology, _ = case(wiring="single-phase-transformer", customers=6)

    swept = sweep(samples, perturbed(topology))

    assert own_ohm(swept) == pytest.approx(own_ohm(topology.branches), rel=1e-8)
    assert list(swept["r0_ohm"]) == pytest.approx(list(4 * swept["r_ohm"]))


def test_a_layer_takes_its_flows_from_below_and_passes_on_the_junctions_voltage():
    simulation = simulate("random", customers=15, samples=200, meters="exact", every_bus=True)
    samples, topology = true_samples(simulation), true_topology(simulation)
    layer_of = topology.branches.set_index("to_bus")["layer"]
    fork = topology.branches.query("layer > 1")["from_bus"].value_counts().idxmax()
    at_fork = (topology.channels["bus"] == fork).to_numpy()
    blind = replace(samples, voltage_v=np.where(at_fork, np.nan, samples.voltage_v))
    below = None
    for layer in range(layer_of.max(), layer_of[fork], -1):
        below = fit_layer(blind, topology, layer, below, (), DEFAULT)
    doubled = replace(below, flows=below.flows.assign(p_w=2 * below.flows["p_w"]))

    right, wrong = (
        fit_layer(blind, topology, layer_of[fork], given, (), DEFAULT).branches.set_index("to_bus")
        for given in (below, doubled)
    )

    passed_v = below.flows.set_index("bus")["voltage_v"][fork]
    assert passed_v == pytest.approx(samples.voltage_v[:, at_fork][:, 0], rel=1e-10)
    assert wrong["r_ohm"][fork] < 0.8 * right["r_ohm"][fork]


def test_an_absent_layer_is_empty_and_typed():
    samples, topology, _ = case()

    absent, present = (fit_layer(samples, topology, k, None, (), DEFAULT) for k in (99, 1))

    assert absent.branches.empty and absent.flows.empty
    assert absent.branches.dtypes.equals(present.branches.dtypes)
    assert absent.flows.dtypes.equals(present.flows.dtypes)


def test_a_feeder_150_layers_deep():
    samples, topology, _ = case(customers=150, depth=150, every_bus=True, samples=50)

    swept = sweep(samples, perturbed(topology))

    assert swept["layer"].max() == 150
    assert errors(swept, topology).max() < 1e-6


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
    samples, topology, library = case(wiring=wiring, customers=6, meters="coarse")
    rng = np.random.default_rng(seed)
    voltage_v, p_w, q_var = samples.voltage_v, samples.p_w, samples.q_var
    if fault == "shuffled":
        voltage_v = rng.permuted(voltage_v, axis=0)
    elif fault == "no estimates":
        topology = replace(topology, branches=topology.branches.assign(**dict.fromkeys(OHMS, 0.0)))
    else:
        p_w, q_var = (0 * power + (fault == "constant") * power[0] for power in (p_w, q_var))
    gaps = rng.random(voltage_v.shape) < missing
    samples = replace(samples, voltage_v=np.where(gaps, np.nan, voltage_v), p_w=p_w, q_var=q_var)

    swept = sweep(samples, topology, library * (seed % 2), loss=loss)

    ohms = swept[OHMS if wiring == "mixed" else OHMS[:2]].to_numpy()
    assert (np.isfinite(ohms) & (ohms >= 0)).all()


@pytest.mark.parametrize("rotation", ["ABC", "ACB"])
def test_meters_between_phases_behind_a_regulator(rotation):
    branches = pd.DataFrame(
        {"from_bus": ["head", "J", "J", "J", "J"], "to_bus": ["J", "a", "b", "c", "d"]}
    ).assign(r_ohm=[0.02, 0.05, 0.08, 0.06, 0.04], confidence=1.0)
    branches = branches.assign(x_ohm=branches.r_ohm / 2).eval(
        "r0_ohm = 4 * r_ohm\nx0_ohm = 4 * x_ohm"
    )
    channels = pd.DataFrame(
        {
            "bus": ["head"] * 3 + [*"abcd"],
            "phase": [*"ABC", "CA", "CA", "A", "B"],
            "power_gain": 1.0,
        }
    )
    topology = layer_branches(Topology("head", branches, channels, rotation, Findings()))
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2026-01-05", periods=200, freq="h", tz="UTC"),
    )
    power_va = rng.uniform(0, 3e3, (200, 7)) + 1j * rng.uniform(0, 1e3, (200, 7))
    power_va[:, :3] = 0
    voltage_v = solve_power_flow(topology.network(), power_va, 230).channel_v
    ratio = 1 + 0.00625 * rng.integers(-2, 3, 200)
    voltage_v[:, 3:] *= ratio[:, None]
    steps = pd.DataFrame({"timestamp": times, "to_bus": "J", "ratio": ratio})
    topology = replace(topology, taps=pd.concat([steps.assign(phase=phase) for phase in "ABC"]))
    samples = MeterSamples(
        "f",
        times,
        channels,
        voltage_v,
        power_va.real,
        power_va.imag,
        (),
        pd.DataFrame(),
        Findings(),
    )

    swept = sweep(samples, perturbed(topology, where=topology.branches.to_bus.isin(["a", "b"])))

    assert errors(swept, topology).max() < 0.02


@pytest.mark.parametrize("clock", [1, 11])
def test_the_sweep_passes_through_a_delta_wye_bank(clock):
    branches = pd.DataFrame(
        {"from_bus": ["head", "J", "J", "T", "T"], "to_bus": ["J", "T", "a", "b", "c"]}
    ).assign(r_ohm=[0.02, 0.05, 0.08, 0.06, 0.04], confidence=1.0, clock=[0, clock, 0, 0, 0])
    branches = branches.eval("x_ohm = r_ohm / 2").eval("r0_ohm = 4 * r_ohm\nx0_ohm = 4 * x_ohm")
    channels = pd.DataFrame({"bus": np.repeat(["head", *"aabc"], 3), "phase": [*"ABC"] * 5})
    channels.loc[3:5, "phase"] = ["AB", "BC", "CA"]  # which the bank's voltages are held against
    topology = Topology("head", branches, channels.assign(power_gain=1.0), "ABC", Findings())
    topology, rng = layer_branches(topology), np.random.default_rng(0)
    power_va = rng.uniform(0, 3e3, (200, 15)) + 1j * rng.uniform(0, 1e3, (200, 15))
    power_va[:, :3] = 0
    flow = solve_power_flow(topology.network(), power_va, 230)
    times = pd.date_range("2026-01-05", periods=200, freq="h", tz="UTC")
    series = flow.channel_v, power_va.real, power_va.imag
    samples = MeterSamples("f", times, channels, *series, (), pd.DataFrame(), Findings())

    swept = sweep(samples, perturbed(topology))

    assert errors(swept, topology).max() < 0.03
    peak_a = np.abs(flow.bus_currents()[:, 1:]).max(axis=(0, 2))
    assert swept["peak_a"].to_numpy() == pytest.approx(peak_a, rel=0.01)
