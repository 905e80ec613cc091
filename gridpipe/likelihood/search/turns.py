"""The objective with all the meters of a subtree put on other phases together.

Moving one such meter at a time never pays, since the drop that they share is far larger than the
drop above them. Yet only that drop shows the phase of a service transformer, or that a bank is
delta-wye.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Bools, Floats
from gridpipe.likelihood.model.estimate import Estimate, has_service, within
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.phasing import CONNECTIONS, ORDERS, TURNED, connection_coupling
from gridpipe.likelihood.model.priors import Prior
from gridpipe.network.phases import ALL_PHASES

# (turns, CONNECTIONS): each order of the phases, and each again with a shift of 30 degrees.
TURNS = np.vstack([ORDERS, TURNED[0][ORDERS]])
TURN_EVIDENCE = 9.0  # in the objective: three standard errors


@dataclass(frozen=True)
class Turning:
    """channels: (subtrees, channels), those that turn. cost: (subtrees, TURNS), 0 for the first."""

    estimate: Estimate
    channels: Bools
    cost: Floats

    def phase_confidence(self) -> Floats:
        """(channels,): the chance that no turn changes its phase. `relabel` covers laterals."""
        phase, feeds = self.estimate.phasing.phase, self.estimate.feeds
        confidence = np.ones(len(phase))
        mains = self.estimate.observed.by_channel(feeds[~self.estimate.is_source])
        hangs_on_main = within(self.channels, mains).sum(axis=1) > 1
        for channels, cost in zip(
            self.channels[hangs_on_main], self.cost[hangs_on_main], strict=True
        ):
            turned, first = np.unique(TURNS[:, phase[channels]], axis=0, return_index=True)
            chance = softmax(-cost[first] / 2) @ (turned == phase[channels])
            confidence[channels] = np.minimum(confidence[channels], chance)
        return confidence


def with_better_turns(estimate: Estimate, moments: Moments, prior: Prior) -> Estimate | None:
    """The estimate with each subtree turned that fits better so."""
    turning, phase = turn_subtrees(estimate, moments, prior), estimate.phasing.phase
    turned, done = phase.copy(), np.zeros(len(phase), dtype=bool)
    least = turning.cost.min(axis=1)
    for each in np.argsort(least)[: np.count_nonzero(least < -TURN_EVIDENCE)]:
        if not (channels := turning.channels[each]) @ done:
            turned[channels] = TURNS[turning.cost[each].argmin()][phase[channels]]
            done |= channels
    if not done.any():
        return None
    return replace(estimate, phasing=replace(estimate.phasing, phase=turned)).tidied()


def turn_subtrees(estimate: Estimate, moments: Moments, prior: Prior) -> Turning:
    """The cost of each turn of each subtree, from the drop that outside loads cause at its top."""
    feeds, observed, phase = estimate.feeds, estimate.observed, estimate.phasing.phase
    sets = np.vstack([feeds, np.eye(feeds.shape[1], dtype=bool)[~has_service(estimate)]])
    channels = observed.by_channel(sets) & (phase != ALL_PHASES)
    kept = channels.any(axis=1) & (2 * sets.sum(axis=1) <= observed.customers)
    sets, channels, moments = sets[kept], channels[kept], moments.at(estimate.response)

    # By connection and subtree: its channels, and the drop at its top per unit of each load.
    own = (channels & (phase == CONNECTIONS[:-1, None, None])).astype(float)
    coupling = connection_coupling(
        estimate.impedance, estimate.phasing.rotation, estimate.shifts(feeds)
    )
    per_va = coupling[:, :-1, phase].swapaxes(0, 1) * observed.by_channel(feeds)
    per_load = np.concatenate([per_va.real, per_va.imag], axis=2) * estimate.gain.ravel()
    drops = (within(sets, feeds) @ per_load) * np.tile(~observed.by_channel(sets), 2)

    # change[turn, k, j]: the part of the drop on connection j that the channels now on k gain.
    change = np.eye(len(own))[TURNS[:, :-1]] - np.eye(len(own))
    cost = -2 * np.tensordot(_products(own @ moments.cross, drops), change, ([1, 2], [1, 2]))
    for precision, gram in zip(moments.precision, moments.gram, strict=True):
        voltages, loads = _products(own @ precision, own), _products(drops @ gram, drops)
        cost += (voltages[:, None] * (change @ loads[:, None] @ change.mT)).sum(axis=(2, 3))
    turned = TURNS[:, phase].T % len(CONNECTIONS)
    by_records = np.take_along_axis(prior.connection_cost(phase), turned, 1)
    barred = np.isinf(by_records)
    by_records = channels @ np.where(barred, 0, by_records)
    cost += by_records - by_records[:, :1]
    return Turning(estimate, channels, np.where(channels @ barred, np.inf, cost))


def _products(first: Floats, second: Floats | Bools) -> Floats:
    """(subtrees, connections, connections) from two of (connections, subtrees, n)."""
    return first.swapaxes(0, 1) @ second.transpose(1, 2, 0)
