"""Regulators' taps and switched capacitors: voltage steps that no metered load explains.

Each device has a state, a whole number at every sample, and moves each channel's log voltage by a
fixed amount per step. Both are found before the tree, and taken out of the voltages. A state shows
as a combination of the voltages that seldom changes, and keeps to evenly spaced levels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
import pandas as pd
from scipy import fft, linalg
from scipy.cluster.hierarchy import fcluster, linkage

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.observations import NO_ZONE, Observations
from gridpipe.likelihood.model.residuals import residuals
from gridpipe.likelihood.model.spectrum import ROUNDING, LoadSpan, to_rows
from gridpipe.results import Switching

# In log voltage. A North American regulator steps by 0.625%, and a tap changer by up to 2.5%.
STEP_RANGE = (0.002, 0.03)
# A step stands this far above the meters' noise, which a whole-volt meter's own rounding does not.
LEAST_STEP_Z = 5.0
LEAST_NOISE = 1e-5  # of exact readings
# Evenly spaced levels make the characteristic function rise again at one over their spacing. It
# has to rise by the first figure, and in the end reach the second: noise of an eighth of a step.
LEAST_REBOUND, LEAST_CONCENTRATION = 0.12, 0.7
# An interval's mean lies between two levels if the device moved in it. So far off, it stays there.
BETWEEN_LEVELS = 0.3
MAX_DEVICES = 24
# Combinations are sought among the principal components with this many times the noise's variance,
# and among a few more in which rare samples stand out.
LEAST_VARIANCE, MOST_COMPONENTS, RARE_COMPONENTS = 2.0, 24, 2
SPARSE_ROUNDS = 80
NEAR_SAMPLES = 6  # to each side of a step
# Fewer steps than this make no device. They would hide those that do, so a few are followed up.
LEAST_MOVES, MOST_RARE = 4, 2
# The share of a device's steps that the next sample may undo. A step of a load or of the supply
# that meters see at different moments looks like a state for one sample, and then half are undone.
MOST_UNDONE = 1 / 3
SHARPENING_ROUNDS, COUNTING_ROUNDS = 12, 20
LOAD_PATTERNS = 10
HISTOGRAM_BIN, HISTOGRAM_BINS = 1e-4, 8192


def with_zones(observed: Observations, switching: Switching) -> Observations:
    """A zone is the channels that the same regulators feed."""
    if switching.on_or_off.all():
        return observed
    zone = np.unique(switching.effects[~switching.on_or_off].T, axis=0, return_inverse=True)[1]
    return replace(observed, zone=np.where(observed.has_voltage, zone, NO_ZONE))


def widened(
    found: Switching, observed: Observations, part: Observations, channel: Ints
) -> Switching:
    """From a `part`'s rows and channels to all samples, and to the channels that each stands for.

    A regulator can lie inside a subtree that the part has as one meter. So each channel's response
    to the taps is found anew, beside the part's loads and its own.
    """
    effects, taps = found.effects[:, channel], ~found.on_or_off
    if taps.any() and len(channel) > len(part.meter):
        common = np.c_[part.loads, found.states[:, ~taps]]
        span, count = _span(np.diff(common, axis=0)), len(channel)
        beyond = observed.log_voltage - part.log_voltage[:, channel]
        moves, beyond, loads = (
            span.remove(np.diff(each, axis=0))
            for each in (found.states[:, taps], beyond, observed.loads)
        )
        for own in np.flatnonzero(observed.has_voltage):
            rows = observed.seen[1:, own] & observed.seen[:-1, own]
            regressors = np.c_[moves, loads[:, [own, count + own]]][rows]
            effects[taps, own] += np.linalg.lstsq(regressors, beyond[rows, own])[0][: taps.sum()]
    latest = np.searchsorted(observed.rows, np.arange(len(observed.steps)), side="right") - 1
    return _with_equal_zones(Switching(found.states[np.maximum(latest, 0)], effects))


def find_switching(observed: Observations) -> Switching:
    """The states are over `observed.rows`."""
    live = observed.has_voltage
    voltage = observed.log_voltage[:, live]
    changes = np.diff(voltage, axis=0)
    rounding = _resolution(changes, observed.seen[:, live]) ** 2 / 12
    changes -= changes.mean(axis=1, keepdims=True)
    loads = _span(np.diff(observed.loads, axis=0))
    steps = _Steps(changes, rounding, loads, loads, np.zeros((len(voltage), 0)))
    readings = cache(lambda: _span(np.hstack([voltage, observed.loads])))
    while steps.states.shape[1] < MAX_DEVICES:
        trials = (_sharpened(candidate, readings()) for candidate in steps.candidates())
        if (more := next(filter(None, map(steps.with_device, trials)), None)) is None:
            break
        steps = more
        if np.count_nonzero(_moves(steps.states) < LEAST_MOVES) > MOST_RARE:
            break
    states = _fewest_moves(steps.states)
    states = states[:, (_moves(states) >= LEAST_MOVES) & _hold(states)]
    states -= states.mean(axis=0)
    return Switching(states, _effects(observed, states))


@dataclass(frozen=True)
class _Steps:
    """changes: (samples - 1, channels), in log voltage. rounding: the variance that it gives each.

    loads: the span of their changes. known: the same with those of the `states` found so far.
    """

    changes: Floats
    rounding: Floats
    loads: LoadSpan
    known: LoadSpan
    states: Floats

    def with_device(self, state: Floats) -> "_Steps | None":
        """None unless the series keeps to whole numbers, and moves as no known device does."""
        off = state - state.round()
        state = np.where(np.abs(off) > BETWEEN_LEVELS, state, state.round())
        moves, off = self.known.remove(np.diff(state)), off[_near(np.diff(state) != 0)]
        least = np.minimum(_moves(state), LEAST_MOVES) / 3
        is_new = moves @ moves > least + np.diff(off) @ np.diff(off)
        if not (is_new and np.cos(2 * np.pi * off).mean() > LEAST_CONCENTRATION):
            return None
        known = replace(self.known, basis=np.c_[self.known.basis, moves / np.linalg.norm(moves)])
        return replace(self, known=known, states=np.c_[self.states, state])

    def candidates(self) -> Iterator[Floats]:
        """Series that lie near whole numbers, the clearest first."""
        yield from self._beside(self.known.basis)
        if self.states.size:  # where taps answer most steps of the load, fewer regressors do better
            by_loads = self.changes - self.loads.remove(self.changes)
            strongest = np.linalg.svd(by_loads, full_matrices=False)[0][:, :LOAD_PATTERNS]
            yield from self._beside(np.linalg.qr(np.c_[strongest, np.diff(self.states, axis=0)])[0])

    def _beside(self, regressors: Floats) -> list[Floats]:
        left = self.changes - regressors @ (regressors.T @ self.changes)
        noise = np.sqrt(np.maximum(_meter_variance(left), self.rounding))
        filters = _components(left / noise) / noise[:, None]
        components = left @ filters
        sparse = _sparsest(components, regressors)
        noise = np.linalg.norm(noise[:, None] * filters @ (components.T @ sparse), axis=0)
        # Each is scaled to the most by which it moves one channel against another.
        own = self.loads.remove(sparse)
        size = np.ptp(self.changes.T @ own, axis=0) / (own**2).sum(axis=0)
        found = []
        for change, least in zip((sparse * size).T, LEAST_STEP_Z * noise * size, strict=True):
            least = max(least, STEP_RANGE[0])
            if (moving := np.abs(change) > least).any():
                # The levels also show steps that an interval's mean has split.
                level = np.r_[0, change.cumsum()]
                step, phasor = _grid(level[_near(moving)], least)
                found.append((abs(phasor), level / step - np.angle(phasor) / (2 * np.pi)))
                found.append(self._counted(change, moving, least))
        return [state for clarity, state in sorted(found, key=lambda each: -each[0]) if clarity]

    def _counted(self, change: Floats, moving: Bools, least: float) -> tuple[float, Floats]:
        """How clearly the changes are whole steps, and the sum of those, which does not drift."""
        step, phasor = _grid(np.outer([0, 1], change[moving]).ravel(), least)
        typical = np.sqrt((change**4).sum() / (change**2).sum())
        steps = change / (step if phasor else np.median(np.abs(change[abs(change) > typical / 2])))
        for _ in range(COUNTING_ROUNDS):
            for _ in range(2):  # towards the nearest whole number
                steps = steps - np.sin(2 * np.pi * steps) / (2 * np.pi)
            steps = _from_others(steps, self._everything)
            whole = steps.round()
            steps *= whole @ whole / np.maximum(whole @ steps, TINY)
        moves = steps[steps.round() != 0]
        clarity = float(np.cos(2 * np.pi * moves).sum()) / max(len(moves), 1)
        return clarity * (clarity > LEAST_CONCENTRATION / 2), np.r_[0, steps.round().cumsum()]

    @cached_property
    def _everything(self) -> LoadSpan:
        return _span(np.c_[self.changes, self.known.basis])


def _near(moving: Bools) -> Bools:
    """(samples,) from the changes between them. Only these show a rare device's levels."""
    return np.convolve(moving, np.ones(2 * NEAR_SAMPLES))[NEAR_SAMPLES - 1 : 1 - NEAR_SAMPLES] > 0


