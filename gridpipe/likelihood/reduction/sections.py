"""Sections of a large feeder, each a small feeder that the method fits as it would any other.

In a section, a subtree that is not looked into is one equivalent meter, with a channel for each
phase. So every load below the section's top is there, and no branch sees only part of its current.
Sections overlap where they meet. Their number, and so the time, is proportional to the meters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from gridpipe.arrays import Bools, Complexes, Ints
from gridpipe.likelihood.model.estimate import ROOT, Estimate, nest
from gridpipe.likelihood.model.observations import NO_ZONE, Observations
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing, is_shifted
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.model.recorded import Keys
from gridpipe.likelihood.reduction.equivalents import Equivalent, Reading, pooled, through_branch
from gridpipe.likelihood.reduction.walk import Cut, Walk
from gridpipe.network.phases import ALL_PHASES

# A fit's time grows with the cube of its channels. Up to the first number, a feeder is one section.
WHOLE_CHANNELS = 150
SECTION_CHANNELS = 64
OUTSIDE = -1


def meter_keys(observed: Observations) -> Keys:
    """(meters,). A branch is known in every section by the sum of its meters' keys."""
    return np.random.default_rng(0).integers(2**64, size=len(observed.meter_ids), dtype=np.uint64)


def branch_keys(feeds: Bools, keys: Keys) -> list[int]:
    return [int(keys[row].sum()) for row in feeds]


def is_large(observed: Observations) -> bool:
    return len(observed.meter) > WHOLE_CHANNELS


@dataclass(frozen=True)
class Section:
    """estimate, records: of the small feeder. Its meters are real, or equivalents.

    is_first: it holds the root, and so settles what concerns the whole feeder.
    channel: (the feeder's channels,), the one here that stands for each, or OUTSIDE.
    real: (meters,), those that are not equivalents. keys: (meters,).
    """

    estimate: Estimate
    records: PhaseRecords
    is_first: bool
    channel: Ints
    real: Bools
    keys: Keys

    @property
    def is_whole_feeder(self) -> bool:
        return self.is_first and bool(self.real.all())

    @property
    def real_channels(self) -> Bools:
        """(the feeder's channels,): those that are here as themselves."""
        real = np.append(self.real, True)[self.estimate.observed.meter]  # NO_METER is the head
        return np.append(real, False)[self.channel]

    def own(self, prior: Prior) -> Prior:
        """The feeder's prior, for this section's meters.

        Each equivalent's own error can favour a rotation as much as a short primary does.
        """
        recorded = replace(prior.recorded, meter_keys=self.keys)
        return replace(
            prior, records=self.records, recorded=recorded, rotation_weight=1 + (~self.real).sum()
        )

    def shows(self, estimate: Estimate) -> Bools:
        """(branches,): all but the source's, and those of one equivalent, which take its errors."""
        alone = (estimate.feeds.sum(axis=1) == 1) & ~(estimate.feeds @ self.real)
        return ~estimate.is_source & ~alone


def first_section(estimate: Estimate, records: PhaseRecords) -> Section:
    observed = estimate.observed
    if is_large(observed):
        whole = _Reduction(estimate, records)
        return whole.section(next(whole.walk.cuts(SECTION_CHANNELS)), is_first=True)
    real, channel = np.ones(len(observed.meter_ids), dtype=bool), np.arange(len(observed.meter))
    return Section(estimate, records, True, channel, real, meter_keys(observed))


def by_sections(
    estimate: Estimate, records: PhaseRecords, fit: Callable[[Section], Estimate | None]
) -> Estimate:
    """The feeder after `fit` has changed each section in turn, from the root down.

    If `fit` gives None, the remaining sections are left as they are.
    """
    if not is_large(estimate.observed):
        return fit(first_section(estimate, records)) or estimate
    whole = _Reduction(estimate, records)
    for number, cut in enumerate(whole.walk.cuts(SECTION_CHANNELS)):
        section = whole.section(cut, is_first=number == 0)
        if (fitted := fit(section)) is None:
            break
        whole.absorb(cut, section, fitted)
    return whole.estimate()


class _SectionChannel(NamedTuple):
    """meter: its number in the section. members: the feeder's channels that it stands for.

    reading: an equivalent's, or None for a channel that is there as itself.
    """

    meter: int
    members: Ints
    reading: Reading | None = None


