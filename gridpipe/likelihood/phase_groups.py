"""A first sorting of single-phase meters into phases, before there is a tree.

Load on one phase lowers that phase's voltage and, through the neutral, raises the others'. That
opposition tells phases from laterals, which merely ignore each other, so a feeder with fewer than
three phases in use is not forced into three groups.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import linear_sum_assignment

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.joint import expected_pool
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.shared import estimate_shared, whitened
from gridpipe.network.terminals import ALL_PHASES, phase_numbers

# A meter follows a reference phase if their departures from the reference's mean correlate by this
# many standard errors, and its own departure is at least this share of the reference's.
FOLLOWING_Z = 6.0
FOLLOWING_SLOPE = 0.5
# With a neutral like the phase conductors, a load raises other phases by a quarter of what it
# lowers its own. Opposition is accepted from this share, at this many standard errors.
LEAST_OPPOSITION = 0.04
OPPOSITION_Z = 3.5
MAX_CLUSTERS = 8  # more than three, since an odd meter or lateral can take up a cluster
# Where only the records tell groups apart, splitting must put this share more of them right.
RECORDS_MARGIN = 0.25


@dataclass(frozen=True)
class Records:
    """What is given about each channel's phase. All are (channels,).

    hint: the recorded or labelled phase, with A, B, C as 0, 1, 2, or ALL_PHASES for none.
    fixed: the head's labelled channels, which name the phases.
    single: known to be one phase. free: one phase or all three, for the readings to decide.
    """

    hint: Ints
    fixed: Bools
    single: Bools
    free: Bools

    @property
    def open(self) -> Bools:
        return self.single | self.free


def read_records(channels: pd.DataFrame) -> Records:
    label = channels["channel"].where(channels["channel"] != "", channels["recorded_phase"])
    hint, head = phase_numbers(label, "ABC"), channels["is_head"].to_numpy(bool)
    phases = channels["phases"].to_numpy()
    hint[(phases == 3) & (channels["channel"] == "")] = ALL_PHASES
    fixed = head & (hint != ALL_PHASES)
    single = ~head & ((phases == 1) | (hint != ALL_PHASES))
    return Records(hint, fixed, single, ~fixed & ~single & (head | (phases == 0)))


def first_phases(observed: Observations, records: Records) -> Ints:
    """(channels,): A, B, C as 0, 1, 2. All are ALL_PHASES if the feeder is taken as balanced."""
    phase = np.where(records.fixed, records.hint, ALL_PHASES)
    customers = records.open & (observed.meter >= 0)
    group = _follow_reference(observed, records, customers) if customers.any() else None
    if group is None and customers.sum() > 1:
        group = _group_by_coupling(observed, records, customers)
    if group is None and not records.single.any():
        return np.full(len(phase), ALL_PHASES)
    if group is None:
        voters = records.fixed if records.fixed.sum() == 1 else customers
        votes = records.hint[voters & (records.hint != ALL_PHASES)]
        phase[records.open] = np.bincount(votes, minlength=3).argmax()
    else:
        phase[customers] = group
    channels_of_meter = np.bincount(observed.meter + 1)[observed.meter + 1]
    labelled = customers & (channels_of_meter > 1)
    phase[labelled] = records.hint[labelled]
    return phase


def _follow_reference(observed: Observations, records: Records, customers: Bools) -> Ints | None:
    """By the head's three voltages, if it has them and most meters clearly follow one."""
    reference = np.flatnonzero(records.fixed & observed.seen.any(axis=0))
    if len(reference) < 3:
        return None
    level = observed.log_voltage[:, reference].mean(axis=1, keepdims=True)
    departure = whitened(observed, observed.log_voltage - level)[0]
    phases, own = departure[:, reference], departure[:, customers]
    size = np.linalg.norm(phases, axis=0) + 1e-300
    along = own.T @ phases / size
    z = along / (np.linalg.norm(own, axis=0)[:, None] + 1e-300) * np.sqrt(len(own) / 2)
    clear = ((z > FOLLOWING_Z) & (along / size > FOLLOWING_SLOPE)).any(axis=1)
    # Identical phases differ by rounding alone, which nothing should be said to follow.
    distinct = size.min() > 1e-7 * np.sqrt(len(own))
    return records.hint[reference][z.argmax(axis=1)] if distinct and clear.mean() > 0.5 else None