def _fewest_moves(states: Floats) -> Floats:
    """A state may hold another's steps too. It is then added or subtracted, while that helps."""
    for one, other, sign in list(product(*[range(states.shape[1])] * 2, (1, -1))) * 3:
        with_other = states[:, one] + sign * states[:, other]
        if one != other and _moves(with_other) < _moves(states[:, one]):
            states[:, one] = with_other
    return states


def _moves(states: Floats) -> Floats:
    return np.abs(np.diff(states, axis=0)).sum(axis=0)


def _hold(states: Floats) -> Bools:
    """(devices,): those that mostly stay where they step to."""
    steps = np.diff(states, axis=0)
    return -(steps[1:] * steps[:-1]).sum(axis=0) < MOST_UNDONE * (steps**2).sum(axis=0)


def _with_equal_zones(found: Switching) -> Switching:
    """Regulators move all the meters that they feed alike, so near effects are made equal."""
    taps, effects = ~found.on_or_off, found.effects.copy()
    if taps.any():
        zone = fcluster(linkage(effects[taps].T, "average"), STEP_RANGE[0], "distance")
        effects[taps] = pd.DataFrame(effects[taps].T).groupby(zone).transform("mean").T
    return replace(found, effects=effects)


def _resolution(changes: Floats, seen: Bools) -> Floats:
    """(channels,): the least that a reading changes by, if it does."""
    size = np.abs(changes)
    least = size.min(axis=0, where=seen[1:] & seen[:-1] & (size > 1e-9), initial=np.inf)
    return np.where(np.isfinite(least), least, 0)


