"""Service transformers whose meters hold each other's phases, and delta-wye banks."""

from functools import cache

import numpy as np
import pytest

from gridpipe.cleaning import clean_readings
from gridpipe.likelihood.as_feeder import to_estimate
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.observations import observe
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.reduction.banks import named_by_records, with_streets_regrown
from gridpipe.likelihood.reduction.joining import join_neighbours
from gridpipe.likelihood.search.cables import freed_totals
from gridpipe.likelihood.search.relabel import reordered
from gridpipe.likelihood.search.start import estimate_shared
from gridpipe.readings import ReadOptions, read_meters
from gridpipe.simulation import simulate
from gridpipe_tests.likelihood.learning import flagged, learn, learn_and_score
from gridpipe_tests.simulation.scoring import score_model


@cache
def circuit():
    choices = {"banks": 0.4, "secondary_v": 120, "seed": 3}
    return simulate("north-american", customers=30, samples=1344, **choices)


def true_clocks(simulation, clock):
    """Of the transformers that have a meter on single phases. Totals do not show a winding."""
    terminals = simulation.feeder.terminals.query("metered and not is_head")
    showing = terminals.query("phases == 1 or channel != ''")["transformer_id"].unique()
    winding = simulation.feeder.branches.set_index("to_bus")["winding"][showing]
    return (clock * (winding == "delta-wye")).to_dict()


def found_clocks(model):
    return model.transformers.set_index("transformer_id")["clock"].to_dict()


@pytest.mark.integration
def test_delta_wye_banks_are_told_from_wye_wye_ones_and_are_no_mesh():
    model, true = learn(circuit()), true_clocks(circuit(), 1)
    assert set(true.values()) == {0, 1}
    assert true.items() <= found_clocks(model).items()
    score = score_model(model, circuit())
    assert all(check.passed for check in model.details.findings.checks)
    assert score.phase_accuracy == 1
    assert score.path_r_error < 0.02
    assert model.circuit().network.delta.sum() >= sum(true.values())


@pytest.mark.integration
def test_the_records_tell_a_leading_bank_from_a_lagging_one():
    simulation, true = circuit(), true_clocks(circuit(), 11)
    transformer = simulation.feeder.terminals.groupby("meter_id")["transformer_id"].first()

    def leading(table):
        behind = table["meter_id"].map(transformer).map(true) == 11
        renamed = table["phase"].replace({"A": "C", "B": "A", "C": "B"})
        return table.assign(phase=table["phase"].mask(behind, renamed))

    model = learn(simulation, leading(simulation.readings), meters=leading(simulation.meters))
    assert true.items() <= found_clocks(model).items()
    assert not model.problems
    assert not flagged(model, "wrong_phase")


@pytest.mark.integration
def test_wrong_records_do_not_spoil_the_streets_of_a_town():
    model, score = learn_and_score("european-mv", customers=120, seed=7, wrong_phases=0.15)
    assert model.verdict in ("good", "fair")
    assert score.phase_accuracy == 1
    assert min(score.recall, score.precision) > 0.9


@cache
def town():
    """Its tree, the prior, and the meters behind its largest bank."""
    simulation = simulate("european-mv", customers=60, samples=700, seed=3)
    model = learn(simulation)
    observed = observe(model.samples(), np.ones(700, dtype=bool))
    tree = to_estimate(observed, model.feeder)
    prior = Prior.expecting(PhaseRecords.of(model.samples()), 0.5, 4)
    bank = simulation.feeder.terminals.groupby("meter_id")["transformer_id"].first()
    return tree, prior, (bank[list(observed.meter_ids)] == bank.mode()[0]).to_numpy()


@pytest.mark.integration
@pytest.mark.parametrize("order", [1, 3])
def test_records_put_back_the_names_of_a_bank_but_not_as_sure(order):
    tree, prior, bank = town()
    named, confidence = named_by_records(reordered(tree, prior, bank, order), prior)
    moved = reordered(tree, prior, bank, order).phasing.phase != tree.phasing.phase
    assert moved.sum() > 5
    assert (named.phasing.phase == tree.phasing.phase).all()
    assert (confidence[moved] == 0.5).all()
    assert (named_by_records(tree, prior)[1][moved] > 0.99).all()


