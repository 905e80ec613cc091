"""Where in the tree the regulators sit: the fewest that account for the devices' effects."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.model.switching import STEP_RANGE
from gridpipe.network.devices import changes, no_taps
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches
from gridpipe.network.patterns import Known, best_shunts, regulator_patterns
from gridpipe.results import MeterSamples, Switching
from gridpipe.text import fresh_names

# Things on one bus that all lie beyond a regulator may share one, or each have their own.
SHARED_CONFIDENCE = 0.5
# A device is accounted for once this share of its effect is left. Misplaced meters leave some.
LEFT_SHARE = 0.05
# A bank has three units, and a state may be the difference between two banks' taps.
UNITS_BEYOND_DEVICES = 3
# Several levels usually mean taps, unless a capacitor leaves this much less of the effect.
CLEARLY_BETTER = 0.3


def place_regulators(samples: MeterSamples, feeder: Feeder, switching: Switching) -> Feeder:
    """With their `taps`, and with a branch for one that the tree has no branch for.

    Behind a primary that is too short to show, one bank looks like several units on one bus.
    """
    apart = _placed(samples, feeder, switching, by_bus=False)
    starts = apart.branches.from_bus[np.isin(apart.branches.to_bus, apart.taps["to_bus"])]
    if len(set(starts)) == len(starts):
        return apart
    joined = replace(_placed(samples, feeder, switching, by_bus=True), taps=no_taps())
    joined = _placed(samples, joined, switching, by_bus=False)
    return min(apart, joined, key=lambda each: len(each.regulator_patterns))


def _placed(samples: MeterSamples, feeder: Feeder, switching: Switching, *, by_bus: bool) -> Feeder:
    """by_bus: whether all the units that start at one bus get one branch."""
    if switching.on_or_off.all() or not len(feeder.branches):
        return feeder
    network, read, count = feeder.network, samples.has_voltage, len(feeder.branches)
    patterns, source = regulator_patterns(network), Known.of(network, read)
    squares = np.square(source.remove(switching.effects)).sum(axis=1)
    by_phase = [patterns[rows] for rows in np.arange(patterns.shape[0]).reshape(-1, count)]
    one_or_all = sparse.vstack([patterns, sum(by_phase)], format="csr")
    missed = 1 - source.gains(one_or_all, switching.effects).max(axis=0) / squares
    as_shunt = [best_shunts(network, each, source)[1].missed for each in switching.effects]
    is_tap = ~switching.on_or_off & (as_shunt > np.minimum(CLEARLY_BETTER * missed, LEFT_SHARE))
    if not is_tap.any():
        return feeder
    scaled = switching.effects / np.sqrt(squares[:, None])
    found = _units(feeder, read, patterns, scaled[is_tap])
    # How the taps of one bank differ may have only two levels.
    banks = np.unique(_in_banks(found, patterns, count) % count)
    in_banks = Known.of(network, read, *(each[banks].toarray() for each in by_phase))
    if (also := ~is_tap & (np.square(in_banks.remove(scaled)).sum(axis=1) < LEFT_SHARE)).any():
        is_tap |= also
        found = _units(feeder, read, patterns, scaled[is_tap])
    states, effects = switching.states[:, is_tap], switching.effects[is_tap]
    units = _in_banks(found, patterns, count)
    own = patterns[units].toarray()
    steps = np.linalg.lstsq(source.remove(own).T, source.remove(effects).T)[0]
    left = source.remove(effects - steps.T @ own)
    phase, branch = np.divmod(units, count)
    phases = list(feeder.rotation) if feeder.unbalanced else [""]
    share = network.phase_shares if feeder.unbalanced else np.ones((len(read), 1))
    names, taps = fresh_names("R", (*samples.meter_ids, *network.buses)), []
    moves = np.abs(steps).max(axis=1) > STEP_RANGE[0] / 2
    place = network.parent[branch] if by_bus else branch
    for each in np.unique(place[moves]):
        bank = np.flatnonzero((place == each) & moves)
        moved = share[:, phase[bank]] @ steps[bank] * read[:, None]
        feeder, bus = _with_own_branch(feeder, branch[bank], left.T, moved, next(names))
        for unit in bank:
            ratio = np.exp(states @ _whole_steps(steps[unit]))
            taps += [changes(samples.times, "ratio", ratio, to_bus=bus, phase=phases[phase[unit]])]
    if not taps:
        return feeder
    table = pd.concat(taps).sort_values("timestamp", kind="stable", ignore_index=True)
    return replace(feeder, taps=table)


def _whole_steps(steps: Floats) -> Floats:
    """(devices,): a unit's tap is a sum of whole states, unless some device was not found."""
    size = np.abs(steps)
    one = size[size > size.max() / 4].min()
    whole = one * (steps / one).round()
    return np.where(np.abs(steps - whole) < one / 5, whole, steps)


