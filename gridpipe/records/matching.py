"""Where in a recorded tree each learned branch comes nearest to fitting.

A learned branch is a set S of meters. The records allow it if some bus's laterals make it up
exactly, a meter at the bus being a lateral of one. Its distance from that at bus b counts the
meters of S that b does not feed, and in each lateral L the minority that would have to leave:

    distance(S, b) = |S - fed(b)| + sum over L of min(|L & S|, |L - S|)

The tree is one of nodes: the buses, and then a leaf for each meter, which is also its channel.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.network import Network

WHOLE_BRANCH = 0.1  # a vote that only breaks ties, towards sets that are whole recorded branches
# A recorded branch that feeds the set and one more meter allows it, by a further junction. But that
# meter is as likely to be misplaced, and gets this share of a vote against it.
ONE_MORE = 0.5
SETS_AT_ONCE = 500  # bounds the memory


@dataclass(frozen=True)
class Match:
    """distance: (sets,), at the nearest bus.

    inside, outside: (nodes, sets), a set's vote for crossing the branch into each node, by one of
        its own meters and by another.
    """

    distance: Floats
    inside: sparse.csc_array
    outside: sparse.csc_array

    def votes(self, tree: Network, weight: Floats, holds: Bools) -> Floats:
        """(nodes, ...) from (sets, ...): their votes on where something is, held or not."""
        return tree.path_sums(
            (self.inside @ (weight * holds) + self.outside @ (weight * ~holds))[1:]
        )


def fed_meters(network: Network, meter_bus: Ints) -> Bools:
    """(branches, meters): each branch as a set."""
    at_bus = np.arange(len(network.buses))[:, None] == meter_bus
    return network.subtree_sums(at_bus)[1:]


def match_sets(tree: Network, sets: Bools, counted: Bools) -> Match:
    """counted: (meters,), those that the sets are made of."""
    batches = np.array_split(sets, 1 + len(sets) // SETS_AT_ONCE)
    matches = [_match(tree, batch, counted) for batch in batches]
    return Match(
        np.concatenate([match.distance for match in matches]),
        sparse.hstack([match.inside for match in matches], format="csc"),
        sparse.hstack([match.outside for match in matches], format="csc"),
    )


def _match(tree: Network, sets: Bools, counted: Bools) -> Match:
    nodes, leaves, each = len(tree.buses), tree.channel_bus, np.arange(len(sets))
    at_node = np.zeros((nodes, 1 + len(sets)), np.float32)
    at_node[leaves] = np.c_[counted, sets.T]
    fed, in_set = np.hsplit(tree.subtree_sums(at_node), [1])
    children = sparse.csr_array(
        (np.ones(nodes - 1, np.float32), (tree.parent, np.arange(1, nodes))), (nodes, nodes)
    )
    distance = (in_set[0] - in_set + children @ np.minimum(in_set, fed - in_set))[: leaves[0]]
    top, bottom = _ends_of_nearest(tree, distance == distance.min(axis=0))

    # The set's meters belong below the top, and not in a lateral that mostly holds others.
    is_lateral = (np.r_[-1, tree.parent][:, None] == top) & (fed > 0)
    is_lateral[leaves] = False
    inside = -(is_lateral & (2 * in_set <= fed)).astype(np.float32)
    inside[top, each] += 1
    inside[bottom, each] += WHOLE_BRANCH
    # Other meters belong neither below its branch, nor in a lateral that mostly holds its own.
    outside = -(is_lateral & (2 * in_set >= fed) & (top == bottom)).astype(np.float32)
    outside[bottom, each] -= top != bottom
    one_more = (fed[top, 0] == in_set[0] + 1) & (in_set[top, each] == in_set[0]) & (in_set[0] > 1)
    outside[top, each] -= ONE_MORE * (one_more & (top == bottom))
    return Match(distance.min(axis=0), sparse.csc_array(inside), sparse.csc_array(outside))


def _ends_of_nearest(tree: Network, nearest: Bools) -> tuple[Ints, Ints]:
    """(sets,) each, from (buses, sets): the top and the bottom of the lowest run of nearest buses.

    A set that is a whole recorded branch fits the buses at both its ends, and any in series.
    """
    depth, rank, descendants = (
        by_node[: len(nearest), None]
        for by_node in (
            np.r_[0, tree.layers],
            tree.depth_first,
            tree.subtree_sums(np.ones(len(tree.buses))),
        )
    )
    bottom = np.where(nearest, depth, -1).argmax(axis=0)
    on_path = (rank <= rank[bottom, 0]) & (rank[bottom, 0] < rank + descendants)
    top_depth = np.where(on_path & ~nearest, depth, -1).max(axis=0) + 1
    return (on_path & (depth == top_depth)).argmax(axis=0), bottom


def astray_meters(tree: Network, match: Match, sets: Bools) -> Bools:
    """(sets, meters): whether the meter is on the wrong side of the set's match."""
    astray, clashing = np.zeros(sets.shape, dtype=bool), np.flatnonzero(match.distance)
    for some in np.array_split(clashing, 1 + len(clashing) // SETS_AT_ONCE):
        inside, outside = (votes[:, some].toarray() for votes in (match.inside, match.outside))
        own, other = (tree.path_sums(v[1:])[tree.channel_bus] + v[0] for v in (inside, outside))
        astray[some] = np.where(sets[some], own.T < 1 / 2, other.T < 0)
    return astray
