"""The utility's records as a prior on the branches, and on their resistances.

    r_e ~ t(mean_e, spread mean_e),      mean_e = sum over types k of scale_k recorded_ek

A branch here is all the recorded ones in series that feed one set of meters. Each conductor type's
scale and the spread are learned, so faint branches are corrected by what the clear ones show.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.numerics import student_cost, student_widening
from gridpipe.records import Records

Keys = NDArray[np.uint64]

# The cost of a recorded branch: the odds are about fifty to one that it is there.
RECORDED_BRANCH_COST = -8.0
# Lengths come from maps and resistances from catalogues, so one branch is off by about the first
# share. However well the clear branches agree, the faint ones keep the second.
RECORD_SPREAD, LEAST_RECORD_SPREAD = 0.25, 0.1
# The same for a branch of which only the length is given, and for one without even that.
LENGTH_ONLY_SPREAD, BARE_SPREAD = 0.35, 1.0
# The scale that all types share is left to the readings. A type's own differs from it by the second
# share if its ohms are given, and else by the third.
COMMON_SPREAD, TYPE_SPREAD, UNKNOWN_TYPE_SPREAD = 0.5, 0.15, 0.7
LEAST_SCALE = 0.02
# Meters and laterals whose place does not show are as often wrong as the others, and at least this
# often. A feeder has about one lateral for every two meters.
LEAST_WRONG_PLACES = 0.02


def _zeros(*shape: int) -> Callable[[], Floats]:
    return lambda: np.zeros(shape)


@dataclass(frozen=True)
class RecordPull:
    """(sets,) each: the records as one more observation of each size, which stepwise fits can hold.

    The prior's cost is about `precision (size - target)^2`. A branch that is dropped gets the size
    0 and so pays that too. `cost` is charged for having the branch, and makes up for it.
    """

    precision: Floats
    target: Floats
    cost: Floats


@dataclass(frozen=True)
class RecordedBranches:
    """By default, no records. A set of meters is known by the sum of their `meter_keys`.

    keys: (branches,), rising. by_type: (branches, types), in ohms at a scale of 1.
    given: (branches,), the share of the resistance that is on record, and not guessed.
    guess_spread: (branches,), the spread that the guessed share adds.
    ratios: (branches, 4), numbered as `Prior.ratios`; NaN where they are not on record.
    unsettled: the keys of the meters and laterals whose place does not come from the records.
    wrong_places: the chance that another meter's recorded place is wrong, and another lateral's.
    """

    meter_keys: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))
    keys: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))
    by_type: Floats = field(default_factory=_zeros(0, 0))
    given: Floats = field(default_factory=_zeros(0))
    guess_spread: Floats = field(default_factory=_zeros(0))
    ratios: Floats = field(default_factory=_zeros(0, 4))
    type_spread: Floats = field(default_factory=_zeros(0))
    scale: Floats = field(default_factory=_zeros(0))
    spread: float = RECORD_SPREAD
    unsettled: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))
    wrong_places: tuple[float, float] = (1, 1)

    @classmethod
    def of(cls, records: Records, meter_keys: Keys, unbalanced: bool) -> "RecordedBranches":
        """records: aligned, with the customers in the order of the keys, and `expected_ohm`."""
        network, table, meters = records.network, records.branches, records.meters
        own_keys, at_bus = meter_keys[: len(meters)], np.zeros((len(network.buses), 1), np.uint64)
        np.add.at(at_bus[:, 0], network.channel_bus, own_keys)
        keys, branch = np.unique(network.subtree_sums(at_bus)[1:, 0], return_inverse=True)

        def in_series(values: Floats) -> Floats:
            return np.bincount(branch, values, len(keys)).astype(float)

        # On an unbalanced feeder, a branch's r is its own resistance (2 r1 + r0) / 3.
        r1, x1, r0, x0 = records.referred_ohm()
        own = (2 + records.zero_sequence_ratio()) / 3 if unbalanced else 1
        expected, has_ohms = table["expected_ohm"].to_numpy(float) * own, ~np.isnan(r1)
        # Guessed ohms have a scale of their own, apart from those given for the same conductor.
        kind, types = pd.factorize(pd.MultiIndex.from_arrays([records.conductor_types(), has_ohms]))
        by_type = np.zeros((len(keys), len(types)))
        np.add.at(by_type, (branch, kind), expected)
        total = by_type.sum(axis=1)
        guessed = np.where(table["length_m"].notna(), LENGTH_ONLY_SPREAD, BARE_SPREAD) * ~has_ohms

        own_r = in_series(r1 * own)
        own_x = np.where(np.isnan(x0) | (not unbalanced), x1 * own, (2 * x1 + x0) / 3)
        mutual_r, mutual_x = (r0 - r1) / 3, (x0 - x1) / 3
        parts = np.array([in_series(ohms) for ohms in (own_x, x1, mutual_r, mutual_x)])

        moved = (meters["bus"] != meters["recorded_bus"]).to_numpy()
        wrong = moved & meters["recorded_bus"].notna()
        refed = (table["from_bus"] != table["recorded_from_bus"]).to_numpy()
        return cls(
            meter_keys,
            keys,
            by_type,
            given=in_series(expected * has_ohms) / total,
            guess_spread=in_series(expected * guessed) / total,
            ratios=(parts / np.where(own_r > 0, own_r, np.nan)).T,
            type_spread=np.where(types.get_level_values(1), TYPE_SPREAD, UNKNOWN_TYPE_SPREAD),
            scale=np.ones(len(types)),
            unsettled=np.r_[own_keys[moved], keys[branch[refed]]],
            wrong_places=(
                max(wrong.mean(), LEAST_WRONG_PLACES),
                max(2 * refed.sum() / len(meters), LEAST_WRONG_PLACES),
            ),
        )

    def find(self, feeds: Bools) -> tuple[Ints, Ints]:
        """Those of the sets that are on record, and their rows here."""
        if not len(self.keys):
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        keys = feeds @ self.meter_keys
        rows = np.searchsorted(self.keys, keys) % len(self.keys)
        found = np.flatnonzero((self.keys[rows] == keys) & ~feeds.all(axis=1))
        return found, rows[found]

    def has(self, feeds: Bools) -> Bools:
        """(sets,)."""
        return np.bincount(self.find(feeds)[0], minlength=len(feeds)) > 0

    @cached_property
    def mean(self) -> Floats:
        """(branches,), of r."""
        return self.by_type @ self.scale

    @cached_property
    def std(self) -> Floats:
        return self.mean * (self.spread * self.given + self.guess_spread)

    @cached_property
    def scale_precision(self) -> Floats:
        """(types, types), around a scale of 1."""
        return np.linalg.inv(COMMON_SPREAD**2 + np.diag(self.type_spread**2)).astype(float)

    def learned(self, scale: Floats, spread: float) -> "RecordedBranches":
        return replace(self, scale=scale.clip(LEAST_SCALE), spread=max(spread, LEAST_RECORD_SPREAD))

    def cost(self, estimate: Estimate) -> float:
        found, rows = self.find(estimate.feeds)
        if not len(found):
            return 0.0
        r_ohm = _resistance(estimate, estimate.feeds[found], estimate.impedance[found])
        shift, deviation = self.scale - 1, (r_ohm - self.mean[rows]) / self.std[rows]
        return float(student_cost(deviation).sum() + shift @ self.scale_precision @ shift)

    def pull(
        self, estimate: Estimate, feeds: Bools, direction: Complexes, size: Floats | None = None
    ) -> RecordPull:
        """Around these sizes, or around the recorded ones. direction: the impedances at size 1."""
        (found, rows), pull = self.find(feeds), np.zeros((3, len(feeds)))
        if len(found):
            # A direction that is nearly all reactance would make any size fit.
            unit = _resistance(estimate, feeds[found], direction[found]).clip(LEAST_SCALE)
            target, std = self.mean[rows] / unit, self.std[rows] / unit
            deviation = 0 * std if size is None else (size[found] - target) / std
            precision = 1 / (std**2 * student_widening(deviation))
            tail = student_cost(deviation) - precision * (deviation * std) ** 2
            pull[:, found] = precision, target, precision * target**2 + tail
        return RecordPull(*pull)

    def stays(self, feeds: Bools) -> Floats:
        """(sets,): the chance, before the readings, that each hangs where the records have it."""
        wrong = np.where(feeds.sum(axis=1) == 1, *self.wrong_places)
        return np.where(np.isin(feeds @ self.meter_keys, self.unsettled), 0, 1 - wrong)


def _resistance(estimate: Estimate, feeds: Bools, impedance: Complexes) -> Floats:
    return z.to_coordinates(impedance, estimate.loops(feeds))[:, 0]