def _span(series: Floats) -> LoadSpan:
    return LoadSpan.of(series - series.mean(axis=0), np.ones(len(series)))


def _effects(observed: Observations, states: Floats) -> Floats:
    """(devices, channels), by regression beside the loads, against the head or else the median."""
    effects = np.zeros((states.shape[1], len(observed.meter)))
    if not len(effects):
        return effects
    live = observed.has_voltage
    moves = observed.load_span.remove(to_rows(states))
    weight = 1 / np.sqrt(1 + observed.spectrum.power[:, None])
    inverse, seen = np.linalg.pinv(moves * weight), observed.seen[:, live]
    voltage = observed.log_voltage[:, live]
    voltage = voltage - voltage.mean(axis=1, keepdims=True)
    for _ in range(1 if seen.all() else 5):  # a gap was filled as if nothing had switched
        filled = voltage + (states @ effects[:, live]) * ~seen
        effects[:, live] = inverse @ (observed.load_span.remove(to_rows(filled)) * weight)
    head = live & ~observed.is_customer
    return (effects - np.median(effects[:, head if head.any() else live], 1)[:, None]) * live


def _meter_variance(left: Floats) -> float:
    """Between neighbours, a change holds the noise of two meters at two samples."""
    gram = left.T @ left
    distance = np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram
    np.fill_diagonal(distance, np.inf)
    return max(float(np.median(distance.min(axis=1))) / (4 * len(left)), LEAST_NOISE**2)


