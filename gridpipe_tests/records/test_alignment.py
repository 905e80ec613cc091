"""Reconciling the records with a tree that is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe.records import Records
from gridpipe.records.alignment import agreement, align, chance_agreement
from gridpipe.records.moves import ShownBranches
from gridpipe.records.tree import bus_table

METERS = 30
EVERYONE = np.ones(METERS, dtype=bool)


def street(rng):
    """Parents of the buses from 1 on, and the meters' buses. Each meter has its own service."""
    mains = [int(rng.integers(max(bus - 3, 0), bus)) for bus in range(1, 15)]
    return np.r_[mains, rng.integers(1, 15, METERS)], np.arange(15, 15 + METERS)


def records_of(parent, bus):
    names = np.array([f"b{number}" for number in range(len(parent) + 1)], object)
    buses = pd.DataFrame({"from_bus": [None, *names[parent]], "to_bus": names})
    meters = pd.DataFrame({"meter_id": [f"m{n}" for n in range(METERS)], "bus": names[bus]})
    on_record = Records(bus_table(buses), meters[bus >= 0].assign(phase="", verified=False))
    return on_record.for_meters(list(meters["meter_id"]), 230, has_head=True)


def sets_of(records):
    network = records.network
    sets = np.unique(network.paths[network.channel_bus].T, axis=0)
    return sets[sets.any(axis=1)]


def shown(sets, confidence=1.0):
    return ShownBranches(sets, np.full(len(sets), confidence), EVERYONE)


def aligned(records, truth):
    return align(records, shown(sets_of(truth)))


def clashes(records, truth):
    one, other = sets_of(records).astype(int), sets_of(truth).astype(int)
    common = one @ other.T
    return ((common > 0) & (common < np.minimum.outer(one.sum(axis=1), other.sum(axis=1)))).sum()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_right_records_stay_as_they_are(seed):
    truth = records_of(*street(np.random.default_rng(seed)))
    found = aligned(truth, truth)
    assert found.meters["bus"].equals(truth.meters["bus"])
    assert found.buses["from_bus"].equals(truth.buses["from_bus"])
    assert agreement(truth, shown(sets_of(truth))) == 1


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_swapped_meters_go_back_in_few_moves(seed):
    rng = np.random.default_rng(seed)
    parent, bus = street(rng)
    truth, pair = records_of(parent, bus), rng.choice(METERS, 2, replace=False)
    bus[pair] = bus[pair[::-1]]
    found = aligned(records_of(parent, bus), truth)
    moved = found.meters["bus"] != found.meters["recorded_bus"]
    assert clashes(found, truth) == 0
    # Now and then, moving a short lateral explains one of the two as well.
    assert moved.sum() + found.buses["move_confidence"].notna().sum() <= 3


def test_a_lateral_on_the_wrong_bus_is_one_move():
    parent = np.r_[np.arange(10), 3, 11, 12, 13, np.arange(METERS) % 14 + 1]
    bus = np.arange(15, 15 + METERS)
    truth = records_of(parent, bus)
    parent[10] = 8
    found = aligned(records_of(parent, bus), truth)
    assert found.buses["from_bus"].equals(truth.buses["from_bus"])
    assert list(found.buses["to_bus"][found.buses["move_confidence"] > 0.99]) == ["b11"]
    assert found.meters["move_confidence"].isna().all()


def test_a_lateral_does_not_move_to_another_voltage_level():
    parent = np.r_[np.arange(10), 3, 11, 12, 13, np.arange(METERS) % 14 + 1]
    records = records_of(parent, bus := np.arange(15, 15 + METERS))
    on_primary = records.buses["to_bus"].isin(["b0", "b1", "b2", "b3", "b4"])
    records = replace(records, buses=records.buses.assign(base_v=np.where(on_primary, 7200, 240)))
    parent[10] = 8
    feeds = aligned(records, records_of(parent, bus)).buses.set_index("to_bus")["from_bus"]
    assert feeds["b11"] in ("b3", "b4")


def test_one_doubtful_branch_does_not_outweigh_a_record():
    parent, bus = street(np.random.default_rng(0))
    records = records_of(parent, bus)
    odd = np.isin(np.arange(METERS), [parent[14:].argmin(), parent[14:].argmax()])[None]
    assert align(records, shown(odd, 0.9)).meters["move_confidence"].isna().all()


def test_a_meter_that_is_not_on_record_gets_a_place_that_fits():
    parent, bus = street(np.random.default_rng(1))
    truth = records_of(parent, bus)
    found = aligned(records_of(parent, np.where(np.arange(METERS) == 4, -1, bus)), truth)
    assert clashes(found, truth) == 0


def test_another_feeders_records_do_not_agree():
    truth, other = (records_of(*street(np.random.default_rng(seed))) for seed in (1, 2))
    assert agreement(other, shown(sets_of(truth))) < 0.4


def test_a_few_faint_branches_agree_with_any_records_and_chance_says_so():
    truth, other = (records_of(*street(np.random.default_rng(seed))) for seed in (1, 2))
    sets = sets_of(truth)
    faint = shown(sets[(sets.sum(axis=1) > 3) & (sets.sum(axis=1) < 12)][:3], 0.6)
    assert agreement(other, faint) > 0.7
    assert agreement(other, faint) == pytest.approx(chance_agreement(other, faint), abs=0.1)
    assert agreement(truth, faint) > chance_agreement(truth, faint) + 0.1
