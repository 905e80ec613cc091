"""The three-phase transformer banks of a large feeder, which no one section can settle."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from gridpipe.arrays import Bools, Floats
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import ORDERS
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.reduction.joining import meter_series, solve_each
from gridpipe.likelihood.reduction.sections import SECTION_CHANNELS
from gridpipe.network.phases import ALL_PHASES

# Two meters are behind one transformer if they share this part of their impedance, and it stands
# this many standard errors from zero. A primary gives them a few percent.
SHARED_PART, SHARED_Z = 0.1, 6.0


def gather_banks(tree: Estimate) -> Estimate:
    """The first tree with a bus for each bank, in the place of its largest subtree.

    That tree is joined one phase at a time, so it has a bank's meters too far apart for a section
    to mend. But their voltages step with each other's loads almost as with their own.
    """
    observed, phase = tree.observed, tree.phasing.phase
    if not tree.phasing.several_phases:
        return tree
    count, label = connected_components(_coupled(observed), directed=False)
    label = np.pad(label, (0, int(observed.has_head)), constant_values=count)
    feeds, impedance = tree.feeds.copy(), tree.impedance
    buses = []
    for group in label == np.flatnonzero(np.bincount(label)[:count] > 1)[:, None]:
        phases = phase[observed.by_channel(group[None])[0]]
        if len(phases) > SECTION_CHANNELS or len(set(phases)) == 1:
            continue
        inside = feeds[:, group].sum(axis=1)
        own = inside == feeds.sum(axis=1)
        anchor = (feeds[(inside * own).argmax()] if own.any() else group).argmax()
        feeds[np.ix_(~own, group)] = feeds[~own, anchor, None]
        buses.append(group)
    added = np.zeros((len(buses), 3, 3), complex)
    return tree.with_branches(np.vstack([feeds, *buses]), np.vstack([impedance, added])).tidied()


def naming_confidence(tree: Estimate, prior: Prior) -> Floats:
    """(channels,): by the records alone, that the phases of each one's bank are rightly named.

    Behind a delta-wye bank, only the drop that the whole feeder's load causes shows their names. A
    section has few of those loads, and takes the rest of that drop for noise.
    """
    phase, confidence = tree.phasing.phase, np.ones(len(tree.phasing.phase))
    by_records = prior.connection_cost(phase)
    single = tree.observed.is_customer & (phase != ALL_PHASES)
    waiting = single & prior.records.may_shift
    members = tree.observed.by_channel(tree.feeds[~tree.is_source]) & single
    for bank in members[np.argsort(-members.sum(axis=1))]:
        if bank.any() and waiting[bank].all():
            renamed = ORDERS[:, phase[bank]]
            cost = np.take_along_axis(by_records[bank], renamed.T, axis=1).sum(axis=0)
            confidence[bank], waiting[bank] = softmax(-cost / 2) @ (renamed == phase[bank]), False
    return confidence


def _coupled(observed: Observations) -> Bools:
    """(customers, customers), from the steps between samples, which customers hardly share."""
    steps = np.diff(meter_series(observed)[0], axis=2)
    voltage, loads = steps[:, 0], steps[:, 1:]
    load = loads.sum(axis=1)  # as an impedance with X = R sees it
    squares = (load**2).sum(axis=1) + np.finfo(load.dtype).tiny
    own = np.maximum(-(voltage * load).sum(axis=1) / squares, 0)
    drop = solve_each((loads @ loads.mT).astype(float), np.einsum("mkt,mt->mk", loads, voltage))
    voltage = voltage - np.einsum("mk,mkt->mt", drop.astype(load.dtype), loads)

    # Each voltage is regressed on each load alone, and the two ways round are pooled.
    noise = np.mean(voltage**2, axis=1, keepdims=True)
    weight = (noise > 0) / (noise + np.finfo(load.dtype).eps * noise.mean())
    score = -(voltage @ load.T)
    score = (score - np.median(score, axis=0)) * weight
    score, information = score + score.T, weight * squares + (weight * squares).T
    large = score > SHARED_PART * np.sqrt(np.outer(own, own)) * information
    return np.asarray(large & (score > SHARED_Z * np.sqrt(information)))