def _units(feeder: Feeder, read: Bools, patterns: sparse.csr_array, effects: Floats) -> list[int]:
    """Rows of the patterns, by forward selection. After each step, every one is chosen anew."""

    def known(units: list[int]) -> Known:
        return Known.of(feeder.network, read, patterns[units].toarray())

    def best_beside(units: list[int]) -> int:
        return int(known(units).gains(patterns, effects).sum(axis=1).round(9).argmax())

    def left(units: list[int]) -> float:
        return float(np.square(known(units).remove(effects)).sum(axis=1).max())

    units: list[int] = []
    while left(units) > LEFT_SHARE and len(units) < len(effects) + UNITS_BEYOND_DEVICES:
        units.append(best_beside(units))
        for _ in range(2 * len(units)):
            units = [*units[1:], best_beside(units[1:])]
    return list(dict.fromkeys(units))


def _in_banks(units: list[int], patterns: sparse.csr_array, branches: int) -> np.ndarray:
    """A unit fits anywhere between two laterals of its phase. It goes where most others can."""
    size = patterns.sum(axis=1)
    places = {}
    for unit in units:
        same = np.isclose(size, size[unit]) & np.isclose(
            patterns @ (patterns[[unit]].toarray()[0] != 0), size[unit]
        )
        places[unit] = set(np.flatnonzero(same.reshape(-1, branches)[unit // branches]).tolist())
    placed = []
    while places:
        votes = Counter(each for own in places.values() for each in sorted(own))
        branch = max(votes, key=votes.__getitem__)
        placed += [unit - unit % branches + branch for unit in places if branch in places[unit]]
        places = {unit: own for unit, own in places.items() if branch not in own}
    return np.array(placed)


def _with_own_branch(
    feeder: Feeder, own: Ints, left: Floats, moved: Floats, name: str
) -> tuple[Feeder, str]:
    """If other things on these branches' first bus follow their taps, a new branch feeds them all.

    left, moved: (channels, devices), what is unexplained, and what the taps would add to each.
    Also gives the bus behind the regulator.
    """
    network, branches, channels = feeder.network, feeder.branches, feeder.channels
    better = (left * moved).sum(axis=1) - np.square(moved).sum(axis=1) / 2
    bus = branches.from_bus[own[0]]
    by_bus = np.bincount(network.channel_bus, better, len(network.buses))
    follows = (branches.from_bus == bus) & (network.subtree_sums(by_bus)[1:] > 0)
    by_meter = pd.Series(better).groupby(channels.meter_id).transform("sum").to_numpy()
    meters = (channels.bus == bus) & channels.is_customer & (by_meter > 0)
    follows[own] = True
    if follows.sum() == 1 and not meters.any():
        return feeder, branches.to_bus[own[0]]
    new = Branches.of(
        from_bus=[bus], to_bus=[name], base_v=feeder.reference_v, confidence=SHARED_CONFIDENCE
    )
    return replace(
        feeder,
        branches=branches.assign(from_bus=np.where(follows, name, branches.from_bus)) + new,
        channels=channels.assign(bus=np.where(meters, name, channels.bus)),
    ), name
