"""The objective with one channel put at any other place in the tree, and on any phase.

Such a move changes one row of the response matrix, and the two columns of the channel's own load.
So its effect has a closed form. The channel's response to its own load is left free, as if it had
a service cable of any length, and everything else is held.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Floats
from gridpipe.likelihood.fitting.stepwise import LEAST_FALL
from gridpipe.likelihood.model.estimate import Estimate, nest, within
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.phasing import CONNECTIONS
from gridpipe.likelihood.model.priors import Prior

# A move with everything else held costs about this many times what it would after a refit.
DISPERSION = 2.0


@dataclass(frozen=True)
class Placement:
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
        items = np.bincount(np.r_[parent, lowest] % (len(parent) + 1), minlength=len(parent) + 1)
        weight = np.r_[np.maximum(items, 1), np.ones(len(parent))]
        if stays is not None:
            present = lowest[:, None] % (len(parent) + 1) == np.arange(len(weight))
            weight = np.outer(1 - stays, weight / weight.sum()) + present * stays[:, None]
            weight = weight[self.estimate.observed.meter]
        return softmax(np.log(weight)[..., None] - self.cost / (2 * DISPERSION), axis=(1, 2))

    def phase_confidence(self) -> Floats:
        """(channels,): that each is on the phase on which the estimate has it."""
        phase = self.estimate.phasing.phase
        return self.probability().sum(axis=1)[np.arange(len(phase)), phase]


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
        bus = placement.cost[each, :buses, best[each]].argmin()
        feeds[:, meter[each]] = placement.paths[bus] > 0
    feeds[estimate.is_source] = True
    phasing = replace(estimate.phasing, phase=np.where(moved, CONNECTIONS[best], phase))
    return replace(estimate, phasing=phasing, feeds=feeds).tidied()


def place_channels(estimate: Estimate, moments: Moments, prior: Prior) -> Placement:
    phasing, branches = estimate.phasing, len(estimate.feeds)
    above = within(estimate.feeds, estimate.feeds).astype(float)
    paths = np.vstack([above, estimate.is_source, above - np.eye(branches) / 2])
    moments, used = moments.at(estimate.response), phasing.in_use
    # By phase and place: the drop there per unit of each load, and the reverse.
    rows = paths @ estimate.effects(estimate.feeds, estimate.impedance).loads
    members = estimate.observed.by_channel(estimate.feeds)
    coupling = estimate.coupling(estimate.feeds, estimate.impedance)
    drops = np.einsum("pc,epq->qec", phasing.voltage_share, coupling) * members
    columns = np.stack([paths @ drops.real, paths @ drops.imag], axis=1)

    cost = np.full((len(phasing.phase), len(paths), len(CONNECTIONS)), np.inf)
    for row, phase in enumerate(used if phasing.unbalanced else ()):
        cost[:, :, phase] = _rise(moments, rows[row], columns[row], estimate.gain)
    possible = prior.connection_cost < np.inf
    if (len(used) >= 3 or not phasing.unbalanced) and possible[:, -1].any():
        cost[:, :, -1] = _rise(moments, rows[:3].mean(0), columns[:3].sum(0) / 3, estimate.gain)
    others = (phasing.phase[:, None] == CONNECTIONS) & prior.records.open[:, None]
    cost += (prior.connection_cost - 2 * np.log(others.sum(axis=0) - others + 1))[:, None]
    cost[np.ix_(~estimate.observed.is_customer, np.arange(len(paths)) != branches)] = np.inf
    return Placement(estimate, paths, cost)


def _rise(moments: Moments, rows: Floats, columns: Floats, gain: Floats) -> Floats:
    """(channels, places): the rise in chi-square if a channel takes a place's row and columns.

    rows: (places, 2 channels). columns: (2, places, channels), for active and reactive power.
    With d the change in the row and e those in the columns, each term's square is

        P_cc d' G d  +  sum_ab G_ab e_a' P e_b  +  2 sum_a (P e_a)_c (G d)_a.
    """
    count = gain.shape[1]
    response, cross = moments.response, moments.cross
    own = np.arange(2 * count).reshape(2, count)  # each channel's two loads
    present, channel = response.T[own], np.arange(count)
    score = rows @ cross.T - (response * cross).sum(axis=1)
    score += (gain[:, None] * (columns @ cross.T[own].mT)).sum(axis=0) - (
        present * cross.T[own]
    ).sum((0, 2))
    square, own_normal = np.zeros(score.shape), np.zeros((2, 2, count))
    own_score = cross[channel, own][:, None] + np.zeros((2, *score.shape))
    for precision, gram in zip(moments.precision, moments.gram, strict=True):
        diagonal, block = np.diag(precision), gram[own[:, None], own]
        by_loads, present_by_loads = rows @ gram, response @ gram
        row_square = (by_loads * rows).sum(axis=1)[:, None] - 2 * by_loads @ response.T
        square += diagonal * (row_square + (present_by_loads * response).sum(axis=1))
        by_voltages, present_by_voltages = columns @ precision, present @ precision
        for a, b in np.ndindex(2, 2):
            square += block[a, b] * (
                gain[a] * gain[b] * (by_voltages[a] * columns[b]).sum(axis=1)[:, None]
                - 2 * gain[a] * (by_voltages[a] @ present[b].T)
                + (present_by_voltages[a] * present[b]).sum(axis=1)
            )
        row_at_own = by_loads[:, own].swapaxes(0, 1) - present_by_loads[channel, own][:, None]
        columns_at_own = (
            gain[:, None] * by_voltages - present_by_voltages[:, channel, channel][:, None]
        )
        square += 2 * (row_at_own * columns_at_own).sum(axis=0)
        own_score -= diagonal * row_at_own + np.einsum("abc,bkc->akc", block, columns_at_own)
        own_normal += diagonal * block
    inverse = np.linalg.pinv(own_normal.transpose(2, 0, 1), rcond=1e-9, hermitian=True)
    refit = np.einsum("akc,cab,bkc->kc", own_score, inverse, own_score)
    return np.asarray(square - 2 * score - refit).T
