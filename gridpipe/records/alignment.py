"""The fewest moves of meters and laterals that reconcile the records with a learned tree.

Each learned branch is matched with a recorded bus. It then votes, with its log odds, on where its
own meters and the others belong. A meter or a lateral moves when the votes outweigh its record.
Matching and moving alternate until nothing moves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.network import Network
from gridpipe.records.matching import Match, astray_meters, match_sets
from gridpipe.records.tree import Records

# Log odds of a recorded place against any one other: one record in fifty is wrong, and the true
# place is then one of about ten nearby.
RECORD_ODDS = float(np.log(500))
# And of premises that another meter has left, since most wrong places are meters that were swapped.
VACATED_ODDS = float(np.log(20))
MOST_CONFIDENCE = 0.999  # no learned branch counts for more
PER_BRANCH_CROSSED = 1e-3  # only breaks ties, towards short moves
MAX_ROUNDS = 30
SHUFFLES = 5
LATERALS_TRIED = 20  # in a round


def agreement(records: Records, sets: Bools, confidence: Floats, witnesses: Bools) -> float:
    """1 if the records allow every learned branch, and 0 if they are far from many sure ones.

    sets: (branches, meters). witnesses: (meters,), those whose learned place says something.
    """
    counted = witnesses & records.meters["recorded_bus"].notna().to_numpy()
    size = (sets & counted).sum(axis=1)
    worst = np.minimum(size, counted.sum() - size) - 1
    sets, weight, worst = sets[worst > 0], _log_odds(confidence[worst > 0]), worst[worst > 0]
    distance = match_sets(_with_meters(records), sets & counted, counted).distance
    return float(1 - weight @ np.minimum(distance / worst, 1) / (weight.sum() + RECORD_ODDS))


def chance_agreement(records: Records, sets: Bools, confidence: Floats, witnesses: Bools) -> float:
    """The `agreement` that the records would have with their meters shuffled."""
    orders = np.random.default_rng(0).permuted(
        np.tile(np.arange(len(witnesses)), (SHUFFLES, 1)), axis=1
    )
    return float(
        np.mean([agreement(records, sets[:, o], confidence, witnesses[o]) for o in orders])
    )


def align(records: Records, sets: Bools, confidence: Floats, witnesses: Bools) -> Records:
    """The records after the moves. The arguments are those of `agreement`."""
    buses, meters = records.buses, records.meters
    tree, weight = _with_meters(records), _log_odds(confidence)
    number = {bus: k for k, bus in enumerate(buses["to_bus"])}
    on_record = [*buses["recorded_from_bus"], *meters["recorded_bus"]]
    recorded = np.array([number.get(bus, -1) for bus in on_record])
    sure = np.r_[buses["move_confidence"], meters["move_confidence"]]
    counted = witnesses & (recorded[len(buses) :] >= 0)
    as_given = replace(tree, parent=np.where(recorded[1:] >= 0, recorded[1:], tree.parent))
    telling = (sets & counted).any(axis=1)
    sets, weight = sets[telling] & witnesses, weight[telling]
    disputed = match_sets(as_given, sets & counted, counted).distance > 0

    def settled(tree: Network, counted: Bools, laterals: int) -> _Round:
        rounds: dict[bytes, _Round] = {}
        while tree.parent.tobytes() not in rounds and len(rounds) < MAX_ROUNDS:
            this = _round(tree, recorded, sets, weight, counted, disputed, laterals)
            rounds[tree.parent.tobytes()], counted = this, witnesses
            tree = replace(tree, parent=this.next_parent)
        # The first round may have left meters out.
        return min([*rounds.values()][:0:-1] or rounds.values(), key=lambda each: each.cost)

    # A lateral's move mends much at once, and can hide that swapped meters explain more.
    best = min((settled(tree, counted, n) for n in (0, LATERALS_TRIED)), key=lambda r: r.cost)
    above = np.r_[-1, best.parent]
    sure = np.where(np.isnan(sure), np.minimum(expit(best.log_odds), MOST_CONFIDENCE), sure)
    sure[above == recorded] = np.nan
    names = np.array([*buses["to_bus"], None], object)[above]
    return Records(
        buses.assign(from_bus=names[: len(buses)], move_confidence=sure[: len(buses)]),
        meters.assign(bus=names[len(buses) :], move_confidence=sure[len(buses) :]),
    )


def _log_odds(confidence: Floats) -> Floats:
    return -np.log1p(-np.minimum(confidence, MOST_CONFIDENCE))


def _with_meters(records: Records) -> Network:
    network = records.network
    leaves = len(network.buses) + np.arange(len(network.channel_bus))
    parent = np.r_[network.parent, network.channel_bus]
    return Network(("",) * (len(parent) + 1), parent, channel_bus=leaves)


@dataclass(frozen=True)
class _Round:
    """parent, next_parent: the tree's, before and after those moves that do not interfere.

    cost: of the tree before: its distances by their sets' log odds, and its departures from record.
    log_odds: (nodes,), of each one's place in it against its recorded place, if those differ.
    """

    parent: Ints
    next_parent: Ints
    cost: float
    log_odds: Floats


def _round(
    tree: Network,
    recorded: Ints,
    sets: Bools,
    weight: Floats,
    counted: Bools,
    disputed: Bools,
    most_laterals: int,
) -> _Round:
    """recorded: (nodes,), the bus that each hangs on in the records, or -1.

    sets: of witnesses. counted: (meters,), the witnesses that have a place to be matched by.
    disputed: (sets,), those that the records as given do not allow.
    """
    leaves, above = tree.channel_bus, np.r_[-1, tree.parent]
    is_leaf, moved = np.arange(len(above)) >= leaves[0], np.flatnonzero(above != recorded)
    match = match_sets(tree, sets & counted, counted)
    astray = astray_meters(tree, match, sets) & counted
    laterals = _suspect_laterals(tree, match, astray, weight, counted)[:most_laterals]
    movers = np.union1d(np.r_[leaves[astray.any(axis=0)], laterals], moved)
    under = tree.path_sums(np.arange(1, len(above))[:, None] == movers)
    members = under[leaves].astype(np.float32)
    holds = 2 * (sets @ members) > (counted | sets.any(axis=0)) @ members

    # (sets, movers). A set that was matched by the meter itself cannot place it.
    matched = sets & counted & ~astray
    heard = weight[:, None] * (2 * (matched @ members) <= matched.sum(axis=1)[:, None])
    score, mends = match.votes(tree, heard, holds), astray @ members
    # A lateral can outweigh the rest of a set, which is therefore matched again without it.
    some = disputed | (match.distance > 0)
    for k in np.flatnonzero(~is_leaf[movers]):
        others = counted & ~under[leaves, k]
        rest = match_sets(tree, sets[some] & others, others)
        heard = weight[some] * (sets[some] & others).any(axis=1)
        score[:, k] = rest.votes(tree, heard, holds[some, k])
        mends[some, k] = match.distance[some] - rest.distance
    score += _prior(tree, recorded, movers, moved[is_leaf[moved]], is_leaf)
    score[under | is_leaf[:, None]] = -np.inf

    each = np.arange(len(movers))
    gain, log_odds = score.max(axis=0) - score[above[movers], each], np.zeros(len(above))
    log_odds[movers] = score[above[movers], each] - score[recorded[movers], each]
    parent, left, taken = tree.parent.copy(), match.distance.copy(), list[int]()
    # Of equal gains, the one that mends most comes first, and then the higher.
    for k in np.lexsort((tree.layers[movers - 1], -(weight @ mends).round(1), -gain.round(1))):
        node, bus, arrivals = movers[k], score[:, k].argmax(), parent[movers[taken] - 1]
        needless = weight[(mends[:, k] > 0) & (left <= 0)].sum()
        nested = under[[node, bus]][:, taken].any() or under[movers[taken], k].any()
        crowded = bus in arrivals or under[arrivals, k].any()
        if gain[k] - needless > PER_BRANCH_CROSSED / 2 and not (nested or crowded):
            parent[node - 1] = bus
            taken.append(k)
            left -= mends[:, k]
    cost = weight @ match.distance + RECORD_ODDS * (recorded[moved] >= 0).sum()
    meters = moved[is_leaf[moved]]
    cost -= VACATED_ODDS * len(np.intersect1d(above[meters], recorded[meters]))
    return _Round(tree.parent, parent, round(float(cost), 6), log_odds)


def _suspect_laterals(
    tree: Network, match: Match, astray: Bools, weight: Floats, counted: Bools
) -> Ints:
    """Those that are mostly astray, or that leave a bus where a set fails. The worst first."""
    nodes, above = len(tree.buses), np.r_[0, tree.parent]
    size, doubted = (
        tree.subtree_sums(np.bincount(tree.channel_bus, meters, nodes))
        for meters in (counted, weight @ astray)
    )
    failing = weight * (match.distance > 0)
    blame = doubted / np.maximum(size, 1) + (match.inside.maximum(0) @ failing)[above]
    blame *= (size > 1) & (size < size[above]) & (2 * size <= size[0])
    likeliest = np.argsort(-blame, kind="stable")
    return likeliest[blame[likeliest] > 0]


def _prior(
    tree: Network, recorded: Ints, movers: Ints, moved_meters: Ints, is_leaf: Bools
) -> Floats:
    """(nodes, movers): the log odds of each bus before the readings."""
    home, each = recorded[movers], np.arange(len(movers))
    at_home = np.arange(len(recorded))[:, None] == home
    crossed = tree.path_sums(np.where(tree.subtree_sums(at_home)[1:], -1.0, 1.0))
    prior = -PER_BRANCH_CROSSED * crossed
    vacated = np.setdiff1d(recorded[moved_meters], -1)
    arrivals = np.bincount(tree.parent[moved_meters - 1], minlength=len(recorded))
    is_own = (tree.parent[movers - 1] == vacated[:, None]) & np.isin(movers, moved_meters)
    prior[vacated] += VACATED_ODDS * (arrivals[vacated, None] == is_own) * is_leaf[movers]
    prior[home[home >= 0], each[home >= 0]] = RECORD_ODDS
    return prior
