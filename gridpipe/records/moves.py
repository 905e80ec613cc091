"""The fewest moves of meters and laterals that reconcile a tree with a learned one.

This is the one comparison of trees. The tree is the records', or for `diff` an earlier model's, and
is said to be on record in both cases. Its nodes are its buses, and then a leaf for each meter.

    cost = sum over shown branches of (log odds) (distance from being a branch of the tree)
           + RECORD_ODDS (nodes moved) - VACATED_ODDS (meters that took another's premises)

In each round, every shown branch is matched with a bus, and votes with its log odds on where its
own meters and the others belong. A node moves when the votes outweigh its record.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.network import Network
from gridpipe.records.matching import Match, astray_meters, match_sets

# Log odds of a recorded place against any one other: one record in fifty is wrong, and the true
# place is then one of about ten nearby.
RECORD_ODDS = float(np.log(500))
VERIFIED_ODDS = RECORD_ODDS  # further ones, where a survey has confirmed the place
# And of premises that another meter has left, since most wrong places are meters that were swapped.
VACATED_ODDS = float(np.log(20))
MOST_CONFIDENCE = 0.999  # no learned branch counts for more
PER_BRANCH_CROSSED = 1e-3  # only breaks ties, towards short moves
MAX_ROUNDS = 30
LATERALS_TRIED = 20  # in a round
NOWHERE = -1
LEVELS_APART = 2.5  # by this factor. One secondary can have both 120 and 240 V.


@dataclass(frozen=True)
class ShownBranches:
    """A learned tree, each of whose branches is known by the set of meters that it feeds.

    sets: (branches, meters). confidence: (branches,).
    witnesses: (meters,), those whose learned place says something.
    """

    sets: Bools
    confidence: Floats
    witnesses: Bools

    @cached_property
    def log_odds(self) -> Floats:
        return -np.log1p(-np.minimum(self.confidence, MOST_CONFIDENCE))


@dataclass(frozen=True)
class Arrangement:
    """above: (nodes,), the bus that each hangs on. The root's is NOWHERE.

    log_odds: (nodes,), of that place against the recorded one, where they differ.
    """

    above: Ints
    log_odds: Floats
    cost: float


def with_meter_leaves(network: Network) -> Network:
    """The tree of nodes. Each channel is taken for a meter, and sits on its own leaf."""
    leaves = len(network.buses) + np.arange(len(network.channel_bus))
    parent = np.r_[network.parent, network.channel_bus]
    return Network(("",) * (len(parent) + 1), parent, channel_bus=leaves)


def find_arrangements(
    tree: Network,
    recorded: Ints,
    shown: ShownBranches,
    odds: Floats | float = RECORD_ODDS,
    level_v: Floats | float = np.nan,
) -> list[Arrangement]:
    """The best by moving meters alone, and the best by moving laterals too.

    A lateral's move mends much at once, and can hide that swapped meters explain more.
    tree: of nodes, where the search starts. recorded: (nodes,), each one's bus, or NOWHERE.
    odds: (nodes,), the log odds of each one's record.
    level_v: (nodes,), the buses' nominal voltages where known. A lateral stays on its level.
    """
    on_record = shown.witnesses & (recorded[tree.channel_bus] != NOWHERE)
    telling = (shown.sets & on_record).any(axis=1)
    sets = shown.sets[telling] & shown.witnesses
    as_given = replace(tree, parent=np.where(recorded[1:] != NOWHERE, recorded[1:], tree.parent))
    disputed = match_sets(as_given, sets & on_record, on_record).distance > 0
    odds, level_v = (np.broadcast_to(each, recorded.shape) for each in (odds, level_v))
    first = _Round(
        tree, recorded, odds, level_v, sets, shown.log_odds[telling], on_record, disputed
    )
    return [_settle(first, shown.witnesses, laterals) for laterals in (0, LATERALS_TRIED)]


def _settle(this: "_Round", witnesses: Bools, laterals: int) -> Arrangement:
    """The cheapest tree that the rounds reach before one of them comes again."""
    seen: dict[bytes, Arrangement] = {}
    while this.above.tobytes() not in seen and len(seen) < MAX_ROUNDS:
        movers = this.movers(laterals)
        seen[this.above.tobytes()] = this.arrangement(movers)
        this = replace(this, tree=this.after_moves(movers), counted=witnesses)
    # The first round's cost leaves out the meters that are not on record.
    first, *later = seen.values()
    return min(reversed(later), key=lambda arrangement: arrangement.cost, default=first)


@dataclass(frozen=True)
class _Movers:
    """The nodes that may move in a round.

    carries: (nodes, movers), whether the node goes along with the mover.
    log_odds: (nodes, movers), of the mover hanging on each node.
    mends: (sets, movers), by how much the set's distance falls without the mover.
    """

    nodes: Ints
    carries: Bools
    log_odds: Floats
    mends: Floats


@dataclass(frozen=True)
class _Round:
    """sets, weight: the shown branches' witnesses, and their log odds.

    counted: (meters,), the witnesses that have a place to be matched by.
    disputed: (sets,), those that the records as given do not allow.
    """

    tree: Network
    recorded: Ints
    odds: Floats
    level_v: Floats
    sets: Bools
    weight: Floats
    counted: Bools
    disputed: Bools

    @cached_property
    def above(self) -> Ints:
        return np.r_[NOWHERE, self.tree.parent]

    @cached_property
    def is_meter(self) -> Bools:
        return np.arange(len(self.above)) >= self.tree.channel_bus[0]

    @cached_property
    def moved(self) -> Bools:
        """(nodes,): those that are not where the records have them."""
        return self.above != self.recorded

    @cached_property
    def match(self) -> Match:
        return match_sets(self.tree, self.sets & self.counted, self.counted)

    @cached_property
    def astray(self) -> Bools:
        """(sets, meters): whether the meter is on the wrong side of the set's match."""
        return astray_meters(self.tree, self.match, self.sets) & self.counted

    def arrangement(self, movers: _Movers) -> Arrangement:
        """The tree as it stands."""
        each, log_odds = np.arange(len(movers.nodes)), np.zeros(len(self.above))
        here, home = (movers.log_odds[at[movers.nodes], each] for at in (self.above, self.recorded))
        log_odds[movers.nodes] = here - home
        meters = self.moved & self.is_meter
        cost = (
            self.weight @ self.match.distance
            + self.odds @ (self.moved & (self.recorded != NOWHERE))
            - VACATED_ODDS * len(np.intersect1d(self.above[meters], self.recorded[meters]))
        )
        return Arrangement(self.above, log_odds, round(float(cost), 6))

    def movers(self, most_laterals: int) -> _Movers:
        """The meters that are astray, the most suspect laterals, and all that have moved before."""
        tree = self.tree
        suspects = np.r_[
            tree.channel_bus[self.astray.any(axis=0)], self._suspect_laterals()[:most_laterals]
        ]
        nodes = np.union1d(suspects, np.flatnonzero(self.moved))
        carries = tree.path_sums(np.arange(1, len(self.above))[:, None] == nodes)
        votes, mends = self._votes(nodes, carries[tree.channel_bus])
        log_odds = votes + self._prior(nodes)
        step = np.abs(np.log(self.level_v[:, None] / self.level_v[self.above[nodes]]))
        other_level = (step > np.log(LEVELS_APART)) & ~self.is_meter[nodes]
        log_odds[carries | self.is_meter[:, None] | other_level] = -np.inf
        return _Movers(nodes, carries, log_odds, mends)

    def _suspect_laterals(self) -> Ints:
        """Those that are mostly astray, or that leave a bus where a set fails. The worst first."""
        tree, above = self.tree, np.r_[0, self.tree.parent]
        size, weight_astray = (
            tree.subtree_sums(np.bincount(tree.channel_bus, by_meter, len(above)))
            for by_meter in (self.counted, self.weight @ self.astray)
        )
        weight_failing = self.match.inside.maximum(0) @ (self.weight * (self.match.distance > 0))
        is_lateral = (size > 1) & (size < size[above]) & (2 * size <= size[0])
        blame = (weight_astray / np.maximum(size, 1) + weight_failing[above]) * is_lateral
        worst_first = np.argsort(-blame, kind="stable")
        return worst_first[blame[worst_first] > 0]

    def _votes(self, movers: Ints, members: Bools) -> tuple[Floats, Floats]:
        """(nodes, movers): the sets' votes for each place. And `_Movers.mends`.

        members: (meters, movers), the meters of each.
        """
        tree, sets, counted, match = self.tree, self.sets, self.counted, self.match
        counts = members.astype(np.float32)
        # (sets, movers). A set holds a mover if it has most of its meters.
        holds = 2 * (sets @ counts) > (counted | sets.any(axis=0)) @ counts
        # A set that was matched mostly by the mover itself cannot place it.
        matched_by = sets & counted & ~self.astray
        independent = 2 * (matched_by @ counts) <= matched_by.sum(axis=1)[:, None]
        votes = match.votes(tree, self.weight[:, None] * independent, holds)
        mends = (self.astray @ counts).astype(float)

        # A lateral can outweigh the rest of a set, which is therefore matched again without it.
        at_issue = self.disputed | (match.distance > 0)
        for k in np.flatnonzero(~self.is_meter[movers]):
            others = counted & ~members[:, k]
            rest = sets[at_issue] & others
            again = match_sets(tree, rest, others)
            weight = self.weight[at_issue] * rest.any(axis=1)
            votes[:, k] = again.votes(tree, weight, holds[at_issue, k])
            mends[at_issue, k] = match.distance[at_issue] - again.distance
        return votes, mends

    def _prior(self, movers: Ints) -> Floats:
        """(nodes, movers): the log odds of each place before the readings."""
        tree, home = self.tree, self.recorded[movers]
        at_home = np.arange(len(self.above))[:, None] == home
        towards_home = tree.subtree_sums(at_home)[1:]
        prior = -PER_BRANCH_CROSSED * tree.path_sums(np.where(towards_home, -1.0, 1.0))

        # Premises that a meter has left are free for another, unless a third has moved in.
        meters = self.moved & self.is_meter
        vacated = np.setdiff1d(self.recorded[meters], NOWHERE)
        moved_in = np.bincount(self.above[meters], minlength=len(self.above))[vacated]
        itself = (self.above[movers] == vacated[:, None]) & meters[movers]
        prior[vacated] += VACATED_ODDS * (moved_in[:, None] == itself) * self.is_meter[movers]
        return np.where(at_home, self.odds[movers], prior)

    def after_moves(self, movers: _Movers) -> Network:
        """The tree after those of the best moves that do not interfere with each other."""
        nodes, carries, mends = movers.nodes, movers.carries, movers.mends
        best = movers.log_odds.argmax(axis=0)
        gain = movers.log_odds.max(axis=0) - movers.log_odds[self.above[nodes], range(len(nodes))]
        # Of equal gains, the one that mends most comes first, and then the higher in the tree.
        keys = self.tree.layers[nodes - 1], -(self.weight @ mends).round(1), -gain.round(1)
        distance_left, made = self.match.distance.copy(), list[int]()
        for k in np.lexsort(keys):
            mended_already = self.weight[(mends[:, k] > 0) & (distance_left <= 0)].sum()
            carried = carries[[nodes[k], best[k]]][:, made].any()
            carrying = carries[np.r_[nodes[made], best[made]].astype(int), k].any()
            worth_it = gain[k] - mended_already > PER_BRANCH_CROSSED / 2
            if worth_it and not (carried or carrying or best[k] in best[made]):
                made.append(k)
                distance_left -= mends[:, k]
        above = self.above.copy()
        above[nodes[made]] = best[made]
        return replace(self.tree, parent=above[1:])
