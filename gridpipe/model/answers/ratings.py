"""The room that ratings and service fuses leave for a new load, at unity power factor.

On a phase that carries P + jQ and is rated at S,

    room for import = sqrt(S^2 - Q^2) - P,    room for export = sqrt(S^2 - Q^2) + P

at all but the allowed share of the window's samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.network import Network
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import ROOT_3, SPLIT_PHASE_V
from gridpipe.network.parts import Branches
from gridpipe.network.phases import ALL_PHASES

OVERLOADED_SHARE = 0.01  # of the samples. Heat takes time to build up.
# Of a three-phase customer's total, this much may be on one phase, and none on another. On measured
# streets the busiest phase of a home carried a median 62% of its current.
BUSIEST_PHASE_SHARE = 2 / 3


@dataclass(frozen=True)
class Loading:
    """The rated branches, the supply's first. bus: where each ends, or 0 above the root.

    ratio: (branches, samples), the load over the rating, on the busiest phase.
    """

    branches: Branches
    bus: Ints
    ratio: Floats


def with_loads_and_ratings(
    feeder: Feeder, times: pd.DatetimeIndex, power_va: Complexes, unmetered_va: Complexes
) -> tuple[Feeder, Loading]:
    """With its branches' `peak_va` and `loading`, and its channels' `rated_room_w` and `rated_by`.

    power_va: (samples, channels). unmetered_va: (samples,), what the head delivers beyond those.
    """
    network = feeder.network
    branches, bus, rating_va = rated_branches(feeder)
    room_w, ratio = np.empty((len(bus), 2, 3)), np.zeros((len(bus), len(power_va)))
    total_va = np.zeros((len(network.buses), len(power_va)), np.complex64)
    for phase, flow_va in enumerate(phase_flows(feeder, times, power_va, unmetered_va)):
        room_w[:, :, phase] = _least_room(_room_by_time(rating_va, flow_va[bus]))
        np.maximum(ratio, np.abs(flow_va[bus]) / rating_va[:, None], out=ratio)
        total_va += flow_va
    loading = np.full(len(network.buses), np.nan)
    loading[bus] = ratio.max(axis=1)
    feeder = feeder.with_branches(peak_va=np.abs(total_va[1:]).max(axis=1), loading=loading[1:])
    path_w, tightest = _least_on_path(network, bus, room_w)

    # (channels, ways, phases). A load takes its share of each phase's room.
    shares = np.abs(network.power_shares)[:, None]
    own_w = np.full(path_w[network.channel_bus].shape, np.inf)
    np.divide(path_w[network.channel_bus], shares, out=own_w, where=shares > 0)
    phase = own_w.argmin(axis=2)[..., None]
    branch = np.take_along_axis(tightest[network.channel_bus], phase, axis=2)[..., 0]
    causes = np.append(rating_names(branches), "")[branch]

    lines_w, (fused, by_time_w) = own_w.min(axis=2), _fuse_room(feeder, power_va)
    fuse_w = np.full(lines_w.shape, np.inf)
    fuse_w[fused] = _least_room(by_time_w)
    feeder = feeder.with_channels(
        rated_room_w=np.minimum(lines_w, fuse_w),
        rated_by=np.where(fuse_w < lines_w, "its fuse", causes),
    )
    return feeder, Loading(branches, bus, ratio)


def rating_names(branches: Branches) -> Texts:
    names = np.where(branches.line_id != "", branches.line_id, "the branch to " + branches.to_bus)
    return np.asarray("rating of " + names, object)


def _room_by_time(rating_va: Floats, flow_va: Complexes) -> Floats:
    """(ways, rows, samples), export first, from (rows,) ratings and (rows, samples) flows."""
    most_w = np.sqrt(np.maximum(rating_va[:, None] ** 2 - flow_va.imag**2, 0))
    return np.array([most_w + flow_va.real, most_w - flow_va.real])


def _least_room(room_w: Floats) -> Floats:
    """(rows, ways) from `_room_by_time`: at all but the allowed share of the samples."""
    allowed = int(OVERLOADED_SHARE * room_w.shape[2])
    return np.partition(room_w, allowed)[:, :, allowed].T.clip(min=0)


@dataclass(frozen=True)
class RatedRoom:
    """The ratings and fuses that some meters' further loads use, with a row for each phase of each.

    use: (rows, meters), the share of each load that it carries. room_w: (rows, times), by way.
    """

    name: Texts
    use: Floats
    room_w: dict[str, Floats]


def rated_room(
    feeder: Feeder,
    times: pd.DatetimeIndex,
    power_va: Complexes,
    unmetered_va: Complexes,
    shares: Floats,
    is_third: Bools | bool,
) -> RatedRoom:
    """shares: (loads, channels), how each further load spreads over its meter's channels."""
    network, (branches, bus, rating_va) = feeder.network, rated_branches(feeder)
    fused, fuse_w = _fuse_room(feeder, power_va, is_third)
    names, use, room_w = [np.full(fused.sum(), "its fuse")], [shares.T[fused]], [fuse_w]
    flows = phase_flows(feeder, times, power_va, unmetered_va) if len(bus) else ()
    for flow_va, of_phase in zip(flows, np.abs(network.power_shares.T), strict=False):
        at_bus = np.zeros((len(network.buses), len(shares)))
        np.add.at(at_bus, network.channel_bus, (shares * of_phase).T)
        carried = network.subtree_sums(at_bus)[bus]
        used = carried.any(axis=1)
        names.append(rating_names(branches)[used])
        use.append(carried[used])
        room_w.append(_room_by_time(rating_va[used], flow_va[bus[used]]))
    by_way = dict(zip(("export", "import"), np.concatenate(room_w, axis=1), strict=True))
    return RatedRoom(np.concatenate(names, dtype=object), np.vstack(use), by_way)


