"""The objective with one channel put at any other place in the tree, and on any phase.

Such a move changes one row of the response matrix, and the two columns of the channel's own load.
So its effect has a closed form. The channel's response to its own load is left free, as if it had
a service cable of any length, and everything else is held.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.likelihood.fitting.stepwise import LEAST_FALL
from gridpipe.likelihood.model.estimate import Estimate, nest, within
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.numerics import for_ranking
from gridpipe.likelihood.model.phasing import CONNECTIONS
from gridpipe.likelihood.model.priors import Prior

# A move with everything else held costs about this many times what it would after a refit.
DISPERSION = 2.0


@dataclass(frozen=True)
class PlacementCosts:
    """paths: (places, branches), how much of each branch lies above each place.

    The places are each branch's end, then the topmost bus, then each branch's middle.
    cost: (channels, places, CONNECTIONS), the objective up to a constant for each channel.
    """

    estimate: Estimate
    paths: Floats
    cost: Floats

    def probability(self, stays: Floats | None = None) -> Floats:
        """Of each place and connection. Beforehand, a bus is as likely as it has things on it.

        stays: (meters,), the chance that each one's present bus is right anyway, as on record.
        """
        parent, lowest = nest(self.estimate.feeds)
        weight = np.r_[np.maximum(items_on_buses(parent, lowest), 1), np.ones(len(parent))]
        if stays is not None:
            present = lowest[:, None] % (len(parent) + 1) == np.arange(len(weight))
            weight = np.outer(1 - stays, weight / weight.sum()) + present * stays[:, None]
            weight = weight[self.estimate.observed.meter]
        return softmax(np.log(weight)[..., None] - self.cost / (2 * DISPERSION), axis=(1, 2))

    def phase_confidence(self) -> Floats:
        """(channels,): that each is on the phase on which the estimate has it."""
        phase = self.estimate.phasing.phase
        return self.probability().sum(axis=1)[np.arange(len(phase)), phase]


def items_on_buses(parent: Ints, lowest: Ints) -> Ints:
    """(branches + 1,) from `nest`: the branches and meters that hang on each bus, the root last."""
    return np.bincount(np.r_[parent, lowest] % (len(parent) + 1), minlength=len(parent) + 1)


def drops_per_load(estimate: Estimate) -> Complexes:
    """(the load's connection, branches, channels): each branch's part in each channel's drop.

    It is per unit of a load that the branch feeds: the real part of P, and the imaginary of Q.
    """
    coupling = estimate.coupling(estimate.feeds, estimate.impedance)
    drops = np.einsum("pc,epq->qec", estimate.phasing.voltage_share, coupling)
    return drops * estimate.observed.by_channel(estimate.feeds)


def with_better_phases(estimate: Estimate, moments: Moments, prior: Prior) -> Estimate | None:
    """The estimate with each channel that fits another phase better on it, at its best bus."""
    placement, buses = place_channels(estimate, moments, prior), len(estimate.feeds) + 1
    phase, by_phase = estimate.phasing.phase, placement.cost.min(axis=1)
    channel, best = np.arange(len(phase)), by_phase.argmin(axis=1)
    moved = by_phase[channel, best] < by_phase[channel, phase] - LEAST_FALL
    moved[estimate.observed.triples] = False  # a meter's three phases can only turn together
    if not moved.any():
        return None
    feeds, meter = estimate.feeds.copy(), estimate.observed.meter
    for each in np.flatnonzero(moved & estimate.observed.is_whole_meter):
        bus = for_ranking(placement.cost[each, :buses, best[each]]).argmin()
        feeds[:, meter[each]] = placement.paths[bus] > 0
    feeds[estimate.is_source] = True
    phasing = replace(estimate.phasing, phase=np.where(moved, CONNECTIONS[best], phase))
    return replace(estimate, phasing=phasing, feeds=feeds).tidied()


def place_channels(estimate: Estimate, moments: Moments, prior: Prior) -> PlacementCosts:
    phasing, branches = estimate.phasing, len(estimate.feeds)
    above = within(estimate.feeds, estimate.feeds).astype(float)
    paths = np.vstack([above, estimate.is_source, above - np.eye(branches) / 2])
    moments, used = moments.at(estimate.response), phasing.in_use
    # By phase and place: the drop there per unit of each load, and the reverse.
    rows = paths @ estimate.effects(estimate.feeds, estimate.impedance).loads
    drops = drops_per_load(estimate)
    columns = np.stack([paths @ drops.real, paths @ drops.imag], axis=1)

    cost = np.full((len(phasing.phase), len(paths), len(CONNECTIONS)), np.inf)
    for row, phase in enumerate(used if phasing.unbalanced else ()):
        cost[:, :, phase] = _rise(moments, rows[row], columns[row], estimate.gain)
    by_records = prior.connection_cost(phasing.phase)
    possible = by_records < np.inf
    if (len(used) >= 3 or not phasing.unbalanced) and possible[:, -1].any():
        cost[:, :, -1] = _rise(moments, rows[:3].mean(0), columns[:3].sum(0) / 3, estimate.gain)
    # `Prior.phase_cost`: the channel's record, and how many others have that connection.
    connected = (phasing.phase[:, None] == CONNECTIONS) & prior.records.open[:, None]
    others = connected.sum(axis=0) - connected
    cost += (by_records - 2 * np.log(others + 1))[:, None]
    # The head stays at the topmost bus.
    cost[np.ix_(~estimate.observed.is_customer, np.arange(len(paths)) != branches)] = np.inf
    return PlacementCosts(estimate, paths, cost)


def _rise(moments: Moments, rows: Floats, columns: Floats, gain: Floats) -> Floats:
    """(channels, places): the rise in chi-square if a channel takes a place's row and columns.

    rows: (places, 2 channels). columns: (2, places, channels), for active and reactive power.

    For channel c, let d be the change in its row of the response, and e_a that in the column of
    its load a. With X the moments' `cross`, and P and G each term's precision and Gram matrix,

        rise = square - 2 score - refit,
        score = X_c d  +  sum_a X_a' e_a,
        square = P_cc d' G d  +  sum_ab G_ab e_a' P e_b  +  2 sum_a (P e_a)_c (G d)_a,

    with the square summed over the terms. The refit, s' N^-1 s, is what freeing its response to
    its own two loads takes back. Arrays end in (places, channels), and the squares are expanded
    as new^2 - 2 new old + old^2, since there are too many d and e to form.
    """
    channel = np.arange(gain.shape[1])
    own = np.array([channel, len(channel) + channel])  # each channel's two loads
    old_rows, old_columns = moments.response, moments.response.T[own]
    cross, cross_columns = moments.cross, moments.cross.T[own]

    row_score = rows @ cross.T - (old_rows * cross).sum(axis=1)
    column_score = (gain[:, None] * (columns @ cross_columns.mT)).sum(axis=0)
    score = row_score + column_score - (old_columns * cross_columns).sum(axis=(0, 2))

    square, own_normal = np.zeros(score.shape), np.zeros((2, 2, len(channel)))
    own_score = cross[channel, own][:, None] + np.zeros((2, *score.shape))
    for precision, gram in zip(moments.precision, moments.gram, strict=True):
        p_cc, g_ab = np.diag(precision), gram[own[:, None], own]
        g_new, g_old = rows @ gram, old_rows @ gram
        p_new, p_old = columns @ precision, old_columns @ precision

        d_g_d = (g_new * rows).sum(axis=1)[:, None] - 2 * g_new @ old_rows.T
        square += p_cc * (d_g_d + (g_old * old_rows).sum(axis=1))
        for a, b in np.ndindex(2, 2):
            square += g_ab[a, b] * (
                gain[a] * gain[b] * (p_new[a] * columns[b]).sum(axis=1)[:, None]
                - 2 * gain[a] * (p_new[a] @ old_columns[b].T)
                + (p_old[a] * old_columns[b]).sum(axis=1)
            )
        g_d = g_new[:, own].swapaxes(0, 1) - g_old[channel, own][:, None]
        p_e = gain[:, None] * p_new - p_old[:, channel, channel][:, None]
        square += 2 * (p_e * g_d).sum(axis=0)

        own_score -= p_cc * g_d + np.einsum("abc,bkc->akc", g_ab, p_e)
        own_normal += p_cc * g_ab
    inverse = np.linalg.pinv(own_normal.transpose(2, 0, 1), rcond=1e-9, hermitian=True)
    refit = np.einsum("akc,cab,bkc->kc", own_score, inverse, own_score)
    return np.asarray(square - 2 * score - refit).T