def _components(changes: Floats) -> Floats:
    """(channels, components), which make orthonormal series of changes in units of the noise."""
    squares, vectors = (each[..., ::-1] for each in np.linalg.eigh(changes.T @ changes))
    present = squares > ROUNDING * squares[0]
    squares, filters = squares[present], vectors[:, present] / np.sqrt(squares[present])
    strong = min(np.count_nonzero(squares > LEAST_VARIANCE * 2 * len(changes)), MOST_COMPONENTS)
    rest = changes @ filters[:, strong:]
    rare = np.linalg.eigh(rest.T * (rest**2).sum(axis=1) @ rest)[1][:, -RARE_COMPONENTS:]
    return np.c_[filters[:, :strong], filters[:, strong:] @ rare]


def _sparsest(components: Floats, regressors: Floats) -> Floats:
    """Mixes of the components that have most zeros once some of the regressors are added.

    Taps follow the load, so least squares puts part of each step down to it, and this puts it back.
    It is Qu, Sun and Wright's search for a sparse vector in a subspace, by alternating directions,
    with a cost that stops growing for large values. Each start is at another large sample.
    """
    count = components.shape[1]
    basis = np.c_[regressors, components].astype(np.float32)
    starts = components[linalg.qr(components.T, mode="r", pivoting=True)[1][:count]].T
    series = (components @ starts / np.linalg.norm(starts, axis=0)).astype(np.float32)
    dual = np.zeros_like(series)
    for done in range(SPARSE_ROUNDS):
        small, wanted = np.abs(series).mean(axis=0) / 2, series + dual
        dual = np.clip(wanted, -small, small)
        if done > SPARSE_ROUNDS / 10:
            dual /= 1 + np.square(np.square(wanted / (3 * small)))
        mix = basis.T @ (wanted - 2 * dual)
        mix[-count:] /= np.linalg.norm(mix[-count:], axis=0)
        series = basis @ mix
    return series.astype(float)


def _from_others(series: Floats, span: LoadSpan) -> Floats:
    """Each value as a regression over all the other samples predicts it."""
    return series - span.remove(series - series.mean()) / span.white_left


def _sharpened(state: Floats, readings: LoadSpan) -> Floats:
    """Round the state, and predict that from the other samples' fit to all voltages and loads.

    Repeated, this cancels what else the contrast held, such as another device or unmetered load.
    """
    for _ in range(SHARPENING_ROUNDS):
        state = _from_others(state.round(), readings)
    return state


def _grid(level: Floats, least_step: float) -> tuple[float, complex]:
    """The spacing of a series' levels, and the mean of exp(2 pi j level / spacing), or else 0."""
    counts = np.bincount(np.round(level / HISTOGRAM_BIN).astype(int) % HISTOGRAM_BINS)
    mean = np.conj(fft.rfft(counts, HISTOGRAM_BINS)) / len(level)
    frequency = fft.rfftfreq(HISTOGRAM_BINS, HISTOGRAM_BIN)
    size = np.abs(mean)
    possible = (frequency * STEP_RANGE[1] >= 1) & (frequency * least_step <= 1)
    possible &= size - np.minimum.accumulate(size) > LEAST_REBOUND
    # Without noise, half the spacing fits as well as the spacing itself.
    best = int((size * possible * np.exp(-frequency * STEP_RANGE[0] / 4)).argmax())
    return (1 / frequency[best], mean[best]) if possible.any() else (1.0, 0j)


def with_closer_effects(found: Switching, estimate: Estimate) -> Switching:
    """With what an estimate leaves of the steps, whose observations have had them taken out.

    A large feeder's effects were found for whole subtrees, and this gives each channel its own.
    """
    moves = np.diff(found.states[estimate.observed.rows], axis=0)
    left = np.diff(residuals(estimate, None, None).drop, axis=0)
    return replace(found, effects=found.effects - np.linalg.lstsq(moves, left)[0])
