"""The state of the likelihood method's fit. A branch is the set of meters that it feeds."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.normal import Effects, branch_effects
from gridpipe.likelihood.observations import Observations

ROOT = -1  # the branch number above the root bus
GAIN_SPREAD = 0.004  # of class 1 meters' power gains, expected until the readings show otherwise
# A real cable's cores do not lie alike, so its reactances differ between phases and between their
# pairs. These are the four patterns that leave the sequence impedances as they are.
UNEVEN_PATTERNS = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0.5, 0, 0], [0, 0.5, 0], [0, 0, -1]],
        [[0, 0, -1], [0, 0, 1], [-1, 1, 0]],
        [[0, -1, 0.5], [-1, 0, 0.5], [0.5, 0.5, 0]],
    ]
)


def nest(clades: Bools) -> tuple[Ints, Ints]:
    """Each branch's parent, and the lowest branch above each meter; ROOT where there is none."""
    parent, home = np.full(len(clades), ROOT), np.full(clades.shape[1], ROOT)
    for branch in np.argsort(-clades.sum(axis=1), kind="stable"):
        parent[branch] = home[clades[branch].argmax()]
        home[clades[branch]] = branch
    return parent, home


def within(inner: Bools, outer: Bools) -> Bools:
    """(inner, outer): whether the one set of meters lies wholly in the other."""
    return inner.astype(np.float32) @ outer.T.astype(np.float32) == inner.sum(axis=1)[:, None]


@dataclass(frozen=True)
class Pool:
    """What a feeder's branches have in common: x1, mutual r and mutual x, each over r1.

    On a balanced feeder only the first is there. mean, spread: (1,) or (3,).
    """

    mean: Floats
    spread: Floats

    @property
    def direction(self) -> Complexes:
        """(2,): the typical branch's positive-sequence and mutual impedance per ohm of r1."""
        x1, r_mutual, x_mutual = np.pad(self.mean, (0, 3 - len(self.mean)))
        return np.array([1 + 1j * x1, r_mutual + 1j * x_mutual])


@dataclass(frozen=True)
class Estimate:
    """clades: (branches, meters), any two nested or disjoint.

    impedance: (branches, 2) in ohms, positive-sequence and mutual.
    gain: (channels,), true over reported power. gain_spread: their typical distance from 1.
    uneven: the amounts of UNEVEN_PATTERNS per ohm of x1, taken to be the same along the feeder.
    """

    clades: Bools
    impedance: Complexes
    gain: Floats
    gain_spread: float
    pool: Pool
    uneven: Floats = field(default_factory=lambda: np.zeros(len(UNEVEN_PATTERNS)))

    @property
    def asymmetry(self) -> Floats:
        return np.tensordot(self.uneven, UNEVEN_PATTERNS, 1)

    @classmethod
    def without_impedance(cls, clades: Bools, observed: Observations, pool: Pool) -> "Estimate":
        impedance = np.zeros((len(clades), 2), dtype=complex)
        return cls(clades, impedance, np.ones(len(observed.meter)), GAIN_SPREAD, pool)

    @cached_property
    def values(self) -> Floats:
        """(branches, 2 or 4): r1 and x1, then on an unbalanced feeder the mutual r and x."""
        return np.ascontiguousarray(self.impedance).view(float)[:, : len(self.pool.mean) + 1]

    def with_values(self, values: Floats) -> "Estimate":
        padded = np.pad(values, ((0, 0), (0, 4 - values.shape[1])))
        return replace(self, impedance=padded[:, 0::2] + 1j * padded[:, 1::2])

    def effects(self, observed: Observations, clades: Bools, impedance: Complexes) -> Effects:
        """The effects of any branches on this feeder, under the estimated gains."""
        members = observed.by_channel(clades)
        return branch_effects(observed.terminals, members, impedance, self.gain, self.asymmetry)

    def response(self, observed: Observations) -> Floats:
        effects = self.effects(observed, self.clades, self.impedance)
        return effects.response(np.ones(len(effects)))
