"""The voltages that a model predicts for the measured loads.

The source voltage comes from outside the feeder, so it is fitted per sample and phase to all the
meters. What is predicted, and judged, is how the meters' voltages differ.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network.network import Network
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.network.source import FittedSource

# Samples predicted, and as many again to find the meters' offsets. An RMS over this many samples
# of every meter is good to a few percent.
MAX_SAMPLES = 400
# Far below any meter's resolution, and above the rounding error of a fitted source.
TOLERANCE = 1e-12
# A model whose error exceeds the regression's by this share has missed something. An error under
# the second share of the voltages' differences does no harm, whatever beats it.
CLEAR_EXCESS, HARMLESS_SHARE = 0.25, 0.1


@dataclass(frozen=True)
class Prediction:
    """Arrays are (rows, channels).

    rows: the samples predicted.
    predicted_v: with each channel's offset.
    source_v: what each channel would read without load.
    phase_source_v: (rows, 3), the root's voltages in positive sequence.
    offset_v: (channels,), how much higher than the model a channel reads.
    power_va: the loads used.
    error_v: RMS of measured less predicted, allowing for the fitted source voltages.
    spread_v: the same for a model without impedance, so the size of what there is to predict.
    unconverged: the number of samples at which the power flow found no solution.
    """

    rows: Ints
    predicted_v: Floats
    source_v: Floats
    phase_source_v: Floats
    offset_v: Floats
    power_va: Complexes
    error_v: float
    spread_v: float
    held_out: bool
    unconverged: int

    @property
    def error_share(self) -> float:
        return self.error_v / self.spread_v if self.spread_v > 0 else 1.0


def excess_error(error_v: float, error_share: float, ridge_v: float) -> float:
    """The share by which a model's error exceeds a regression's."""
    return (error_v / max(ridge_v, np.finfo(float).tiny) - 1) * (error_share > HARMLESS_SHARE)


def _spaced(mask: Bools) -> Ints:
    rows = np.flatnonzero(mask)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MAX_SAMPLES)).astype(np.int64)]


def predict_voltages(
    network: Network,
    power_va: Complexes,
    voltage_v: Floats,
    *,
    held_out: Bools | None = None,
) -> Prediction:
    """power_va, voltage_v: (samples, channels), the loads without gaps and the readings with them.

    held_out: the samples to predict. The offsets then come from the others.
    """
    readable = np.asarray(np.isfinite(voltage_v).any(axis=1))
    scored = _spaced(readable if held_out is None else readable & held_out)
    fitted = scored if held_out is None else _spaced(readable & ~held_out)
    rows = np.union1d(scored, fitted)
    is_scored, is_fitted = np.isin(rows, scored), np.isin(rows, fitted)

    power, measured = power_va[rows], voltage_v[rows]
    seen, response = ~np.isnan(measured), network.source_response
    source, scale = FittedSource.of(response, measured), response.sum(axis=1)
    unloaded_v = np.nanmean(measured / scale, axis=1, keepdims=True) * scale
    flow = solve_power_flow(network, power, source, tolerance=TOLERANCE)
    measured = source.measured_v

    def unexplained(model_v: Floats) -> tuple[Floats, Floats]:
        """The residuals, and the offsets."""
        rounds = 1 if seen.all() else 8
        offset = source.fit.offsets(measured - model_v, seen & is_fitted[:, None], rounds)
        return source.fit.remove(measured - model_v - offset), offset

    def rms(residual: Floats) -> float:
        sources = np.linalg.matrix_rank(response[seen.any(axis=0)])
        freedom = np.maximum(seen[is_scored].sum(axis=1) - sources, 0).sum()
        return float(np.sqrt(np.square(residual * seen)[is_scored].sum() / max(freedom, 1)))

    residual, offset = unexplained(flow.channel_v)
    return Prediction(
        rows=scored,
        predicted_v=(measured - residual)[is_scored],
        source_v=flow.source_v[is_scored] @ response.T,
        phase_source_v=np.broadcast_to(flow.source_v[is_scored], (len(scored), 3)),
        offset_v=offset,
        power_va=power[is_scored],
        error_v=rms(residual),
        spread_v=rms(unexplained(unloaded_v)[0]),
        held_out=held_out is not None,
        unconverged=int((~flow.converged).sum()),
    )
