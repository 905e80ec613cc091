"""From an estimate to the linear problem around it.

The residuals come from the exact power flow and only their derivatives from the linear model, so
repeating the linear fit converges to the exact one. Working in log voltages turns each meter's
voltage gain into an offset, which the spectrum leaves out.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.estimate import Estimate
from gridpipe.likelihood.noise import Noise, drift_ratio, estimate_noise, independent_noise
from gridpipe.likelihood.normal import Moments
from gridpipe.likelihood.observations import Observations, to_spectrum
from gridpipe.likelihood.pseudo_residuals import allow_for_gaps, clip_outliers
from gridpipe.network.power_flow import terminal_impedance
from gridpipe.network.prediction import FlowState, follow_source

# Residuals are clipped at this many standard deviations (Huber), which tames spikes that cleaning
# could not be sure of and costs nothing under normal noise.
OUTLIER_LIMIT = 4.0
# The power flow is solved to this share of the noise, or to FIRST_TOLERANCE before that is known.
TOLERANCE_SHARE = 0.3
FIRST_TOLERANCE = 1e-4
UNMETERED_DRIFT = 2.5  # rounding to whole volts makes less, and is no load
# The weight left to what all loads share, where the residuals drift. Not zero, since on a feeder of
# very similar loads there is little else.
COMMON_PATTERN_WEIGHT = 0.03
# Residuals are misfit if the loads explain this share of them, beyond what so many regressors would
# by chance. Judging that takes this many more samples than regressors.
MISFIT_SHARE = 0.7
LEAST_FREEDOM = 10
SAMPLES_PER_REGRESSOR = 3  # with fewer, the loads could explain any slow residual
RIDGE = 1e-12  # far above rounding, and far below any branch that shows
SETTLED = 0.05  # a relative fall in the residuals below this is convergence


@dataclass(frozen=True)
class Linearised:
    """residual: (samples, channels), the drop in log voltage that the estimate leaves over.

    spectrum, loads: the residuals' and the loads' spectra, weighted as the fit weighs them.
    drift: the `drift_ratio` of what the metered loads cannot explain.
    """

    moments: Moments
    noise: Noise
    residual: Floats
    spectrum: Floats
    loads: Floats
    flow: FlowState
    offset: Floats
    tolerance: float
    drift: float

    @property
    def level(self) -> float:
        """The residuals' geometric mean size over the channels."""
        return float(np.exp(np.log(self.noise.scale).mean()))

    def has_settled(self, before: "Linearised") -> bool:
        """Whether the residuals, shared and own, have stopped falling or are at the floor."""
        size, earlier = (np.sqrt(np.mean(each.residual**2)) for each in (self, before))
        fall = min(size / (earlier + 1e-300), self.level / before.level)
        comparable = before.tolerance <= before.level  # else the power flow's error was in them
        return bool((comparable and fall > 1 - SETTLED) or size < self.noise.scale.min() / 10)


def linearise(
    observed: Observations,
    estimate: Estimate,
    previous: Linearised | None,
    *,
    floor: float,
    limit: float = OUTLIER_LIMIT,
    searching: bool = False,
) -> Linearised:
    """floor: the least relative voltage noise to assume. limit: where residuals are clipped.

    searching: whether the tree may still be wrong.
    """
    flow = _power_flow(observed, estimate, previous)
    response = estimate.response(observed)
    residual, offset = _centre(observed, np.log(flow.channel_v) - observed.log_voltage)
    if previous is not None:
        residual = allow_for_gaps(observed, residual, response, previous.noise.overall)
        residual = clip_outliers(residual, previous.noise, limit)
    spectrum, loads = to_spectrum(residual), observed.load_spectrum
    sight, live = observed.terminals.phase_weights, observed.seen.sum(axis=0) > 0
    if previous is None or (searching and _is_misfit(observed, spectrum)):
        noise = independent_noise(spectrum, sight, live, floor)
    else:
        load_power = loads**2 @ (1 / (np.einsum("kc,kc->c", loads, loads) + 1e-200))
        noise = estimate_noise(spectrum, load_power, sight, live, floor, previous.noise.scale)
    drift = _drift(observed, spectrum, noise) if noise.coloured else 1.0
    spectrum, loads = _weigh(spectrum, loads, noise, drift > UNMETERED_DRIFT)
    gram = np.array([loads[band].T @ loads[band] for band in noise.bands])
    products = np.array([spectrum[band].T @ loads[band] for band in noise.bands])
    if previous is not None:
        # A meter's power is missing with its voltage, so its own load counts the gaps already. With
        # its residuals scaled up for them too, the step in its own branch would overshoot.
        column = np.arange(loads.shape[1])
        products[:, column % len(response), column] *= np.tile(observed.seen.mean(axis=0), 2)
    cross = (noise.precision @ products).sum(axis=0)
    moments = Moments(_definite(gram), _definite(noise.precision), cross, response)
    return Linearised(
        moments, noise, residual, spectrum, loads, flow, offset, _tolerance(previous), drift
    )


