"""Three-phase transformer banks, which neither small moves nor any one section can settle."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from gridpipe.arrays import Bools, Floats
from gridpipe.findings import DOUBTFUL
from gridpipe.likelihood.model.estimate import Estimate, within
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import ORDERS, Phasing, secondary_connections
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.reduction.joining import meter_series, solve_each
from gridpipe.likelihood.reduction.sections import SECTION_CHANNELS, WHOLE_CHANNELS
from gridpipe.likelihood.search.relabel import reordered
from gridpipe.likelihood.search.tree import regrow_tree
from gridpipe.network.phases import ALL_PHASES

# Two meters are behind one transformer if they share this part of their impedance, and it stands
# this many standard errors from zero. A primary gives them a few percent.
SHARED_PART, SHARED_Z = 0.1, 6.0
# In meters. A smaller street does not show its tree without the rest of the feeder.
LEAST_STREET = 10
# Records overrule a section's names from this chance on, which takes four that agree.
DECISIVE = 0.999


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


def with_streets_regrown(tree: Estimate, prior: Prior) -> Estimate:
    """With the tree behind each delta-wye bank searched as if that were a feeder of its own.

    Unlike a line's, a bank's phases hardly affect each other. So in the whole feeder its street
    can come out as one chain for each phase. To the street alone, the bank is just a source.
    """
    feeds = tree.feeds[_are_local(tree)]
    feeds = feeds[tree.shifts(feeds) & (tree.phases_fed(feeds).sum(axis=1) > 1)]
    fits = tree.observed.by_channel(feeds).sum(axis=1) <= WHOLE_CHANNELS
    banks = feeds[fits & (feeds.sum(axis=1) >= LEAST_STREET)]
    for bank in banks[within(banks, banks).sum(axis=1) == 1]:
        inside = ~tree.feeds[:, ~bank].any(axis=1)
        channels = np.flatnonzero(tree.observed.by_channel(bank[None]))
        observed, rotation = tree.observed.of_customers(bank), tree.phasing.rotation
        phase = secondary_connections(rotation)[tree.phasing.phase[channels]]
        held = prior.records.pooled(
            list(channels[:, None]), np.zeros(len(phase), bool), phase, observed.between_phases
        )
        street = Estimate.without_branches(observed, Phasing(phase, rotation))
        street = street.with_branches(tree.feeds[np.ix_(inside, bank)], tree.impedance[inside])
        street = regrow_tree(street, replace(prior, records=held)).estimate
        tree = tree.with_branches(
            np.vstack([tree.feeds[~inside], street.feeds @ np.eye(len(bank), dtype=bool)[bank]]),
            np.vstack([tree.impedance[~inside], street.impedance]),
        )
    return tree


def named_by_records(tree: Estimate, prior: Prior) -> tuple[Estimate, Floats]:
    """With the names that rest on the records. And (channels,): the chance that those are right.

    Behind a delta-wye bank, only the drop that the whole feeder's load causes shows their names. A
    section has few of those loads, and takes the rest of that drop for noise. Nor does it tell all
    phases moved on by one from banks of the other clock number.
    """
    observed = tree.observed
    single = observed.is_customer & (tree.phasing.phase != ALL_PHASES)
    confidence, waiting = np.ones(len(single)), single & prior.records.may_shift
    if tree.shifted.any():
        everyone = np.arange(len(observed.meter_ids)) < observed.customers
        tree, confidence = _renamed(tree, prior, everyone, kept=tree.shifted)
    feeds = tree.feeds[_are_local(tree)]
    for bank in feeds[np.argsort(-feeds.sum(axis=1))]:
        members = observed.by_channel(bank[None])[0] & single
        if members.any() and waiting[members].all():
            tree, chance = _renamed(tree, prior, bank, kept=~members)
            confidence, waiting = np.minimum(confidence, chance), waiting & ~members
    return tree, confidence


def _renamed(tree: Estimate, prior: Prior, meters: Bools, kept: Bools) -> tuple[Estimate, Floats]:
    """These meters' phases in the order that the records give, and the chance of each name.

    kept: (channels,), those whose names on their own level the order has to leave as they are.
    """
    records, phasing = prior.records, tree.phasing
    moved = tree.observed.by_channel(meters[None])[0] & records.open
    phases = np.where(moved, ORDERS[:, phasing.phase], phasing.phase)
    names = [records.as_wound(replace(phasing, phase=each), tree.shifted)[1] for each in phases]
    same = np.equal(names, names[0])
    cost = np.where(same[:, kept].all(axis=1), list(map(prior.records_cost, phases)), np.inf)
    chance = softmax(-cost / 2)
    best = int(chance.argmax()) if chance.max() > DECISIVE else 0
    confidence = np.where(same[best], chance @ same, DOUBTFUL)
    return reordered(tree, prior, meters, best) if best else tree, confidence


def _are_local(tree: Estimate) -> Bools:
    """(branches,): all but the primary's, which have less impedance than some bank below them."""
    feeds = tree.feeds
    is_main = (tree.phases_fed(feeds).sum(axis=1) > 1) & (feeds.sum(axis=1) > 1)
    size_ohm = np.abs(np.einsum("epp->e", tree.matrices()))
    below_ohm = (within(feeds[is_main], feeds).T * size_ohm[is_main]).max(axis=1, initial=0)
    return ~tree.is_source & (size_ohm >= below_ohm)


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
