"""How much each frequency, and each pattern in time, counts in the fit.

Shared residuals are mostly load that has no meter, or is on a phase that has none. It follows the
same days, sun and weather as the metered load. That part of it would pass for impedance, and no
amount of data would average it out, so the fit then relies on what sets the customers apart.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats

# A frequency at which the loads have this many times their power at the neighbouring ones belongs
# to a rhythm, such as the day's. Independent loads together seldom reach it.
RHYTHM_CONTRAST = 1.5
NEIGHBOURING_ROWS = 41
# Of the patterns that loads have in common, at most this many are discounted, to this weight. Not
# to zero, since on a feeder of very similar loads there is little else.
MAX_COMMON_PATTERNS = 4
COMMON_PATTERN_WEIGHT = 0.003


@dataclass(frozen=True)
class Weighting:
    """root: (rows, 1), of each frequency's weight. common: (rows, patterns), orthonormal."""

    root: Floats
    common: Floats

    @classmethod
    def by_noise(cls, weight: Floats) -> "Weighting":
        return cls(np.sqrt(weight[:, None]), np.zeros((len(weight), 0)))

    @classmethod
    def against_unseen_load(cls, weight: Floats, active: Floats) -> "Weighting":
        """active: (rows, channels), the spectrum of the active loads."""
        if not active.any():
            return cls.by_noise(weight)
        root = np.sqrt(weight[:, None])
        power = (_unit(active * root) ** 2).mean(axis=1) + 1e-300
        usual = pd.Series(power).rolling(NEIGHBOURING_ROWS, 1, center=True).median().to_numpy()
        # Unseen load stands out there as much as the metered load, and it keeps in step with it.
        root = root * np.minimum(RHYTHM_CONTRAST * usual / power, 1)[:, None]
        return cls(root, _common_patterns(_unit(active * root)))

    def __call__(self, spectrum: Floats) -> Floats:
        weighted = spectrum * self.root
        if self.common.size:
            discount = 1 - np.sqrt(COMMON_PATTERN_WEIGHT)
            weighted -= self.common @ (discount * self.common.T @ weighted)
        return weighted


def _unit(columns: Floats) -> Floats:
    """Those that are not nothing beside the largest, at length one."""
    length = np.linalg.norm(columns, axis=0)
    live = length > 1e-9 * length.max()
    return columns[:, live] / length[live]


def _common_patterns(unit: Floats) -> Floats:
    """The principal components that are stronger than independent loads make by chance."""
    strength, vectors = np.linalg.eigh(unit.T @ unit)
    power = (unit**2).sum(axis=1)
    effective_rows = power.sum() ** 2 / ((power**2).sum() + 1e-300)
    by_chance = (1 + np.sqrt(len(strength) / (effective_rows + 1e-300))) ** 2  # Marchenko, Pastur
    chosen = np.flatnonzero(strength > by_chance)[-MAX_COMMON_PATTERNS:]
    return unit @ (vectors[:, chosen] / np.sqrt(strength[chosen]))
