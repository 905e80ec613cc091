"""Moves between one cable for several phases and a cable for each, which no small steps make."""

from collections.abc import Iterator

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.model.estimate import Estimate, nest, within
from gridpipe.likelihood.model.impedance import feeds_several, to_coordinates
from gridpipe.network.phases import ALL_PHASES, sequence_impedance

# The cosine between two mains' counts of meters by phase. One phase against all three gives 0.58.
DIFFERENT_PHASES = 0.55
NO_MUTUAL = 0.25  # of the self impedance or resistance; a shared neutral gives a half
NO_POSITIVE_SEQUENCE = 0.1  # r1 over r0; a shared neutral gives a quarter


def split_pairs(estimate: Estimate) -> Iterator[Estimate]:
    """The tree with own branches for two things that share one without mutual impedance.

    They are meters, or subtrees such as two transformers. On different phases, shared and separate
    branches fit alike, and only the priors prefer either.
    """
    feeds, loops = estimate.feeds, estimate.loops(estimate.feeds)
    r_ohm, x1_ohm, mutual_r, mutual_x = to_coordinates(estimate.impedance, loops).T[:4]
    own_ohm, mutual_ohm = np.hypot(r_ohm, x1_ohm + mutual_x), np.hypot(mutual_r, mutual_x)
    items, bus = np.vstack([feeds, np.eye(feeds.shape[1], dtype=bool)]), np.concatenate(nest(feeds))
    uncoupled = (mutual_ohm < NO_MUTUAL * own_ohm) | (mutual_r < NO_MUTUAL * r_ohm)
    for branch in np.flatnonzero(uncoupled & feeds_several(loops) & ~estimate.is_source):
        own = items[bus == branch]
        if len(own) == 2 and not estimate.phases_fed(own).all(axis=0).any():
            kept = np.r_[np.flatnonzero(np.arange(len(feeds)) != branch), branch, branch]
            sets = np.vstack([feeds[kept[:-2]], own])
            yield estimate.with_branches(sets, estimate.impedance[kept]).tidied()


def freed_totals(estimate: Estimate) -> Iterator[Estimate]:
    """The tree with the meters that total three phases above a main of mere zero sequence.

    That main has no effect on them, so again only the priors prefer either. It is really the loop
    of the other meters, as of a single-phase transformer beside a bank.
    """
    feeds, (z1_ohm, z0_ohm) = estimate.feeds, sequence_impedance(estimate.impedance)
    meters = np.eye(feeds.shape[1], dtype=bool)
    totals = estimate.observed.by_channel(meters) @ (estimate.phasing.phase == ALL_PHASES)
    mixed = (feeds @ totals) & (feeds @ ~totals) & ~estimate.is_source
    found = np.flatnonzero(mixed & (z1_ohm.real < NO_POSITIVE_SEQUENCE * z0_ohm.real))
    for branch in found[np.argsort(-z0_ohm.real[found])]:
        below = mixed & within(feeds, feeds[[branch]])[:, 0]
        yield estimate.with_branches(feeds & ~np.outer(below, totals), estimate.impedance).tidied()


def joined_cables(estimate: Estimate) -> Iterator[Estimate]:
    """For two mains that leave a bus and feed mostly different phases, the tree with one for both.

    Noise that neighbours share cancels only in the right tree, so one that is half mended looks
    worse than one that gives a phase its own cable. The mains' longest paths, by meters, are laid
    side by side by resistance. The largest come first.
    """
    feeds, phasing = estimate.feeds, estimate.phasing
    parent, meters = nest(feeds)[0], feeds.sum(axis=1)
    r_ohm = np.maximum(to_coordinates(estimate.impedance, estimate.loops(feeds))[:, 0], 0)
    plain, shifted = (
        estimate.observed.by_channel(feeds) @ phasing.current_share.T @ abs(phasing.terminals)
    )
    by_phase = np.where(estimate.shifts(feeds)[:, None], shifted, plain)
    by_phase /= np.linalg.norm(by_phase, axis=1, keepdims=True)
    apart = (by_phase @ by_phase.T < DIFFERENT_PHASES) & np.outer(meters > 1, meters > 1)
    apart &= parent[:, None] == parent
    pairs = np.argwhere(np.triu(apart))
    for pair in sorted(pairs, key=lambda pair: -meters[pair].min()):
        paths = [_main_path(top, parent, meters) for top in pair]
        joined = _side_by_side(feeds, r_ohm, paths)
        kept = ~np.isin(np.arange(len(feeds)), np.concatenate(paths))
        impedance = np.pad(estimate.impedance[kept], ((0, len(joined)), (0, 0), (0, 0)))
        tree = estimate.with_branches(np.vstack([feeds[kept], joined]), impedance).tidied()
        if estimate.shifts(joined[:1]).all():  # the two may begin with phases of one bank
            bank = np.eye(3) * estimate.self_ohm[pair].mean()
            tree = tree.with_branches(
                np.vstack([tree.feeds, joined[:1]]), np.vstack([tree.impedance, bank[None]])
            )
        yield tree


def _main_path(top: int, parent: Ints, meters: Ints) -> Ints:
    """Down from a branch, always into the one that feeds the most, while that is several."""
    path = [top]
    while (below := np.where(parent == path[-1], meters, 0)).max() > 1:
        path.append(int(below.argmax()))
    return np.array(path)


def _side_by_side(feeds: Bools, r_ohm: Floats, paths: list[Ints]) -> Bools:
    """The sets of meters of one path that has the buses of both."""
    ends = [np.cumsum(r_ohm[path]) for path in paths]
    every = np.sort(np.concatenate(ends))
    first, second = (
        np.pad(feeds[path], ((0, 1), (0, 0)))[np.searchsorted(own, every)]
        for path, own in zip(paths, ends, strict=True)
    )
    return np.asarray(first | second)
