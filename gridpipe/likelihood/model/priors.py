"""What is expected of impedances, gains, trees and phases before the readings.

Each `cost` is minus twice a log probability, and so adds to a chi-square. The typical ratios and
the spreads are learned from the feeder's own branches and meters (empirical Bayes).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate, gain_parameters
from gridpipe.likelihood.model.impedance import ASYMMETRIES
from gridpipe.likelihood.model.numerics import TINY, student_cost
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import CONNECTIONS, TURNED, PhaseRecords, Phasing
from gridpipe.likelihood.model.recorded import RECORDED_BRANCH_COST, RecordedBranches
from gridpipe.network.phases import ALL_PHASES, PHASE_PAIRS

# Each coordinate of an impedance but the first is expected near a ratio to that first one, r. The
# ratios are numbered as the coordinates are, and number 0 is the x / r of a branch with one loop.
# Further ones are those of a service cable, which differs from a transformer's or a main's, and of
# a primary that feeds only delta-wye banks.
MUTUAL_RESISTANCE, SERVICE, PRIMARY = 2, z.COORDINATES, z.COORDINATES + 1
RATIOS = PRIMARY + 1
# Ratios are expected to differ between branches by these amounts.
REACTANCE_SPREAD_SHARE, REACTANCE_SPREAD_FLOOR = 0.4, 0.05
MUTUAL_RESISTANCE_SPREAD = 0.12
ASYMMETRY_SPREAD = np.repeat([0.02, 0.05], 4)  # four cores on a square differ by about this much
GAIN_SPREAD = 0.004  # of class 1 meters' power gains
POWER_FACTOR_SPREAD = 0.4  # of a load's tan(phi) where it is assumed, as a share of that
# A transformer and the grid above it: mostly reactance, and hardly any mutual impedance.
SOURCE_RATIOS = np.pad([2.0], (0, z.COORDINATES - 2))
SOURCE_SPREADS = np.pad([2.0, 0.3, 1.0], (0, z.COORDINATES - 4), constant_values=0.1)
HELD_SPREAD = 1e-3  # holds a ratio that the readings cannot show
# Of a meter that is behind no delta-wye bank, below a primary of the kind that has no neutral. Its
# phase lies between two pairs, a compromise that would hold a wrong tree in place while that grows.
UNSHIFTED_COST, UNSHIFTED_COST_AT_FIRST = 9.0, 1e5
RECORD_IS_RIGHT, SURVEY_IS_RIGHT = 0.8, 0.9999


def expected_ratios(x_over_r: float) -> Floats:
    """(RATIOS,), for a neutral like the phase conductors."""
    of_main = [x_over_r / 2, 1 / 2, x_over_r / 2, *(0 * ASYMMETRY_SPREAD)]
    return np.r_[x_over_r, of_main, x_over_r, 3 / 2 * x_over_r]


def expected_spreads(ratios: Floats) -> Floats:
    spreads = REACTANCE_SPREAD_SHARE * np.abs(ratios) + REACTANCE_SPREAD_FLOOR
    spreads[..., MUTUAL_RESISTANCE] = MUTUAL_RESISTANCE_SPREAD
    spreads[..., ASYMMETRIES] = ASYMMETRY_SPREAD
    return spreads


@dataclass(frozen=True)
class BranchRatios:
    """(branches, COORDINATES - 1) each: the prior on some branches' coordinates over r.

    pooled: the number of the feeder's ratio that it follows, or -1 if it has its own.
    """

    mean: Floats
    spread: Floats
    pooled: Ints

    def size(self, coordinates: Floats) -> Floats:
        """(branches,): about r, but zero only if the whole impedance is."""
        return np.sqrt((coordinates**2).sum(axis=1) / (1 + (self.mean**2).sum(axis=1)))

    def deviation(self, coordinates: Floats, size: Floats) -> Floats:
        """In spreads."""
        expected = self.mean * coordinates[:, :1]
        return (coordinates[:, 1:] - expected) / (self.spread * size[:, None] + TINY)


@dataclass(frozen=True)
class Prior:
    """x_over_r: what is expected of this kind of feeder, and assumed without reactive power.

    ratios, spreads: (RATIOS,), the feeder's typical ratios and how far its branches differ.
    main_cost, service_cost: of a branch that feeds several meters, and of one that feeds one.
    conductor_x_over_r: (2, branches), a mean and a spread for each branch, from a library.
    recorded: the utility's branches, as `records` are its phases.
    transposed: every line is taken to treat its phases alike, as while the tree grows.
    rotation_weight: how many times the odds on the usual rotation count.
    """

    records: PhaseRecords
    x_over_r: float
    ratios: Floats
    spreads: Floats
    gain_spread: float
    main_cost: float
    service_cost: float
    conductor_x_over_r: Floats | None = None
    recorded: RecordedBranches = field(default_factory=RecordedBranches)
    transposed: bool = False
    rotation_weight: float = 1

    @classmethod
    def expecting(cls, records: PhaseRecords, x_over_r: float, branch_cost: float) -> "Prior":
        ratios = expected_ratios(x_over_r)
        spreads = expected_spreads(ratios)
        return cls(records, x_over_r, ratios, spreads, GAIN_SPREAD, branch_cost, branch_cost)

    @cached_property
    def hyperprior(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of `ratios`."""
        expected = expected_ratios(self.x_over_r)
        return expected, 2 * expected_spreads(expected)

    def branch_ratios(self, estimate: Estimate) -> BranchRatios:
        return self._ratios(estimate, estimate.feeds, estimate.is_primary)

    def _ratios(self, estimate: Estimate, feeds: Bools, primary: Bools) -> BranchRatios:
        """primary: (sets,), as in `Estimate.is_primary`."""
        several = z.feeds_several(estimate.loops(feeds))[:, None]
        column = np.arange(1, z.COORDINATES)
        of_loop = SERVICE * (feeds @ estimate.shares_resistance & (feeds.sum(axis=1) == 1))
        pooled = np.where(several, column, np.where(column == 1, of_loop[:, None], -1))
        mean, spread = self.ratios[pooled] * (pooled >= 0), self.spreads[pooled]
        assumed = self.hyperprior[0][several[:, 0].astype(int)]
        if primary.any():  # z0 = 0
            pooled[primary, :3], assumed[primary] = (PRIMARY, -1, -1), self.hyperprior[0][PRIMARY]
            mean[primary, :3] = self.ratios[PRIMARY], -1 / 2, -self.ratios[PRIMARY] / 3
            spread[primary, 0] = self.spreads[PRIMARY]
        found, rows = self.recorded.find(feeds)
        if len(found):
            given = np.full((len(found), RATIOS), np.nan)
            given[:, : ASYMMETRIES.start] = self.recorded.ratios[rows]
            given[:, SERVICE] = given[:, 0]
            own = np.take_along_axis(given, pooled[found], axis=1)
            own[pooled[found] < 0] = np.nan
            own_spread = np.take_along_axis(expected_spreads(given), pooled[found], axis=1)
            for values, recorded in ((mean, own), (spread, own_spread), (pooled, -1)):
                values[found] = np.where(np.isnan(own), values[found], recorded)
            assumed[found] = np.where(np.isnan(own[:, 0]), assumed[found], own[:, 0])
        if self.conductor_x_over_r is not None:
            mean[:, 0], spread[:, 0], pooled[:, 0] = *self.conductor_x_over_r, -1
        held = ~shows_reactance(estimate, feeds)
        mean[held, 0] = assumed[held]
        spread[held, 0], pooled[held, 0] = HELD_SPREAD, -1
        # Only a current in the neutral shows the mutual impedance.
        no_neutral = ~estimate.loads_neutral(feeds)[:, None] & (column < ASYMMETRIES.start)
        mutual = several & (column > 1) & (no_neutral | (not estimate.shows_unbalance))
        spread[mutual], pooled[mutual] = HELD_SPREAD, -1
        source = feeds.all(axis=1)
        mean[source], spread[source], pooled[source] = SOURCE_RATIOS, SOURCE_SPREADS, -1
        return BranchRatios(mean, spread, pooled)

    def typical(self, estimate: Estimate, feeds: Bools, *, primary: bool = False) -> Complexes:
        """(sets, 3, 3): the impedance expected of a branch with r = 1 that feeds each set."""
        mean = self._ratios(estimate, feeds, np.full(len(feeds), primary)).mean
        coordinates = np.pad(mean, ((0, 0), (1, 0)), constant_values=1)
        return z.to_matrices(coordinates, estimate.loops(feeds))

    def typical_main(self, phasing: Phasing) -> Complexes:
        """(3, 3): the same of a branch that feeds every phase in use."""
        if phasing.several_phases:
            return np.tensordot(np.r_[1, self.ratios[1:SERVICE]], z.SEVERAL_PHASES, 1)
        return z.ONE_PHASE[0] * (1 + 1j * self.ratios[0])

    def size(self, estimate: Estimate) -> Floats:
        """(branches,): `BranchRatios.size` of the estimate's impedances."""
        coordinates = z.to_coordinates(estimate.impedance, estimate.loops(estimate.feeds))
        return self.branch_ratios(estimate).size(coordinates)

    def branch_cost(self, feeds: Bools) -> Floats:
        """(sets,): of there being such a branch."""
        return np.where(self.recorded.has(feeds), RECORDED_BRANCH_COST, self.usual_cost(feeds))

    def usual_cost(self, feeds: Bools) -> Floats:
        """(sets,): the same, of a branch that is not on record. Its size then costs nothing."""
        return np.where(feeds.sum(axis=1) == 1, self.service_cost, self.main_cost)

    def ratio_cost(self, estimate: Estimate) -> float:
        ratios = self.branch_ratios(estimate)
        coordinates = z.to_coordinates(estimate.impedance, estimate.loops(estimate.feeds))
        deviation = ratios.deviation(coordinates, ratios.size(coordinates))
        expected, doubt = self.hyperprior
        return float(
            student_cost(deviation).sum() + np.sum(((self.ratios - expected) / doubt) ** 2)
        )

    def gain_spreads(self, observed: Observations) -> Floats:
        """Of the `gain_parameters`."""
        counts = [len(observed.meter), observed.assumes_reactive.sum()]
        return np.repeat([self.gain_spread, POWER_FACTOR_SPREAD], counts)

    def gain_cost(self, estimate: Estimate) -> float:
        deviation = gain_parameters(estimate) / self.gain_spreads(estimate.observed)
        return float(student_cost(deviation).sum())

    def connection_cost(self, phase: Ints) -> Floats:
        """(channels, CONNECTIONS): of each channel's record, if the channel were connected so.

        A record names the phase on the secondary. The banks turn that as suits these phases best.
        """
        return self._connection_costs[self.records.best_turn(phase)]

    @cached_property
    def _connection_costs(self) -> Floats:
        """(TURNED, channels, CONNECTIONS)."""
        records = self.records
        turned = TURNED[:, records.recorded, None] == CONNECTIONS
        turned &= (records.may_shift & (records.recorded != ALL_PHASES))[:, None]
        right = (records.recorded[:, None] == CONNECTIONS) | turned
        chance = np.where(records.verified, SURVEY_IS_RIGHT, RECORD_IS_RIGHT)[:, None]
        cost = -2 * np.log(chance / ((1 - chance) / 2)) * (right & (records.single[:, None]))
        possible = records.undeclared[:, None] | (
            records.single[:, None] & (CONNECTIONS != ALL_PHASES)
        )
        unshifted = records.between[:, None] == np.isin(CONNECTIONS, PHASE_PAIRS)
        possible &= unshifted | records.may_shift[:, None]
        unusual = unshifted & records.shifts[:, None] & (CONNECTIONS != ALL_PHASES)
        cost += unusual * (UNSHIFTED_COST_AT_FIRST if self.transposed else UNSHIFTED_COST)
        return np.where(possible | (right & ~records.open[:, None]), cost, np.inf)

    def records_cost(self, phase: Ints) -> float:
        return float(self.connection_cost(phase)[np.arange(len(phase)), phase].sum())

    def phase_cost(self, phase: Ints) -> float:
        """The records, and a flat (Dirichlet) prior on how the customers divide among phases."""
        counts = (phase[self.records.open, None] == CONNECTIONS).sum(axis=0)
        return self.records_cost(phase) - 2 * float(gammaln(counts + 1).sum())

    def rotation_cost(self, phasing: Phasing) -> float:
        """Names that are given mostly follow the rotation."""
        against = self.records.names_phases and phasing.rotation != "ABC"
        odds = RECORD_IS_RIGHT / (1 - RECORD_IS_RIGHT)
        return against * self.rotation_weight * 2 * float(np.log(odds))


def reactive_share(estimate: Estimate, feeds: Bools) -> Floats:
    """(sets,): the share of each one's varying load whose reactive power is measured."""
    observed = estimate.observed
    if not observed.has_reactive.any():
        return np.zeros(len(feeds))
    members = observed.by_channel(feeds)
    assumed = members @ (observed.load_variance * ~observed.has_reactive)
    return 1 - assumed / (members @ observed.load_variance + TINY)


def shows_reactance(estimate: Estimate, feeds: Bools) -> Bools:
    return reactive_share(estimate, feeds) >= 1 / 2
