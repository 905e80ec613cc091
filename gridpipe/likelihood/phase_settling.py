"""Review the phases against the tree and learn the tree anew, until both stand."""

from dataclasses import replace
from itertools import count

import numpy as np

from gridpipe.arrays import Bools
from gridpipe.likelihood.iterate import Learned, grow_tree
from gridpipe.likelihood.observations import HEAD
from gridpipe.likelihood.phase_count import join_false_groups
from gridpipe.likelihood.phase_groups import LEAST_TO_GROUP, Records
from gridpipe.likelihood.phase_review import Review, renamed, review_phases

MAX_REVIEWS = 5
EVEN = 0.5  # the confidence in a phase on which two tests disagree, or that none could try


def settle_phases(learned: Learned, records: Records) -> tuple[Learned, Review]:
    mirrored, grouping = False, 1.0
    held = np.zeros(len(learned.observed.meter), dtype=bool)
    for reviews in count():  # which ends, since groups are only ever joined
        current = learned.observed.terminals.channel_phase
        review = review_phases(learned, records, mirrored)
        proposed = np.where(held & review.one_by_one, current, review.phase)
        moved = proposed != current
        if reviews < MAX_REVIEWS and moved.any():
            phase, order = renamed(proposed, records, review.mirrored)
        else:
            joined, sure = join_false_groups(learned, records)
            grouping, moved = min(grouping, sure), np.zeros_like(moved)
            if (joined == current).all():
                break
            phase, order = renamed(joined, records, mirrored)
        trial = grow_tree(learned.observed.with_phases(phase))
        if not trial.observed.terminals.unbalanced:
            return trial, replace(review, mirrored=False)
        if (refuted := moved & review.one_by_one & _fit_worse(trial, learned)).any():
            held |= refuted
        else:
            learned, mirrored = trial, order

    unsettled = review.phase != current
    confidence = np.where(unsettled, np.minimum(1 - review.confidence, EVEN), review.confidence)
    confidence[unsettled & held] = EVEN
    confidence[records.open] *= grouping
    if (records.open & (learned.observed.meter != HEAD)).sum() < LEAST_TO_GROUP:
        untested = len(np.unique(current)) == 1 and not records.fixed.any()
        confidence = np.minimum(confidence, EVEN if untested else 1)
    return learned, replace(review, confidence=confidence, mirrored=mirrored)


def _fit_worse(trial: Learned, before: Learned) -> Bools:
    """(channels,): those left with more noise of their own.

    Unlike the review's test, this one allows for the unmetered load that neighbours share.
    """
    return trial.linear.noise.scale > before.linear.noise.scale