def _is_misfit(observed: Observations, spectrum: Floats) -> bool:
    """Whether the loads explain most of the residuals, which are then the tree's errors.

    Taken for noise, those would be weighted away, and the search would never mend them.
    """
    basis = observed.load_basis
    freedom = len(basis) - basis.shape[1]
    total = np.sum(spectrum**2)
    unexplained = (total - np.sum((basis.T @ spectrum) ** 2)) * len(basis) / max(freedom, 1)
    return bool(freedom >= LEAST_FREEDOM and unexplained < (1 - MISFIT_SHARE) * total)


def _drift(observed: Observations, spectrum: Floats, noise: Noise) -> float:
    """How slow the residuals beyond the loads' reach are. Merged branches leave none there."""
    basis = observed.load_basis
    if len(basis) >= SAMPLES_PER_REGRESSOR * basis.shape[1]:
        left = 1 - np.einsum("kr,kr->k", basis, basis)
        spectrum = (spectrum - basis @ (basis.T @ spectrum)) / np.sqrt(left[:, None] + 1e-6)
    return drift_ratio(spectrum, observed.terminals.phase_weights, noise.scale)


def _definite(matrices: Floats) -> Floats:
    """With a trace of the identity added, so that a branch of which the readings say nothing, such
    as one without load, has a huge variance instead of one made of rounding errors."""
    mean = np.einsum("bii->b", matrices) / matrices.shape[1]
    return matrices + RIDGE * mean[:, None, None] * np.eye(matrices.shape[1])


def _weigh(spectrum: Floats, loads: Floats, noise: Noise, drifting: bool) -> tuple[Floats, Floats]:
    """Both spectra under the frequency weights, the loads' common pattern played down if need be.

    Slow residuals are mostly unmetered load, which follows the same days and weather as the metered
    load. That part of it would pass for impedance, and no amount of data would average it out.
    """
    root = np.sqrt(noise.weight[:, None])
    spectrum, loads = spectrum * root, loads * root
    if drifting:
        active = loads[:, : len(noise.scale)]
        unit = active / (np.linalg.norm(active, axis=0) + 1e-300)
        common = unit @ np.linalg.eigh(unit.T @ unit)[1][:, -1]
        common /= np.linalg.norm(common) + 1e-300
        for values in (spectrum, loads):
            values -= np.outer(common, (1 - np.sqrt(COMMON_PATTERN_WEIGHT)) * (common @ values))
    return spectrum, loads


def _power_flow(
    observed: Observations, estimate: Estimate, previous: Linearised | None
) -> FlowState:
    terminals = observed.terminals
    z1, mutual = estimate.impedance.T
    paths, phase = observed.by_channel(estimate.clades).T[terminals.channel], terminals.phase
    z0 = z1 + 3 * mutual if terminals.unbalanced else None
    impedance = terminal_impedance(paths, phase, z1, z0)
    if estimate.uneven.any():
        impedance += 1j * (paths * z1.imag @ paths.T) * estimate.asymmetry[np.ix_(phase, phase)]
    return follow_source(
        impedance,
        terminals,
        observed.power_va * estimate.gain,
        observed.voltage_v if previous is None else observed.voltage_v * np.exp(previous.offset),
        observed.source_fit,
        tolerance=_tolerance(previous),
        start=None if previous is None else previous.flow,
    )


def _tolerance(previous: Linearised | None) -> float:
    if previous is None:
        return FIRST_TOLERANCE
    return max(min(TOLERANCE_SHARE * previous.level, FIRST_TOLERANCE), 1e-14)


def _centre(observed: Observations, residual: Floats) -> tuple[Floats, Floats]:
    """The residuals less each channel's offset and the source's share; 0 where nothing was read."""
    seen, offset = observed.seen, np.zeros(residual.shape[1])
    counts = np.maximum(seen.sum(axis=0), 1)
    for _ in range(1 if seen.all() else 3):
        offset += (observed.source_fit.remove(residual - offset) * seen).sum(axis=0) / counts
    return observed.source_fit.remove(residual - offset) * seen, offset
