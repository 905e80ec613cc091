"""From a tree that the readings alone gave to a start and a prior that the records give."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.findings import SURE, Note
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.priors import Prior
from gridpipe.network.phases import phase_impedance, sequence_impedance
from gridpipe.records import Records
from gridpipe.records.alignment import agreement, align, chance_agreement
from gridpipe.records.matching import fed_meters
from gridpipe.records.moves import ShownBranches
from gridpipe.records.tree import IMPEDANCES, LEAST_PLACED_SHARE
from gridpipe.results import MeterSamples

# The wiring is borne out if its `agreement` goes this share of the way from chance to 1 (Cohen's
# kappa). With a third of the meters in the wrong place, it does not.
LEAST_KAPPA = 0.4
# Wiring that is not borne out is used only if it has this agreement, as where few branches show.
UNCONTRADICTED = 0.9
# Ohms are of no use if, at the best common scale, a typical path is still off by this factor.
USELESS_FACTOR = 1.6
REMAINING_ODDS = float(np.log(30))
BADLY_WRONG = "They are badly wrong or of another feeder. Check their meter IDs and their date."


def prepare_records(
    records: Records, samples: MeterSamples, tree: Estimate, confidence: Floats
) -> tuple[Records | None, tuple[Note, ...]]:
    """The records aligned and scaled to the tree, or None and the reason if they are of no use.

    confidence: of the tree's branches but the source.
    """
    observed, ours = tree.observed, tree.observed.meter_ids[: tree.observed.customers]
    placed = int(records.meters["meter_id"].isin(ours).sum())
    if placed < LEAST_PLACED_SHARE * len(ours):
        return None, _unused(
            f"They place {placed} of its {len(ours)} meters, and may be of another feeder. Name "
            "their buses or loads after the meters, or add a meter_id column."
        )
    if not len(confidence):
        return None, _unused("The readings show no branch to check them by.")
    records = records.for_meters(ours, samples.reference_v, observed.has_head)
    shown = _shown(tree, confidence)
    share, chance = agreement(records, shown), chance_agreement(records, shown)
    borne_out = share - chance > LEAST_KAPPA * (1 - chance)
    if not borne_out and share < UNCONTRADICTED:
        return None, _unused(
            f"They agree with only {share:.0%} of the wiring that the readings show, where chance "
            f"gives {chance:.0%}. {BADLY_WRONG}"
        )
    records, notes = align(records, shown), tuple[Note, ...]()
    scale, scatter = _common_scale(records, tree)
    if scatter > USELESS_FACTOR and records.branches["r_ohm"].notna().any():
        if not borne_out:
            return None, _unused(
                "The readings contradict their impedances, and do not bear out their wiring. "
                + BADLY_WRONG
            )
        records = replace(records, buses=records.buses.assign(**dict.fromkeys(IMPEDANCES, np.nan)))
        scale = _common_scale(records, tree)[0]
        message = (
            "The records' impedances were not used, only their wiring. No common factor brings "
            "them near the readings. Check their units, and give base_v on a feeder with "
            "transformers."
        )
        notes = (Note("advice", message),)
    expected_ohm = np.r_[np.nan, scale * records.resistances()]
    return replace(records, buses=records.buses.assign(expected_ohm=expected_ohm)), notes


def realign(records: Records, tree: Estimate, confidence: Floats) -> Records:
    """To a tree that was searched from these records, and so has already had to overcome them."""
    return align(records, _shown(tree, confidence), REMAINING_ODDS)


def recorded_start(records: Records, tree: Estimate, confidence: Floats, prior: Prior) -> Estimate:
    """The recorded tree. A branch that `tree` is sure of starts from its impedance there."""
    below = fed_meters(records.network, records.network.channel_bus)
    below = np.pad(below, [(0, 0), (0, tree.feeds.shape[1] - len(records.meters))])  # the head
    feeds = below[list({row.tobytes(): k for k, row in enumerate(below)}.values())]
    found, rows = prior.recorded.find(feeds)
    feeds, r_ohm = feeds[found], prior.recorded.mean[rows]
    impedance = prior.typical(tree, feeds) * r_ohm[:, None, None]
    sure = np.flatnonzero(~tree.is_source)[confidence >= SURE]
    known = {tree.feeds[branch].tobytes(): tree.impedance[branch] for branch in sure}
    for branch, row in enumerate(feeds):
        impedance[branch] = known.get(row.tobytes(), impedance[branch])
    kept, source = tree.admits(feeds), tree.is_source
    return tree.with_branches(
        np.vstack([feeds[kept], tree.feeds[source]]),
        np.vstack([impedance[kept], tree.impedance[source]]),
    )


def _unused(reason: str) -> tuple[Note, ...]:
    return (Note("advice", f"The records were not used. {reason}"),)


def _shown(tree: Estimate, confidence: Floats) -> ShownBranches:
    """Its witnesses have a voltage. Power alone shows a meter's place too faintly to move it."""
    observed = tree.observed
    reading = observed.meter[observed.has_voltage & observed.is_customer]
    witnesses = np.bincount(reading, minlength=observed.customers) > 0
    return ShownBranches(tree.feeds[~tree.is_source, : observed.customers], confidence, witnesses)


def _common_scale(records: Records, tree: Estimate) -> tuple[float, float]:
    """The median of learned over recorded path resistances, and the factor by which they scatter.

    A meter from phase to neutral is compared by its loop's resistance, and another by r1.
    """
    observed, network, learned = tree.observed, records.network, tree.network()
    r1 = records.resistances()
    z1, z0 = sequence_impedance(tree.matrices()[~tree.is_source])
    channels = np.flatnonzero(observed.is_customer & observed.has_voltage)
    paths = [
        learned.path_sums(np.c_[z1.real, z0.real])[learned.channel_bus[channels]],
        network.path_sums(np.c_[r1, r1 * records.zero_sequence_ratio()])[
            network.channel_bus[observed.meter[channels]]
        ],
    ]
    to_neutral = np.isin(learned.channel_phase[channels], range(3))
    found, recorded = (np.where(to_neutral, phase_impedance(*p.T)[:, 0, 0], p[:, 0]) for p in paths)
    both = (found > 0) & (recorded > 0)
    log_ratio = np.log(found[both] / recorded[both]) if both.any() else np.zeros(1)
    middle = np.median(log_ratio)
    return float(np.exp(middle)), float(np.exp(np.median(np.abs(log_ratio - middle))))
