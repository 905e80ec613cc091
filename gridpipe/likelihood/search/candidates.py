"""The branches that a tree's neighbours have and it lacks."""

from collections import defaultdict

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.model.estimate import ROOT, as_bytes, nest
from gridpipe.likelihood.model.jacobian import TINY

NEW = -1  # the origin of a candidate that is no variant of an existing branch
# At a bus with more than this many things on it, each is paired only with its likeliest partners.
ALL_PAIRS_UP_TO = 7
PARTNERS = 3


def neighbouring_sets(
    feeds: Bools, score: Floats, variance: Floats, near: Bools
) -> tuple[Bools, Ints]:
    """Candidate sets of meters, and for each the branch that it varies, or NEW.

    What hangs on a bus, meters and branches alike, are its items. The candidates give a meter a
    branch of its own, group items under a new branch, and move one item across a branch in either
    direction. Together with dropping a branch, these reach every nearest-neighbour interchange.

    score: (meters, meters), that of an impedance which two meters share, with its
        `variance`. They only choose which groups to try at a crowded bus.
    near: (branches + 1,), the buses to look at, with the root last.
    """
    meters = feeds.shape[1]
    parent, lowest = nest(feeds)
    sets = np.vstack([feeds, np.eye(meters, dtype=bool)])
    on_bus = defaultdict(list)
    for item, bus in enumerate(np.concatenate([parent, lowest])):
        on_bus[bus].append(item)
    found, origin = [], []
    for bus, items in on_bus.items():
        if not near[bus]:
            continue
        members = sets[items]
        whole = np.ones(meters, dtype=bool) if bus == ROOT else feeds[bus]
        first, second, groups = _groupings(members, score, variance)
        branch = np.minimum(np.take(items, first), np.take(items, second))
        found += [whole & ~members, members[first] | members[second], members, groups, whole[None]]
        origin += [np.full(len(items), bus), np.where(branch < len(feeds), branch, NEW)]
        origin += [np.full(len(items) + len(groups) + 1, NEW)]
    if not found:
        return feeds[:0], np.zeros(0, np.int64)
    candidates = np.vstack([np.zeros((1, meters), dtype=bool), feeds, *found])
    firsts = np.unique(as_bytes(candidates), return_index=True)[1]
    fresh = np.sort(firsts[firsts > len(feeds)])
    return candidates[fresh], np.concatenate(origin)[fresh - len(feeds) - 1]


def _groupings(members: Bools, score: Floats, variance: Floats) -> tuple[Ints, Ints, Bools]:
    """Pairs of items as two index arrays, and larger groups as sets of meters."""
    count = len(members)
    if count < 5:  # then every group is a pair, or all but one item
        return *_PAIRS[count], members[:0]
    used = members.any(axis=0)
    within = members[:, used].astype(float)
    score, variance = (
        within @ matrix[np.ix_(used, used)] @ within.T for matrix in (score, variance)
    )
    variance = variance + TINY
    if count <= ALL_PAIRS_UP_TO:
        first, second = _PAIRS[count]
    else:
        affinity = score / np.sqrt(variance)
        np.fill_diagonal(affinity, -np.inf)
        first = np.repeat(np.arange(count), PARTNERS)
        second = np.argsort(-affinity, axis=1)[:, :PARTNERS].ravel()
    members, groups, open_ = members.copy(), [], ~np.eye(count, dtype=bool)
    for _ in range(count - 2):
        a, b = divmod(int(np.where(open_, score / np.sqrt(variance), -np.inf).argmax()), count)
        for matrix in (score, variance):
            matrix[a] += matrix[b]
            matrix[:, a] += matrix[:, b]
        open_[b] = open_[:, b] = False
        members[a] |= members[b]
        groups.append(members[a].copy())
    return first, second, np.array(groups)


_PAIRS = [np.triu_indices(count, 1) for count in range(ALL_PAIRS_UP_TO + 1)]


def conflicts(first: Bools, second: Bools) -> Bools:
    """(first, second): whether two sets of meters overlap without one holding the other."""
    overlap = first.astype(np.float32) @ second.astype(np.float32).T
    return (overlap > 0) & (overlap < np.minimum.outer(first.sum(axis=1), second.sum(axis=1)))
