"""Each day's estimate of every possible fault, from the voltages that the model leaves unexplained.

The residuals are weighed by each channel's noise, and the source's own voltages are projected out.
A fault with pattern a and signal s then has, on one day and with both taken about the day's mean,

    size = sum_t s(t) a.u(t) / information,    information = |a|^2 sum_t s(t)^2

where u is how much lower than the model each channel reads. Every other fault is taken as absent.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.cleaning.robust import ratio
from gridpipe.model.alerts.signatures import Signatures
from gridpipe.model.alerts.trends import Trends, fit_trends

# No meter reads more finely than this, per unit. Exact readings would otherwise show every
# approximation in the signatures as a fault.
LEAST_NOISE = 1e-4
# A pattern that lies this nearly within the source's cannot be told from it.
HIDDEN_SHARE = 1e-4
# The faults whose signal is known.
SIZED = ("bad_joint", "neutral_fault", "under_registering")


@dataclass(frozen=True)
class Unexplained:
    """lower_pu: (samples, channels), how much lower than the model each reads; NaN if not read.

    days: the samples of each day that has at least half of the usual number, by its start.
    """

    lower_pu: Floats
    power_va: Complexes
    days: dict[pd.Timestamp, Ints]

    @classmethod
    def of(cls, times: pd.DatetimeIndex, lower_pu: Floats, power_va: Complexes) -> "Unexplained":
        days = pd.Series(times).groupby(times.floor("D")).indices
        usual = np.median([len(rows) for rows in days.values()])
        lower_pu = lower_pu - pd.DataFrame(lower_pu).median().to_numpy()  # the meters' own offsets
        return cls(lower_pu, power_va, {d: r for d, r in days.items() if 2 * len(r) >= usual})

    def noise_pu(self) -> Floats:
        """(channels,): on its quieter days, so that a fault does not hide itself."""
        daily = [pd.DataFrame(self.lower_pu[rows]).std() for rows in self.days.values()]
        noise = pd.DataFrame(daily).quantile(0.25).fillna(np.inf).to_numpy()
        return np.maximum(noise, LEAST_NOISE)


@dataclass(frozen=True)
class FreeTrends:
    """Of patterns whose signal is not known: the changes in its daily mean and in its variance.

    varied: the sum of squares that the change in variance stands for, as `Trends.explained` does.
    """

    mean: Trends
    variance: Trends
    varied: Floats


class Evidence:
    """The trends of every fault.

    sized: of each of the SIZED faults. A joint's and `stretch_alone` are by phase and stretch, a
        neutral's by stretch, and a meter's and `load` by channel.
    stretch_alone: the voltages behind a conductor move, whatever its current. That is no fault of
        the network, but a meter that drifts or a change of the wiring.
    peak: the largest signal of a usual day, for joints and neutrals.
    known: (patterns, channels), whose part of the residuals is left out, beside the source's.
    """

    def __init__(self, signatures: Signatures, residuals: Unexplained, known: Floats) -> None:
        self._signatures, self._residuals = signatures, residuals
        self._weight = 1 / residuals.noise_pu()
        left_out = np.vstack([signatures.feeder.network.phase_shares.T, known])
        left_out = left_out * self._weight
        left_out /= np.abs(left_out).max(axis=1, keepdims=True) + np.finfo(float).tiny
        self._basis = linalg.orth(left_out.T, 1e-6)
        self._drops = signatures.coupling.real @ sparse.diags_array(self._weight)
        self._loads = self.visible(signatures.load_drops.real)
        self._gram = self._phase_products()
        self._drop_norm = np.einsum("ppe->pe", self._gram).ravel()
        self._load_norm = np.square(self._loads).sum(axis=1)

        self._samples = np.array([len(rows) for rows in residuals.days.values()], float)
        sums = defaultdict(list)
        for rows in residuals.days.values():
            for name, values in self._one_day(rows).items():
                sums[name].append(values)
        self._daily = {name: np.array(values).T for name, values in sums.items()}
        self.sized = {kind: self._sized(kind) for kind in SIZED}
        self.stretch_alone = self._free("drop", self._drop_norm)
        self.load = self._free("load", self._load_norm)
        self.peak = {kind: np.median(self._daily[f"{kind} peak"], axis=1) for kind in SIZED[:2]}

    def visible(self, patterns: Floats) -> Floats:
        """(patterns, channels): weighed, and without the part that is left out."""
        weighed = patterns * self._weight
        rest = weighed - weighed @ self._basis @ self._basis.T
        shows = np.square(rest).sum(axis=1) > HIDDEN_SHARE * np.square(weighed).sum(axis=1)
        return rest * shows[:, None]

    def _phase_products(self) -> Floats:
        """(3, 3, stretches): the products of the visible parts of each stretch's three patterns."""
        count = self._signatures.stretches
        by_phase = [self._drops[phase * count : (phase + 1) * count] for phase in range(3)]
        whole = np.array([[(one * other).sum(axis=1) for one in by_phase] for other in by_phase])
        hidden = (self._drops @ self._basis).reshape(3, count, -1)
        products = whole - np.einsum("pek,qek->pqe", hidden, hidden)
        shows = np.einsum("ppe->pe", products) > HIDDEN_SHARE * np.einsum("ppe->pe", whole)
        return products * shows * shows[:, None]

    def _one_day(self, rows: Ints) -> dict[str, Floats]:
        lower = np.nan_to_num(self._residuals.lower_pu[rows]) * self._weight
        lower -= lower @ self._basis @ self._basis.T
        drop, load = self._drops @ lower.T, self._loads @ lower.T
        power_va = self._residuals.power_va[rows]
        phase, neutral = self._signatures.currents(power_va)
        sums = {
            "bad_joint peak": np.abs(phase).max(axis=2).ravel(),
            "neutral_fault peak": np.abs(neutral).max(axis=(0, 2)),
            "drop mean": drop.mean(axis=1),
            "drop variance": drop.var(axis=1),
            "load mean": load.mean(axis=1),
            "load variance": load.var(axis=1),
        }
        phase, neutral, power_w = (
            signal - signal.mean(axis=-1, keepdims=True)
            for signal in (phase.reshape(drop.shape), neutral, power_va.real.T)
        )
        return sums | {
            "bad_joint score": np.vecdot(phase, drop),
            "bad_joint information": np.vecdot(phase, phase) * self._drop_norm,
            "neutral_fault score": np.vecdot(neutral, drop.reshape(neutral.shape)).sum(axis=0),
            "neutral_fault information": np.einsum("pet,qet,pqe->e", neutral, neutral, self._gram),
            "under_registering score": np.vecdot(power_w, load),
            "under_registering information": np.vecdot(power_w, power_w) * self._load_norm,
        }

    def _sized(self, name: str) -> Trends:
        information = self._daily[f"{name} information"].clip(min=0)
        return fit_trends(ratio(self._daily[f"{name} score"], information), information)

    def varied(self, name: str, row: int) -> float:
        """`FreeTrends.varied` for the part of the residuals that one fault accounts for."""
        score, information = (
            self._daily[f"{name} {part}"][[row]] for part in ("score", "information")
        )
        variance = fit_trends(ratio(score**2, information) / self._samples, self._samples[None])
        return float(ratio(variance.explained, np.abs(variance.size))[0])

    def _free(self, name: str, norm: Floats) -> FreeTrends:
        samples, norm = self._samples, norm[:, None]
        mean = fit_trends(ratio(self._daily[f"{name} mean"], norm), samples * norm)
        variance = fit_trends(ratio(self._daily[f"{name} variance"], norm), samples * (norm > 0))
        return FreeTrends(mean, variance, ratio(variance.explained, np.abs(variance.size)))