def _group_by_coupling(observed: Observations, records: Records, customers: Bools) -> Ints | None:
    """Cluster the shared resistances, which are positive only within a phase."""
    others = np.flatnonzero(observed.meter >= 0)
    meter = np.full(len(customers), -1)
    meter[others] = np.arange(len(others))
    apart = replace(observed, meter=meter, meter_ids=tuple(map(str, others)))
    shared = estimate_shared(apart, expected_pool(apart)).value
    shared = shared[np.ix_(customers[others], customers[others])]
    merges = linkage((shared.max() - shared)[np.triu_indices(len(shared), 1)], "average")
    cuts = cut_tree(merges, np.arange(2, min(len(shared) - 1, MAX_CLUSTERS) + 1)).T
    cuts = [*cuts, np.arange(len(shared))] if len(shared) <= MAX_CLUSTERS else list(cuts)
    hint = records.hint[customers]
    for count in (3, 2):
        for cluster in cuts:
            if seeds := _opposed_clusters(shared, cluster, count):
                return _name(_grow(shared, cluster, seeds), hint)
    recorded = hint != ALL_PHASES
    named = max((_name(c, hint) for c in cuts[:2]), key=lambda names: (names == hint).sum())
    gained = (named == hint).sum() - np.bincount(hint[recorded], minlength=1).max()
    return named if gained >= max(2, RECORDS_MARGIN * recorded.sum()) else None


def _opposed_clusters(shared: Floats, cluster: Ints, count: int) -> tuple[int, ...]:
    """The largest `count` clusters that all oppose each other, if there are any."""
    largest_first = np.argsort(-np.bincount(cluster), kind="stable")
    opposed = {
        (a, b): _oppose(shared, cluster == a, cluster == b)
        for a, b in combinations(largest_first, 2)
    }
    fitting = (
        s for s in combinations(largest_first, count) if all(map(opposed.get, combinations(s, 2)))
    )
    return next(fitting, ())


def _oppose(shared: Floats, first: Bools, second: Bools) -> bool:
    """Whether meters that lie deeper in their own group respond more negatively to the other."""
    depth, response = [], []
    for own, other in ((first, second), (second, first)):
        if own.sum() > 2:
            within = shared[np.ix_(own, own)]
            mean = (within.sum(axis=1) - np.diag(within)) / (own.sum() - 1)
            across = shared[np.ix_(own, other)].mean(axis=1)
            depth.append(mean - mean.mean())
            response.append(across - across.mean())
    freedom = sum(map(len, depth)) - len(depth) - 1
    if freedom < 2:
        return False
    x, y = np.concatenate(depth), np.concatenate(response)
    slope = x @ y / (x @ x + 1e-300)
    error = np.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x + 1e-300))
    return bool(slope < -max(LEAST_OPPOSITION, OPPOSITION_Z * error))


def _grow(shared: Floats, cluster: Ints, seeds: tuple[int, ...]) -> Ints:
    """Join the other clusters to the seeds, the best-attached first."""
    group = np.full(len(cluster), -1)
    for number, seed in enumerate(seeds):
        group[cluster == seed] = number
    while (group < 0).any():
        _, joining, number = max(
            (shared[np.ix_(cluster == c, group == g)].mean(), c, g)
            for c in np.unique(cluster[group < 0])
            for g in range(len(seeds))
        )
        group[cluster == joining] = number
    return group


def _name(group: Ints, hint: Ints) -> Ints:
    """Number the groups so that they agree with as many records as possible."""
    agreement = np.eye(3)[group].T @ (hint[:, None] == np.arange(3))
    return linear_sum_assignment(agreement + 1e-3 * np.eye(3), maximize=True)[1][group]
