"""Service transformers whose meters hold each other's phases, and delta-wye banks."""

from functools import cache

import numpy as np
import pytest

from gridpipe.likelihood.as_feeder import to_estimate
from gridpipe.likelihood.model.observations import observe
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.reduction.banks import named_by_records, with_streets_regrown
from gridpipe.likelihood.search.relabel import reordered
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