class _Reduction:
    """The whole feeder's estimate as it changes. impedance: of the branch above each bus."""

    def __init__(self, estimate: Estimate, records: PhaseRecords) -> None:
        self.observed, self.records = estimate.observed, records
        self.phase, self.rotation = estimate.phasing.phase.copy(), estimate.phasing.rotation
        self.gain, self.keys = estimate.gain.copy(), meter_keys(self.observed)
        self.level_v = self.observed.voltage_v.mean(axis=1)
        meters, kept = self.observed.customers, ~estimate.is_source
        self.channels = [np.flatnonzero(self.observed.meter == m) for m in range(meters)]
        self.impedance = dict(enumerate(estimate.matrices()[kept], start=meters))
        self.new_buses = count(meters + len(self.impedance))
        self.cache: dict[int, Equivalent] = {}
        parent, lowest = nest(estimate.feeds[kept])
        above = np.r_[lowest[:meters], parent]
        self.walk = Walk(
            dict(enumerate(np.where(above == ROOT, ROOT, above + meters).tolist())),
            {m: len(channels) for m, channels in enumerate(self.channels)},
            {m: self._phase_bits(m) for m in range(meters)},
        )

    def estimate(self) -> Estimate:
        buses = [n for n in self.walk.below(ROOT) if n != ROOT and not self.walk.is_meter(n)]
        row = {bus: k for k, bus in enumerate(buses)}
        feeds = np.zeros((len(buses), len(self.observed.meter_ids)), dtype=bool)
        for bus in reversed(buses):
            for child in self.walk.children[bus]:
                feeds[row[bus], child if self.walk.is_meter(child) else feeds[row[child]]] = True
        start = Estimate.without_branches(self.observed, Phasing(self.phase, self.rotation))
        impedance = np.reshape([self.impedance[bus] for bus in buses], (-1, 3, 3))
        return replace(start.with_matrices(feeds, impedance), gain=self.gain)

    def _phase_bits(self, meter: int) -> int:
        return sum({1 << int(phase + 1) for phase in self.phase[self.channels[meter]]})

    def _reading(self, channel: int) -> Reading:
        observed, (active, reactive) = self.observed, self.gain[:, channel]
        power_va = observed.power_va[:, channel]
        voltage_v = np.where(observed.seen[:, channel], observed.voltage_v[:, channel], np.nan)
        power_va = active * power_va.real + 1j * reactive * power_va.imag
        shifted = is_shifted(self.phase[channel], observed.between_phases[channel])
        return Reading(voltage_v, power_va, 1.0, bool(shifted))

    def _lifted(self, node: int, own: Equivalent | None = None) -> Equivalent:
        """A node's equivalent at the bus that it hangs on."""
        if self.walk.is_meter(node):
            return pooled({int(self.phase[c]): self._reading(int(c))} for c in self.channels[node])
        below = own or self._equivalent(node)
        return through_branch(below, self.impedance[node], self.rotation, self.level_v)

    def _equivalent(self, top: int) -> Equivalent:
        """Of a bus's subtree, at that bus."""
        order, stack, found = [], [top], dict[int, Equivalent]()
        while stack:
            if (bus := stack.pop()) not in self.cache and not self.walk.is_meter(bus):
                order.append(bus)
                stack += self.walk.children[bus]
        for bus in reversed(order):
            found[bus] = pooled(
                self._lifted(n, found.pop(n, None)) for n in self.walk.children[bus]
            )
        self.cache |= found
        return self.cache[top]

    def _members(self, nodes: list[int]) -> list[int]:
        return [n for node in nodes for n in self.walk.below(node) if self.walk.is_meter(n)]

    def section(self, cut: Cut, is_first: bool) -> Section:
        """Its meters are the cut's items, and then the head if it holds the root."""
        observed, meters = self.observed, [self._members(item) for item in cut.items]
        channels = [c for number in range(len(meters)) for c in self._stand_ins(cut, number)]
        if has_head := observed.has_head and cut.top == ROOT:
            of_head = np.flatnonzero(~observed.is_customer)[:, None]
            channels += [_SectionChannel(len(meters), one) for one in of_head]
            meters.append([observed.customers])

        stand_in = np.full(len(observed.meter), OUTSIDE)
        for number, channel in enumerate(channels):
            stand_in[channel.members] = number
        first = np.array([channel.members[0] for channel in channels])
        is_real = np.array([channel.reading is None for channel in channels])
        phase, names = self.phase[first], tuple(observed.meter_ids[each[0]] for each in meters)
        small = _observations(observed, channels, phase, names, has_head)
        start = Estimate.without_branches(small, Phasing(phase, self.rotation))
        estimate = start.with_matrices(*self._branches(cut, len(meters)))

        # A subtree can change its phase if it has only one. A rest is several, and cannot.
        one_phase = np.bincount(small.meter)[small.meter] == 1
        movable = is_real | (one_phase & (small.meter < len(cut.chosen)))
        members = [channel.members for channel in channels]
        return Section(
            estimate=replace(estimate, gain=np.where(is_real, self.gain[:, first], 1)),
            records=self.records.pooled(members, movable, phase, small.between_phases),
            is_first=is_first,
            channel=stand_in,
            real=np.bincount(small.meter, is_real) > 0,
            keys=np.array([self.keys[each].sum() for each in meters]),
        )

    def _stand_ins(self, cut: Cut, number: int) -> list[_SectionChannel]:
        """The channels of one of the cut's items: a meter's own, or one for each connection."""
        item = cut.items[number]
        own = np.concatenate([self.channels[meter] for meter in self._members(item)])
        if number >= len(cut.chosen):
            readings = pooled(map(self._lifted, item))
        elif self.walk.is_meter(item[0]):
            return [_SectionChannel(number, one) for one in own[:, None]]
        else:
            readings = self._equivalent(item[0])
        return [
            _SectionChannel(number, own[self.phase[own] == connection], reading)
            for connection, reading in readings.items()
        ]

    def _branches(self, cut: Cut, meters: int) -> tuple[Bools, Complexes]:
        """The branches into the section's buses, and into its subtrees."""
        unit = np.eye(meters, dtype=bool)
        feeds = dict(zip([*cut.chosen, *cut.rests], unit, strict=False))
        for node in [*cut.chosen, *cut.buses[:0:-1]]:
            above = self.walk.parent[node]
            feeds[above] = feeds.get(above, False) | feeds[node]
        buses = [n for n in feeds if n != cut.top and not self.walk.is_meter(n)]
        impedance = np.reshape([self.impedance[bus] for bus in buses], (-1, 3, 3))
        return np.reshape([feeds[bus] for bus in buses], (-1, meters)).astype(bool), impedance

    def absorb(self, cut: Cut, section: Section, fitted: Estimate) -> None:
        """Put the section's new tree, phases and gains in the place of its old ones."""
        self._absorb_meters(cut, section, fitted)
        walk, shown, matrices = self.walk, section.shows(fitted), fitted.matrices()

        # A new bus for each branch. The last entry, which ROOT picks, is the section's top.
        above, lowest = nest(fitted.feeds[shown])
        buses = [*(next(self.new_buses) for _ in above), cut.top]
        self.impedance |= dict(zip(buses[:-1], matrices[shown], strict=True))
        parent = {bus: buses[k] for bus, k in zip(buses[:-1], above, strict=True)}
        parent |= {node: buses[lowest[k]] for k, item in enumerate(cut.items) for node in item}

        # An equivalent's own branch is the one above its subtree.
        is_stem = ~shown & ~fitted.is_source
        stems = dict(zip(fitted.feeds[is_stem].argmax(axis=1), matrices[is_stem], strict=True))
        subtrees = {node: k for k, node in enumerate(cut.chosen) if not walk.is_meter(node)}
        self.impedance |= {n: stems.get(k, np.zeros((3, 3), complex)) for n, k in subtrees.items()}
        for bus in cut.buses:
            self.cache.pop(bus, None)
        walk.hang(cut.top, parent)
        walk.wait_for(n for n in walk.below(cut.top, within=set(buses)) if n in subtrees)

    def _absorb_meters(self, cut: Cut, section: Section, fitted: Estimate) -> None:
        inside, real = section.channel != OUTSIDE, section.real_channels
        before = self.phase.copy()
        self.phase[inside] = fitted.phasing.phase[section.channel[inside]]
        self.gain[:, real] = fitted.gain[:, section.channel[real]]
        self.rotation = fitted.phasing.rotation
        for node in cut.chosen:
            channel = self.channels[self._members([node])[0]]
            if (before[channel] == self.phase[channel]).all():
                continue
            # A meter on all three phases draws a third from each, under the same drops.
            was, now = (3 if each[channel[0]] == ALL_PHASES else 1 for each in (before, self.phase))
            for each in reversed(list(self.walk.below(node))):
                self.cache.pop(each, None)
                self.walk.phases[each] = self._phase_bits(self._members([each])[0])
                if each in self.impedance:
                    self.impedance[each] = self.impedance[each] * (now / was)
        if fitted.observed.lag_weights.any():
            lag_weights = self.observed.lag_weights + fitted.observed.lag_weights
            self.observed, self.cache = replace(self.observed, lag_weights=lag_weights), {}


