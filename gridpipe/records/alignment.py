"""How well the records agree with a learned tree, and the records mended to fit it."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from gridpipe.records.matching import match_sets
from gridpipe.records.moves import (
    MOST_CONFIDENCE,
    NOWHERE,
    RECORD_ODDS,
    VERIFIED_ODDS,
    ShownBranches,
    find_arrangements,
    with_meter_leaves,
)
from gridpipe.records.tree import Records

SHUFFLES = 5


def agreement(records: Records, shown: ShownBranches) -> float:
    """1 if the records allow every learned branch, and 0 if they are far from many sure ones."""
    counted = shown.witnesses & records.meters["recorded_bus"].notna().to_numpy()
    size = (shown.sets & counted).sum(axis=1)
    farthest = np.minimum(size, counted.sum() - size) - 1  # the distance that any tree stays within
    telling = farthest > 0
    tree, weight = with_meter_leaves(records.network), shown.log_odds[telling]
    distance = match_sets(tree, shown.sets[telling] & counted, counted).distance
    misfit = np.minimum(distance / farthest[telling], 1)
    return float(1 - weight @ misfit / (weight.sum() + RECORD_ODDS))


def chance_agreement(records: Records, shown: ShownBranches) -> float:
    """The `agreement` that the records would have with their meters shuffled."""
    in_order = np.tile(np.arange(len(shown.witnesses)), (SHUFFLES, 1))
    shuffled = (
        replace(shown, sets=shown.sets[:, order], witnesses=shown.witnesses[order])
        for order in np.random.default_rng(0).permuted(in_order, axis=1)
    )
    return float(np.mean([agreement(records, each) for each in shuffled]))


def align(records: Records, shown: ShownBranches, odds: float = RECORD_ODDS) -> Records:
    """The records after the cheapest moves. One that was made before gets no less sure.

    odds: the log odds on a record, against any one other place.
    """
    buses, meters = records.buses, records.meters
    number = {bus: k for k, bus in enumerate(buses["to_bus"])}
    on_record = [*buses["recorded_from_bus"], *meters["recorded_bus"]]
    recorded = np.array([number.get(bus, NOWHERE) for bus in on_record])
    verified = np.r_[buses["verified"], meters["verified"]]
    arrangements = find_arrangements(
        with_meter_leaves(records.network),
        recorded,
        shown,
        odds + VERIFIED_ODDS * verified,
        np.r_[buses["base_v"], np.full(len(meters), np.nan)],
    )
    best = min(arrangements, key=lambda arrangement: arrangement.cost)

    earlier = np.r_[buses["move_confidence"], meters["move_confidence"]]
    sure = np.fmax(np.minimum(expit(best.log_odds), MOST_CONFIDENCE), earlier)
    sure[best.above == recorded] = np.nan
    names = np.array([*buses["to_bus"], None], object)[best.above]
    return Records(
        buses.assign(from_bus=names[: len(buses)], move_confidence=sure[: len(buses)]),
        meters.assign(bus=names[len(buses) :], move_confidence=sure[len(buses) :]),
    )
