"""Feeders that are fitted a section at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe.findings import Check
from gridpipe.likelihood.diagnostics import check_sections
from gridpipe.likelihood.model.estimate import ROOT
from gridpipe.likelihood.reduction.equivalents import Reading, pooled, through_branch
from gridpipe.likelihood.reduction.sections import WHOLE_CHANNELS
from gridpipe.likelihood.reduction.walk import Walk
from gridpipe.network import Network
from gridpipe.network.phases import phase_impedance
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.simulation import simulate
from gridpipe_tests.likelihood.learning import learn, learn_and_score
from gridpipe_tests.simulation.scoring import Scoring, score_model

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
few = settings(max_examples=20, deadline=None)


@few
@given(generators, st.sampled_from([2, 5, 200]))
def test_the_sections_reach_every_meter_and_each_holds_all_the_load_below_it(rng, fan):
    meters, parent, tops = 300, {}, list(range(300))
    bus = meters
    while len(tops) > fan:
        parent |= {tops.pop(rng.integers(len(tops))): bus for _ in range(rng.integers(2, fan + 1))}
        tops.append(bus)
        bus += 1
    phases = {meter: 1 << int(rng.integers(3)) for meter in range(meters)}
    walk = Walk(parent | dict.fromkeys(tops, ROOT), dict.fromkeys(range(meters), 1), phases)

    def members(nodes):
        return sorted(n for node in nodes for n in walk.below(node) if walk.is_meter(n))

    seen = []
    for cut in walk.cuts(40):
        rests = [node for rest in cut.rests.values() for node in rest]
        assert members(cut.chosen + rests) == members([cut.top])
        assert len(cut.chosen) + len(cut.rests) < 100
        seen += filter(walk.is_meter, cut.chosen)
        walk.wait_for(node for node in cut.chosen if not walk.is_meter(node))
    assert sorted(seen) == list(range(meters))


@few
@given(generators)
def test_an_equivalent_reads_what_the_power_flow_has_at_its_bus(rng):
    impedance = phase_impedance(np.array(0.02 + 0.01j), np.array(0.08 + 0.03j))
    phases = rng.integers(-1, 3, 4)
    network = Network(
        ("a", "b"), np.array([0]), impedance, channel_bus=np.ones(4, int), channel_phase=phases
    )
    power_va = rng.uniform(0, 3e3, (20, 4)) * np.exp(0.3j)
    flow = solve_power_flow(network, power_va, 230.0)
    below = pooled(
        {p: Reading(flow.channel_v[:, c], power_va[:, c], 1, False)} for c, p in enumerate(phases)
    )
    above = through_branch(below, impedance, "ABC", np.full(20, 230.0))
    sent_va = flow.bus_voltages()[:, 0] * flow.bus_currents()[:, 0].conj()
    assert sum(each.power_va for each in above.values()) == pytest.approx(
        np.nansum(sent_va, 1), rel=1e-4
    )
    for each in above.values():
        assert each.voltage_v == pytest.approx(230, abs=0.005)


def test_a_meter_that_comes_and_goes_leaves_no_step_in_an_equivalent():
    true_v, no_load = 230 + np.sin(np.arange(50.0)), np.zeros(50, complex)
    late_v = np.where(np.arange(50) < 25, np.nan, 1.005 * true_v)
    both = pooled({0: Reading(voltage_v, no_load, 1, False)} for voltage_v in (true_v, late_v))
    assert both[0].voltage_v == pytest.approx(true_v)


@pytest.mark.parametrize(
    ("sections", "passed", "blocking"),
    [("...", True, False), ("..x", False, False), ("??x", False, False), (".xx", False, True)],
)
def test_a_large_feeder_fails_only_if_most_of_its_sections_do(sections, passed, blocking):
    checks = [Check("radiality", each == ".", each, blocking=each == "x") for each in sections]
    check = check_sections(checks, [f"ends {each}" for each in sections])
    assert (check.passed, check.blocking) == (passed, blocking)
    assert passed or blocking or "between ends x" in check.message


@pytest.mark.integration
def test_a_ring_in_a_large_feeder_is_pointed_out():
    simulation = simulate(
        "random-lv", customers=170, wiring="single-phase", ring=True, samples=1000, seed=1
    )
    model = learn(simulation)
    (check,) = (each for each in model.details.findings.checks if each.name == "radiality")
    assert not check.passed
    assert "closed tie" in check.message
    assert model.verdict in ("weak", "failed")


@pytest.mark.integration
def test_phases_that_most_records_deny_are_unsure_if_any_section_does_not_fit():
    scenario = {"wiring": "single-phase", "ring": True, "wrong_phases": 0.5}
    model = learn(simulate("random-lv", customers=170, samples=1000, seed=1, **scenario))
    assert model.meters["phase_confidence"].max() <= 0.5


@pytest.mark.integration
@pytest.mark.parametrize("seed", [3, 6])
def test_banks_do_not_put_a_large_feeders_laterals_on_one_phase(seed):
    circuit = {"customers": 200, "banks": 0.15, "secondary_v": 120, "wrong_phases": 0.15}
    simulation = simulate("north-american", samples=1000, seed=seed, **circuit)
    model = learn(simulation)
    sure = Scoring(model, simulation).phases.query("confidence >= 0.9")
    assert not model.problems
    assert len(sure) > 150
    assert sure["right"].mean() >= 0.99


def test_a_large_feeder_with_gaps_goes_through_its_sections_to_an_answer():
    simulation = simulate("random", customers=WHOLE_CHANNELS + 2, samples=500, seed=1)
    readings = simulation.readings
    model = learn(simulation, readings.sample(frac=0.99, random_state=0))
    score = score_model(model, simulation)
    assert not model.problems
    assert score.visible > 100
    assert min(score.recall, score.precision) > 0.95
    assert score.coverage > 0.85
    later = readings[readings["timestamp"] >= readings["timestamp"].unique()[-20]]
    both = model.predict(later).merge(later, on=["timestamp", "meter_id"])
    misses = (both["voltage_v_x"] - both["voltage_v_y"]).abs() / both["voltage_std_v"]
    assert np.mean(misses < 1.96) > 0.9


@pytest.mark.integration
@pytest.mark.parametrize(
    ("network", "wiring", "head"),
    [
        ("random", "single-phase", True),
        ("random", "single-phase", False),
        ("north-american", "balanced", True),
    ],
)
def test_a_large_feeder_of_single_phase_meters_is_found(network, wiring, head):
    model, score = learn_and_score(network, customers=220, wiring=wiring, head=head, seed=2)
    assert not model.problems
    assert score.phase_accuracy > 0.99
    assert min(score.recall, score.precision) > 0.95
    assert score.path_r_error < 0.03
