"""Ways to put the channels on phases, to start the search from.

Voltages on one phase rise and fall together, and through the neutral they oppose the other phases'.
So the channels are clustered by how their voltages correlate. The objective then says how many of
the clusters are really phases.
"""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import CONNECTIONS, ORDERS, PhaseRecords
from gridpipe.network.naming import best_order, phase_votes
from gridpipe.network.phases import ALL_PHASES, PHASE_PAIRS

RELOCATIONS = 4
NEIGHBOUR_POWER = 4  # of a correlation, so that 0.84 makes half a vote
NEAR = 6.0  # a load that moves a voltage this many times as much as is usual is near it


def first_phases(observed: Observations, records: PhaseRecords) -> list[Ints]:
    """Each channel's phase in several distinct starts: all alike, as recorded, and as clustered."""
    found = [all_alike(observed, records)]
    if not (records.open & observed.is_customer).any():
        return found
    plain = observed.whitened(observed.log_voltage)
    if (records.recorded[records.single] != ALL_PHASES).any():
        voted = _by_neighbours(observed, records, plain)
        found += [each for each in voted if (each[records.single] != ALL_PHASES).all()]
    for rows in (plain, _without_near_loads(observed, plain), observed.unexplained):
        found += phases_from(observed, records, rows)
    return list({_partition(phase): phase for phase in found[::-1]}.values())[::-1]


def _by_neighbours(observed: Observations, records: PhaseRecords, rows: Floats) -> Ints:
    """`records.expected`, outvoted by the records of the meters whose voltages are most alike.

    A few wrong ones among close neighbours spoil a first tree more than leaving all on one phase.
    """
    read, phases, single = observed.has_voltage, records.expected, CONNECTIONS[:-1]
    alike = _correlation(rows.T @ rows, read / read.sum()).clip(min=0) ** NEIGHBOUR_POWER
    votes = (alike + TINY) * np.outer(read, read) @ (phases[:, :, None] == single)
    votes *= np.isin(single, PHASE_PAIRS) == records.on_pair[:, None]
    voted = records.single & observed.is_whole_meter & votes.any(axis=2)
    return np.where(voted, votes.argmax(axis=2), phases)


def _without_near_loads(observed: Observations, rows: Floats) -> Floats:
    """The whitened voltages, less what the loads near each do to it.

    Behind a service transformer, that is far more than the primary's drop, which shows the phase.
    """
    loads, count = observed.weighted_loads(1), len(observed.meter)
    regressors = loads.weighting.whiten(observed.load_rows)
    rows = rows - rows[:, observed.has_voltage].mean(axis=1, keepdims=True)
    response = loads.inverse @ (regressors.T @ rows)
    response -= np.median(response, axis=1, keepdims=True)
    size = np.abs(response[:count])
    near = size > NEAR * np.median(size[observed.load_variance > 0])
    return rows - regressors @ (response * np.tile(near, (2, 1)))


def _partition(phase: Ints) -> bytes:
    """A key that is equal for two starts whose groups differ only in their names."""
    return np.where(phase == ALL_PHASES, ALL_PHASES, pd.factorize(phase)[0]).tobytes()


def phases_from(observed: Observations, records: PhaseRecords, rows: Floats) -> list[Ints]:
    """Phases under which these series, (rows, channels) and whitened, move together."""
    if not (records.open & observed.is_customer).any():
        return []
    grouped = (records.open & observed.is_customer | records.fixed) & observed.has_voltage
    expected = records.expected[0]
    on_record = records.flipped(expected)
    recorded, fixed = on_record[grouped], records.fixed[grouped]
    # The voltage between two phases falls where that of the third rises.
    rows = np.where(records.on_pair, 2 * rows[:, grouped].mean(axis=1, keepdims=True) - rows, rows)
    found = {}
    for group in _clusters(rows[:, grouped], fixed, recorded):
        phase = np.where(records.single, np.maximum(on_record, 0), on_record)
        phase[grouped] = np.where(fixed, recorded, _named(group, recorded, fixed))
        phase = records.flipped(phase)
        # A meter that reports three phases has one of each, as labelled if the groups allow.
        for channels in observed.triples[records.open[observed.triples].all(axis=1)]:
            orders = ORDERS[:, 3:6] if records.on_pair[channels[0]] else ORDERS[:, :3]
            merit = 2 * (orders == phase[channels]) + (orders == expected[channels])
            phase[channels] = orders[merit.sum(axis=1).argmax()]
        found[phase.tobytes()] = phase
    return list(found.values())


def all_alike(observed: Observations, records: PhaseRecords) -> Ints:
    """The phases where nothing tells meters apart: one for all, or else a balanced feeder."""
    if not records.single.any() and records.fixed.sum() != 1:
        return np.where(records.fixed, records.recorded, ALL_PHASES)
    voters = records.fixed if records.fixed.sum() == 1 else records.open
    expected = records.expected[0]
    votes = records.flipped(expected)[voters & (expected != ALL_PHASES)]
    reports_each_phase = np.bincount(observed.meter + 1)[observed.meter + 1] > 1
    labelled = records.fixed | (reports_each_phase & records.open)
    others = np.where(records.open, np.bincount(votes, minlength=3).argmax(), ALL_PHASES)
    return np.where(labelled & (expected != ALL_PHASES), expected, records.flipped(others))


def _correlation(covariance: Floats, weight: Floats) -> Floats:
    """The correlations of the voltages, once their weighted mean is taken out of each."""
    with_mean = covariance @ weight
    centred = covariance - with_mean - with_mean[:, None] + weight @ with_mean
    size = np.sqrt(np.maximum(np.diag(centred), np.sqrt(TINY)))
    return centred / np.outer(size, size)


def _clusters(series: Floats, fixed: Bools, recorded: Ints) -> list[Ints]:
    """Ways to form three groups, or two. Channels fixed on different phases are never in one."""
    covariance, count = series.T @ series, len(fixed)
    if count < 2:
        return []
    distance = np.maximum(1 - _correlation(covariance, np.full(count, 1 / count)), 0)
    distance[np.outer(fixed, fixed) & (recorded[:, None] != recorded)] = count**2
    # Average linkage finds a phase with few meters, and Ward's is not distracted by an odd meter.
    trees = [linkage(distance[np.triu_indices(count, 1)], how) for how in ("average", "ward")]
    cuts = [(tree, 3) for tree in trees] + [(trees[1], 2)] * (len(set(recorded[fixed])) < 3)
    return [_relocate(covariance, fcluster(tree, k, "maxclust") - 1, fixed) for tree, k in cuts]


def _relocate(covariance: Floats, group: Ints, fixed: Bools) -> Ints:
    """Move the channels to the groups that they correlate with most.

    The groups count equally in the mean voltage, which would else be the largest group's own.
    """
    for _ in range(RELOCATIONS):
        used = np.unique(group)
        members = group == used[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        correlation = _correlation(covariance, (members / sizes).mean(axis=0))
        np.fill_diagonal(correlation, 0)
        mean = members @ correlation / np.maximum(sizes - members, 1)
        group = np.where(fixed, group, used[mean.argmax(axis=0)])
    return group


def _named(group: Ints, recorded: Ints, fixed: Bools) -> Ints:
    """Number the groups as the head's channels do, and else as most records do."""
    group = pd.factorize(group)[0]  # where nothing names them, in the order of the channels
    return best_order(phase_votes(group, recorded, np.where(fixed, len(group), 1)))[group]