@pytest.mark.integration
def test_a_street_that_is_one_chain_for_each_phase_is_joined_again():
    tree, prior, bank = town()
    mains = ~tree.feeds[:, ~bank].any(axis=1) & (tree.feeds.sum(axis=1) > 1)
    mains &= (tree.feeds != bank).any(axis=1)
    phase = tree.phasing.phase[np.unique(tree.observed.meter, return_index=True)[1]]
    chains = [tree.feeds[mains] & (phase == each) for each in set(phase[bank])]
    split = tree.with_branches(
        np.vstack([tree.feeds[~mains], *chains]),
        np.vstack([tree.impedance[~mains], *[tree.impedance[mains]] * len(chains)]),
    ).tidied()

    def found(estimate):
        return np.mean([row.tobytes() in estimate.branch_sets for row in tree.feeds[mains]])

    assert found(split) < 0.5 < 0.8 < found(with_streets_regrown(split, prior))


def fed_banks(simulation, tree):
    """(branches,): how many transformers each one feeds."""
    bank = simulation.feeder.terminals.groupby("meter_id")["transformer_id"].first()
    return np.array([bank[np.array(tree.observed.meter_ids)[fed]].nunique() for fed in tree.feeds])


@pytest.mark.integration
def test_only_the_mains_above_delta_wye_banks_are_without_a_zero_sequence():
    simulation = simulate("european-mv", primary="rural", customers=40, samples=700, seed=5)
    model = learn(simulation)
    tree = to_estimate(observe(model.samples(), np.ones(700, dtype=bool)), model.feeder)
    above, sure = fed_banks(simulation, tree) > 1, model.feeder.branches.confidence >= 0.9
    assert above.any()
    assert tree.is_primary[above].all()
    assert not tree.is_primary[sure & ~above].any()


@pytest.mark.integration
def test_small_banks_on_a_long_primary_overrule_wrong_records():
    wrong = {"wrong_phases": 0.15, "wrong_transformers": 0.08}
    model, score = learn_and_score("european-mv", primary="rural", customers=60, seed=2, **wrong)
    assert model.verdict in ("good", "fair")
    assert score.phase_accuracy == 1
    assert score.transformer_accuracy > 0.95
    assert score.path_r_error < 0.02


@cache
def true_phases():
    """A town without a tree, its prior, and the resistance of each meter's own loop."""
    simulation = simulate("european-mv", customers=70, samples=1344, seed=2, meters="exact")
    register = read_meters(simulation.meters, options=ReadOptions())
    samples = clean_readings("european-mv", simulation.readings, register)
    observed, records = observe(samples, np.ones(1344, dtype=bool)), PhaseRecords.of(samples)
    start = Estimate.without_branches(observed, Phasing(records.expected[1]))
    drop = (
        observed.log_voltage[:, ~observed.is_customer].mean(axis=1)[:, None] - observed.log_voltage
    )
    response = np.linalg.lstsq(np.diff(observed.loads, axis=0), np.diff(drop, axis=0))[0]
    loop_ohm = np.full(observed.customers, np.nan)
    single = observed.is_whole_meter & start.shifted
    loop_ohm[observed.meter[single]] = np.diag(response)[single]
    return start, Prior.expecting(records, 0.5, 4), loop_ohm


def test_a_meter_behind_a_bank_shares_its_whole_loop_with_itself():
    start, prior, loop_ohm = true_phases()
    assert np.nanmedian(abs(np.diag(estimate_shared(start, prior).ohm) / loop_ohm - 1)) < 0.15


def test_neighbours_behind_a_bank_are_joined_by_the_impedance_that_parts_their_voltages():
    start, prior, _ = true_phases()
    observed = start.observed
    tree = join_neighbours(observed, prior.records, 20).tree
    pairs = observed.by_channel(tree.feeds[tree.feeds.sum(axis=1) == 2])
    lifted = observed.log_voltage + observed.loads @ tree.response.T
    before, after = (
        np.array([np.diff(voltage[:, pair]).std() for pair in pairs])
        for voltage in (observed.log_voltage, lifted)
    )
    assert len(pairs) > 10
    assert np.median(after / before) < 0.3


def test_a_main_of_mere_zero_sequence_lets_go_of_the_meters_that_total_three_phases():
    start = true_phases()[0]
    phase, meter = start.phasing.phase, start.observed.meter
    own, total = meter[phase == 3][:2], meter[phase == -1][:1]
    both = np.isin(range(len(start.observed.meter_ids)), [*own, *total])[None]
    (freed,) = freed_totals(start.with_branches(both, np.ones((1, 3, 3), complex)))
    assert set(np.flatnonzero(freed.feeds)) == set(own)
    assert not list(freed_totals(start.with_branches(both, np.eye(3)[None] + 1 + 0j)))