def _observations(
    observed: Observations,
    channels: list[_SectionChannel],
    phase: Ints,
    meter_ids: tuple[str, ...],
    has_head: bool,
) -> Observations:
    """Its power already has the feeder's lags."""
    first = np.array([channel.members[0] for channel in channels])
    voltage_v, seen = observed.voltage_v[:, first], observed.seen[:, first]
    power_va, power_gap = observed.power_va[:, first], observed.power_gap[:, first]
    has_reactive, zone = observed.has_reactive[first], observed.zone[first]
    between_phases = observed.between_phases[first]
    for k, (_, members, reading) in enumerate(channels):
        if reading:
            seen[:, k] = ~np.isnan(reading.voltage_v)
            power_va[:, k], power_gap[:, k] = reading.power_va, False
            voltage_v[seen[:, k], k] = reading.voltage_v[seen[:, k]]
            has_reactive[k] = observed.has_reactive[members].mean() >= 1 / 2
            between_phases[k] = is_shifted(phase[k], np.array(reading.shifted))
            zone[k] = zone[k] if (observed.zone[members] == zone[k]).all() else NO_ZONE
    return Observations(
        meter_ids=meter_ids,
        meter=np.array([channel.meter for channel in channels]),
        has_head=has_head,
        rows=np.arange(len(observed.rows)),
        voltage_v=voltage_v,
        seen=seen,
        read_power_va=power_va,
        steps=observed.steps[observed.rows],
        power_gap=power_gap,
        has_reactive=has_reactive,
        between_phases=between_phases,
        lag_weights=0 * observed.lag_weights,
        zone=zone,
    )
