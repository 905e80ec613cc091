"""The fast formulas against the plain computations that they stand for."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from gridpipe.cleaning import clean_readings
from gridpipe.likelihood.fitting.joint import joint_step
from gridpipe.likelihood.fitting.stepwise import Stepwise, non_negative
from gridpipe.likelihood.fitting.system import System
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import ROOT, Estimate, nest
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.observations import observe
from gridpipe.likelihood.model.phasing import CONNECTIONS, PhaseRecords, Phasing
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.search.candidates import conflicts, neighbouring_sets
from gridpipe.likelihood.search.local import improve
from gridpipe.likelihood.search.placement import place_channels
from gridpipe.likelihood.search.start import merge_clusters
from gridpipe.likelihood.search.turns import TURNS, turn_subtrees
from gridpipe.network.loads import later
from gridpipe.network.phases import PHASE_PAIRS
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.results import SharedResistance
from gridpipe.simulation import simulate

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
few = settings(max_examples=15, deadline=None)
METERS = 6


def binary_tree(rng, meters):
    feeds = list(np.eye(meters, dtype=bool))
    tops = list(feeds)
    while len(tops) > 1:
        joined = tops.pop(rng.integers(len(tops))) | tops.pop(rng.integers(len(tops)))
        tops.append(joined)
        feeds.append(joined)
    return np.array(feeds)


def as_set(feeds):
    return {row.tobytes() for row in feeds}


@cache
def six_meters():
    """Their number of phases is not given, and half of them have no reactive power."""
    readings = simulate("random", customers=METERS, samples=100, head=False).readings
    samples = clean_readings("six", readings)
    samples.q_var[:, :3] = np.nan
    prior = Prior.expecting(PhaseRecords.of(samples), 0.35, 4)
    return observe(samples, np.ones(100, dtype=bool)), prior


def random_estimate(rng, connections=(0, 1, 2, -1)):
    phase = rng.permutation([0, 1, 2, -1, *rng.choice(connections, 2)])
    phasing = Phasing(phase, str(rng.choice(["ABC", "ACB"])))
    estimate, feeds = Estimate.without_branches(six_meters()[0], phasing), binary_tree(rng, METERS)
    coordinates = rng.uniform(0, 0.3, (len(feeds), z.COORDINATES)) + np.eye(1, z.COORDINATES)
    coordinates[:, 4:] /= 10
    impedance = z.to_matrices(coordinates, estimate.loops(feeds))
    gain = np.tile(rng.uniform(0.99, 1.01, METERS), (2, 1))
    return replace(estimate, feeds=feeds, impedance=impedance, gain=gain)


def random_data(rng, truth, noise=1.0):
    """The moments of two terms, and a function from a response to its whitened drops."""
    loads, roots = rng.normal(size=(2, 40, 2 * METERS)), rng.normal(size=(2, METERS, METERS))
    drops = loads @ truth.T + noise * rng.normal(size=(2, 40, METERS))
    precision = roots @ roots.mT
    cross = (precision @ drops.mT @ loads).sum(axis=0)
    moments = Moments(loads.mT @ loads, precision, cross, 0 * truth, np.sum((drops @ roots) ** 2))
    return moments, lambda response: (loads @ response.T @ roots).ravel(), (drops @ roots).ravel()


@few
@given(generators)
def test_the_response_is_the_power_flows_derivative(rng):
    estimate = random_estimate(rng, CONNECTIONS)
    between = np.isin(estimate.phasing.phase, PHASE_PAIRS) & rng.choice([True, False], METERS)
    estimate = replace(estimate, observed=replace(estimate.observed, between_phases=between))
    estimate = estimate.with_branches(estimate.feeds[:-1], estimate.impedance[:-1])
    power = 1e-7 * (rng.normal(size=(4, METERS)) + 1j * rng.normal(size=(4, METERS)))
    voltage = solve_power_flow(estimate.network(), power * estimate.gain[0], 1.0).channel_v
    linear = np.hstack([power.real, power.imag]) @ estimate.response.T
    unloaded = np.where(estimate.network().between_phases, np.sqrt(3), 1)
    assert 1 - voltage / unloaded == pytest.approx(linear, abs=1e-10)


@few
@given(generators)
def test_the_sizes_normal_equations_are_those_of_the_full_design(rng):
    estimate = random_estimate(rng)
    moments, whitened, target = random_data(rng, estimate.response)
    effects = estimate.effects(estimate.feeds, estimate.impedance)
    design = np.array([whitened(effects.response(one)) for one in np.eye(len(effects))])
    assert moments.weigh(effects).normal(effects) == pytest.approx(design @ design.T)
    assert moments.weigh(effects).diagonal == pytest.approx((design**2).sum(axis=1))
    left = target - design.sum(axis=0)
    assert moments.at(estimate.response).score(effects) == pytest.approx(design @ left)
    assert moments.chi_square_at(estimate.response) == pytest.approx(left @ left)


@few
@given(generators)
def test_the_joint_normal_equations_are_those_of_the_full_design(rng):
    estimate = random_estimate(rng, CONNECTIONS)
    moments, whitened, target = random_data(rng, estimate.response)
    system = System(estimate, moments)

    def drops(step):
        return whitened(system.estimate_at(system.start + step).response)

    design = np.array([(drops(h) - drops(-h)) / 2e-5 for h in 1e-5 * np.eye(len(system.start))])
    assert system.normal == pytest.approx(design @ design.T, rel=1e-5, abs=1e-4)
    left = target - whitened(estimate.response)
    assert system.score(system.moments.cross) == pytest.approx(design @ left, rel=1e-5, abs=1e-4)
    other = estimate.effects(estimate.feeds[-3:], estimate.impedance[-3:])
    columns = np.array([whitened(other.response(one)) for one in np.eye(3)])
    assert system.normal_with(moments.weigh(other)) == pytest.approx(
        design @ columns.T, rel=1e-5, abs=1e-4
    )


@few
@given(generators)
def test_a_placements_cost_is_the_chi_square_with_the_meter_there(rng):
    estimate, prior = random_estimate(rng), six_meters()[1]
    moments, whitened, target = random_data(rng, estimate.response)
    placement, meter = place_channels(estimate, moments, prior), rng.integers(METERS)
    own = np.zeros((2, METERS, 2 * METERS))
    own[[0, 1], meter, [meter, METERS + meter]] = 1

    def cost(bus, connection):
        feeds, phase = estimate.feeds.copy(), estimate.phasing.phase.copy()
        feeds[:, meter], phase[meter] = placement.paths[bus] > 0, CONNECTIONS[connection]
        moved = replace(estimate, feeds=feeds, phasing=replace(estimate.phasing, phase=phase))
        design = np.column_stack([whitened(each) for each in own])
        chi_square = np.linalg.lstsq(design, target - whitened(moved.response))[1][0]
        return chi_square + prior.phase_cost(phase) - placement.cost[meter, bus, connection]

    constants = [cost(bus, rng.integers(-1, 3)) for bus in range(len(estimate.feeds) + 1)]
    assert np.ptp(constants) < 1e-6 * moments.chi_square


@few
@given(generators)
def test_a_turns_cost_is_the_chi_square_with_the_drops_from_outside_turned(rng):
    estimate, prior = random_estimate(rng), six_meters()[1]
    moments, whitened, target = random_data(rng, estimate.response)
    turning, phase = turn_subtrees(estimate, moments, prior), estimate.phasing.phase
    subtree, turn = rng.integers(len(turning.cost)), rng.integers(6)
    turned = turning.channels[subtree]
    inside = min((s for s in estimate.feeds if ((s & (phase >= 0)) == turned).all()), key=sum)
    moved = replace(estimate.phasing, phase=np.where(turned, TURNS[turn][phase], phase))
    changed = np.outer(turned, np.tile(~inside, 2))
    response = np.where(changed, replace(estimate, phasing=moved).response, estimate.response)
    before, after = (np.sum((target - whitened(r)) ** 2) for r in (estimate.response, response))
    same = [k for k, channels in enumerate(turning.channels) if (channels == turned).all()]
    assert np.abs(turning.cost[same, turn] - (after - before)).min() < 1e-6 * before


@few
@given(generators)
def test_the_search_and_the_joint_fit_lower_the_one_objective(rng):
    truth, prior = random_estimate(rng), six_meters()[1]
    moments = random_data(rng, truth.response, noise=0.1)[0]
    feeds = binary_tree(rng, METERS)
    start = truth.with_branches(feeds, prior.typical(truth, feeds))
    searched = improve(start, moments, prior)
    assert objective(searched, moments, prior) < objective(start, moments, prior)
    step = joint_step(searched, moments, prior)
    before, after = (objective(each, moments, step.prior) for each in (searched, step.estimate))
    assert before - after == pytest.approx(step.fall)
    assert step.fall > 0


@given(generators)
def test_toggling_branches_gives_the_refitted_least_squares(rng):
    design, target = rng.normal(size=(30, 6)), rng.normal(size=30)
    both = np.column_stack([design, target])
    steps = Stepwise(np.asfortranarray(both.T @ both), 0, np.zeros(6), np.zeros(6))
    for branch in [0, *rng.integers(1, 6, 9)]:
        steps.toggle(branch)
    sizes, error = np.linalg.lstsq(design[:, steps.active], target)[:2]
    assert steps.size[steps.active] == pytest.approx(sizes)
    assert steps.fall == pytest.approx(target @ target - error[0], abs=1e-6)


@given(generators, st.integers(2, 20))
def test_clustering_exact_shared_resistances_gives_the_tree(rng, meters):
    feeds = binary_tree(rng, meters)
    shared = (feeds.T * rng.uniform(0.1, 1, len(feeds))) @ feeds
    found = merge_clusters(SharedResistance((), shared, np.full(shared.shape, 1e-6)))
    assert as_set(found) == as_set(feeds)


@given(generators, st.integers(3, 12))
def test_a_dropped_branch_is_among_the_candidates(rng, meters):
    feeds = binary_tree(rng, meters)
    dropped = rng.integers(len(feeds))
    rest, flat = np.delete(feeds, dropped, axis=0), np.ones((meters, meters))
    candidates, _ = neighbouring_sets(rest, flat, flat, np.ones(len(feeds), dtype=bool))
    assert feeds[dropped].tobytes() in as_set(candidates)
    assert not as_set(candidates) & as_set(rest)
    assert not conflicts(rest, rest).any()
    parent = nest(rest)[0]
    assert (rest[parent != ROOT] <= rest[parent[parent != ROOT]]).all()


def test_lags_go_by_time_and_do_not_cross_an_outage():
    steps = np.array([0, 1, 2, 50, 51, 53])
    assert later(steps, steps, 1).tolist() == [1, 2, 2, 51, 51, 53]
    assert later(steps, steps, -2).tolist() == [0, 1, 0, 50, 51, 51]


@few
@given(generators)
def test_sizes_kept_from_being_negative_are_those_of_bounded_least_squares(rng):
    design = rng.normal(size=(12, 8)) + 2 * rng.normal(size=(12, 1))
    drops, bounded = rng.normal(size=12), np.arange(3, 8)
    covariance = np.linalg.inv(design.T @ design)
    lower = np.where(np.isin(np.arange(8), bounded), 0, -np.inf)
    expected = lsq_linear(design, drops, (lower, np.inf), method="bvls").x
    found = non_negative(covariance @ design.T @ drops, covariance, bounded)
    assert found == pytest.approx(expected, abs=1e-8)