def _usual_pu(feeder: Feeder) -> float:
    """The voltage at which a rated current is turned into power."""
    return float(np.mean(feeder.supply.mean_v)) / feeder.reference_v


def rated_branches(feeder: Feeder) -> tuple[Branches, Ints, Floats]:
    """Those with a rating, the bus whose whole load each carries, and its VA on each phase.

    A split phase has all of its rating on the phases that feed it.
    """
    network, above = feeder.network, feeder.supply.branches
    branches = above + feeder.branches
    bus = np.r_[np.zeros(len(above), np.int64), np.arange(1, len(network.buses))]
    branches, bus = branches[branches.is_rated], bus[branches.is_rated]
    phases = network.phases_fed[bus].sum(axis=1)
    split = (branches.base_v == SPLIT_PHASE_V) & (phases < 3)
    share = np.where(split, np.where(phases == 1, 1, 1 / ROOT_3), 1 / 3)
    by_current_va = branches.rating_a * branches.base_v * _usual_pu(feeder)
    return branches, bus, np.fmin(by_current_va, branches.rating_va * share)


def phase_flows(
    feeder: Feeder, times: pd.DatetimeIndex, power_va: Complexes, unmetered_va: Complexes
) -> Iterator[Complexes]:
    """For each phase, (buses, samples): the load at and below each bus, with the capacitors'.

    Where the unmetered load hangs is not known. A branch that feeds n of the N loads gets the share
    (n - 1) / (N - 1) of it: none on a service, and all on the trunk.
    """
    network = feeder.network
    loads = network.count_fed(network.channel_bus[power_va.any(axis=0)])
    unmetered_share = np.r_[1, (loads[1:] - 1).clip(min=0) / max(loads[0] - 1, 1)]
    unmetered_share /= network.phases_fed.sum(axis=1).clip(min=1)
    if feeder.devices.is_capacitor.any():
        network = feeder.with_device_channels
        power_va = np.c_[power_va, -1j * feeder.settings(times) * feeder.devices.is_capacitor]
    for share, is_fed in zip(network.power_shares.T, feeder.network.phases_fed.T, strict=True):
        at_bus = np.zeros((len(network.buses), len(power_va)), np.complex64)
        for channel in np.flatnonzero(share):
            at_bus[network.channel_bus[channel]] += power_va[:, channel] * share[channel]
        unmetered = np.outer(unmetered_share * is_fed, unmetered_va).astype(np.complex64)
        yield network.subtree_sums(at_bus) + unmetered


def _least_on_path(network: Network, bus: Ints, room_w: Floats) -> tuple[Floats, Ints]:
    """(buses, ways, phases) twice: the least room above each, and the branch with it, or -1."""
    least_w = np.full((len(network.buses), 2, 3), np.inf)
    tightest = np.full(least_w.shape, -1)

    def tighten(at: int, other_w: Floats, other: Ints | int) -> None:
        tightest[at] = np.where(other_w < least_w[at], other, tightest[at])
        least_w[at] = np.minimum(least_w[at], other_w)

    for branch, at in enumerate(bus.tolist()):
        tighten(at, room_w[branch], branch)
    for branch in network.downward:
        start = network.parent[branch]
        tighten(branch + 1, least_w[start], tightest[start])
    return least_w, tightest


def _fuse_room(
    feeder: Feeder, power_va: Complexes, is_third: Bools | bool = False
) -> tuple[Bools, Floats]:
    """The channels with a fuse, and their `_room_by_time`. Each phase has one of that size.

    is_third: the channels that have a third of their meter's total.
    """
    network, channels = feeder.network, feeder.channels
    level_v = feeder.reference_v / channels.voltage_factor
    reading_v = level_v * np.where(network.between_phases, ROOT_3, 1)
    rating_va = channels.fuse_a * reading_v * _usual_pu(feeder)
    fused = rating_va > 0
    on_all = network.channel_phase == ALL_PHASES
    most = np.where(on_all, 1, 3) * BUSIEST_PHASE_SHARE
    busiest, idlest = (
        _room_by_time(rating_va[fused], (np.where(on_all | is_third, share, 1) * power_va).T[fused])
        for share in (most, 0)
    )
    return fused, np.minimum(busiest, idlest) * np.where(on_all, 3, 1)[fused, None]
