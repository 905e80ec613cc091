"""Whether proposed phase groups are really separate phases, judged by the trees they lead to."""

from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.special import expit

from gridpipe.arrays import Bools, Ints
from gridpipe.likelihood.iterate import Learned, grow_tree
from gridpipe.likelihood.observations import HEAD
from gridpipe.likelihood.phase_groups import Records, follow_head, one_group, reports_each_phase
from gridpipe.likelihood.shared import discounted

# In chi-square. Under the first, two groups do not couple through a neutral at all. Unmetered load
# can mimic such coupling up to the second, so in between a tree without the groups is tried too.
LEAST_COUPLING = 25.0
CERTAIN_COUPLING = 2e4
# That tree has to leave this much more residual variance, summed over its directions, to lose.
LEAST_LOSS = 0.05
# The odds change by a factor of e with each such step in the loss. If most meters are recorded on
# one phase, that counts as two steps.
LOSS_STEP = 0.03
MOST_RECORDS = 0.7
# The records keep two groups apart if that puts this share more of them right, and at least two.
RECORDS_MARGIN = 0.25


def join_false_groups(learned: Learned, records: Records) -> tuple[Ints, float]:
    """The phases, with the groups that neither the readings nor the records keep apart made one.

    Also the confidence in the choice between one phase and several, where it comes to that.
    """
    observed = learned.observed
    phase, customers = observed.terminals.channel_phase, observed.meter != HEAD
    groups = [members for p in range(3) if (members := customers & (phase == p)).any()]
    labelled = (reports_each_phase(observed) & customers).any()
    if len(groups) < 2 or labelled or follow_head(observed, records) is not None:
        return phase, 1

    groups.sort(key=lambda members: -members.sum())
    kept, joined = groups[:1], phase.copy()
    for members in groups[1:]:
        for other in kept:
            if _coupling(learned, other, members) < LEAST_COUPLING and not _recorded_apart(
                records, other, members
            ):
                joined[members] = phase[other][0]
                break
        else:
            kept.append(members)
    single = one_group(observed, records)
    if len(kept) < len(groups):
        return joined if len(kept) > 1 else single, 1
    if any(
        _recorded_apart(records, *pair) or _coupling(learned, *pair) > CERTAIN_COUPLING
        for pair in combinations(groups, 2)
    ):
        return phase, 1
    excess = _loss(learned, grow_tree(observed.with_phases(single))) - LEAST_LOSS
    if (records.hint[customers, None] == np.arange(3)).mean(axis=0).max() >= MOST_RECORDS:
        excess -= 2 * LOSS_STEP
    return phase if excess > 0 else single, float(expit(abs(excess) / LOSS_STEP))


def _coupling(learned: Learned, first: Bools, second: Bools) -> float:
    """The chi-square of the two groups' modelled effect on each other's voltages."""
    response, between = learned.estimate.response(learned.observed), np.outer(first, second)
    coupling, moments = response * np.tile(between | between.T, 2), learned.linear.moments
    return float((moments.precision * (coupling @ moments.gram @ coupling.T)).sum())


def _recorded_apart(records: Records, first: Bools, second: Bools) -> bool:
    votes = np.array([first, second]) @ (records.hint[:, None] == np.arange(3)).astype(int)
    gained = votes.max(axis=1).sum() - votes.sum(axis=0).max()
    return bool(gained >= max(2, RECORDS_MARGIN * votes.sum()))


def _loss(grouped: Learned, single: Learned) -> float:
    """The log ratio of the two fits' generalised variances, over differences within the groups."""
    observed = grouped.observed
    live = observed.seen.any(axis=0)
    basis = linalg.null_space(observed.terminals.phase_weights[live].T)
    contrasts = [
        discounted(observed, fit.linear.residual[:, live] @ basis)[0] for fit in (single, grouped)
    ]
    with_one, with_groups = (np.linalg.slogdet(c.T @ c)[1] for c in contrasts)
    return float(with_one - with_groups)
