"""The voltages that a model predicts for the measured loads.

The source voltage comes from outside the feeder, so it is fitted per sample and phase to all the
meters. What is predicted, and judged, is how the meters' voltages differ.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network.loads import fill_gaps
from gridpipe.network.power_flow import MAX_SWEEPS, PHASORS, terminal_impedance
from gridpipe.network.terminals import Terminals, phase_numbers
from gridpipe.network.tree import Tree
from gridpipe.results import MeterSamples, Topology

# Samples predicted, and as many again to find the meters' offsets. An RMS over this many samples
# of every meter is good to a few percent.
MAX_SAMPLES = 400
# A phase that no meter reads at some sample follows the other phases, tied by this relative weight.
PHASE_TIE = 1e-9
# No feeder runs at half or twice its voltage. A bad model may, and its power flow stops there.
VOLTAGE_RANGE = 2.0
# From this tolerance up, the drops are found in single precision, which is faster and enough.
SINGLE_PRECISION_TOLERANCE = 1e-5


class SourceFit:
    """Weighted least squares for the part of each sample's voltages that is common to a phase."""

    def __init__(self, terminals: Terminals, weight: Floats) -> None:
        """weight: (samples, channels), 0 where a voltage is missing."""
        self._sight = terminals.phase_weights
        self._weight = weight / weight.max()
        phases = self._sight.shape[1]
        outer = (self._sight[:, :, None] * self._sight[:, None, :]).reshape(-1, phases**2)
        normal = (self._weight @ outer).reshape(-1, phases, phases)
        tie = PHASE_TIE * (np.eye(phases) * (1 + PHASE_TIE) - 1 / phases)
        self._inverse = np.linalg.inv(normal + tie)

    def __call__(self, values: Floats) -> Floats:
        """(samples, phases) from finite (samples, channels)."""
        return np.einsum("tpq,tq->tp", self._inverse, (values * self._weight) @ self._sight)

    def remove(self, values: Floats) -> Floats:
        return values - self(values) @ self._sight.T


@dataclass(frozen=True)
class FlowState:
    """phasors (samples, terminals), source_v (samples, phases), channel_v (samples, channels)."""

    phasors: Complexes
    source_v: Floats
    channel_v: Floats


def follow_source(
    impedance: Complexes,
    terminals: Terminals,
    power_va: Complexes,
    measured_v: Floats,
    source_fit: SourceFit,
    *,
    tolerance: float,
    start: FlowState | None = None,
) -> FlowState:
    """The exact power flow, under the source voltages that best fit the measured ones.

    impedance: from `terminal_impedance`.
    power_va, measured_v: (samples, channels), finite.
    tolerance: on the relative change of the voltages between sweeps.
    """
    drawn, turn = terminals.draw(power_va), PHASORS[terminals.phase]
    if start is None:
        level = measured_v.mean(axis=1, keepdims=True)
        source_v = level + source_fit(measured_v - level)
        phasors, channel_v = source_v[:, terminals.phase] * turn, measured_v
    else:
        phasors, source_v, channel_v = start.phasors, start.source_v, start.channel_v
    nominal_v = float(np.median(measured_v[len(measured_v) // 2]))
    lowest_v, highest_v = nominal_v / VOLTAGE_RANGE, nominal_v * VOLTAGE_RANGE
    kind = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.complex128
    drawn, impedance = drawn.astype(kind, copy=False), impedance.astype(kind, copy=False)
    for _ in range(MAX_SWEEPS):
        current = np.conj(drawn / phasors.astype(kind, copy=False))
        phasors = source_v[:, terminals.phase] * turn - current @ impedance.T
        magnitude = np.abs(phasors)
        if magnitude.min() < lowest_v or magnitude.max() > highest_v:
            magnitude = np.clip(magnitude, lowest_v, highest_v)
            return FlowState(magnitude * turn, source_v, terminals.read(magnitude))
        previous_v, channel_v = channel_v, terminals.read(magnitude)
        correction = source_fit(measured_v - channel_v)
        source_v = source_v + correction
        phasors += correction[:, terminals.phase] * turn
        channel_v += correction @ terminals.phase_weights.T
        if np.abs(channel_v - previous_v).max() <= tolerance * nominal_v:
            break
    return FlowState(phasors, source_v, channel_v)


@dataclass(frozen=True)
class Prediction:
    """Arrays are (rows, channels) over all channels, NaN for one that is not placed.

    rows: the samples predicted.
    predicted_v: with each channel's offset.
    source_v: the root's voltage on each channel's phase.
    phase_source_v: (rows, 3), the root's voltages in positive sequence.
    offset_v: (channels,), how much higher than the model a channel reads.
    power_va: the loads used.
    error_v: RMS of measured less predicted, allowing for the fitted source voltages.
    spread_v: the same for a model without impedance, so the size of what there is to predict.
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

    @property
    def error_share(self) -> float:
        return self.error_v / self.spread_v if self.spread_v > 0 else 1.0


def _spaced(mask: Bools) -> Ints:
    rows = np.flatnonzero(mask)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MAX_SAMPLES)).astype(np.int64)]


def predict_voltages(
    samples: MeterSamples,
    topology: Topology,
    *,
    power_va: Complexes | None = None,
    held_out: Bools | None = None,
) -> Prediction:
    """Predict with the impedances in `topology.branches`.

    power_va: the loads before `power_gain`, if not simply the readings with their gaps filled.
    held_out: the samples to predict. The offsets then come from the others.
    """
    placed = (topology.channels["bus"] != "").to_numpy()
    channels, branches = topology.channels[placed], topology.branches
    readable = np.isfinite(samples.voltage_v[:, placed]).sum(axis=1) > 0
    scored = _spaced(readable if held_out is None else readable & held_out)
    fitted = scored if held_out is None else _spaced(readable & ~held_out)
    rows = np.union1d(scored, fitted)
    is_scored, is_fitted = np.isin(rows, scored), np.isin(rows, fitted)

    terminals = Terminals(phase_numbers(channels["phase"], topology.rotation))
    tree = Tree.from_branches(topology.root_bus, branches)
    z1, z0 = (
        branches[r].to_numpy(float) + 1j * branches[x].to_numpy(float)
        for r, x in (("r_ohm", "x_ohm"), ("r0_ohm", "x0_ohm"))
    )
    paths = tree.paths[tree.index(channels["bus"])[terminals.channel]]
    impedance = terminal_impedance(paths, terminals.phase, z1, z0 if terminals.unbalanced else None)
    power = (fill_gaps(samples) if power_va is None else power_va)[np.ix_(rows, placed)]
    power = power * channels["power_gain"].to_numpy(float)

    measured = samples.voltage_v[np.ix_(rows, placed)]
    seen = ~np.isnan(measured)
    measured = np.where(seen, measured, np.nanmean(measured, axis=1, keepdims=True))
    source_fit = SourceFit(terminals, seen.astype(float))
    flow = follow_source(impedance, terminals, power, measured, source_fit, tolerance=1e-12)

    def unexplained(model_v: Floats) -> tuple[Floats, Floats]:
        """Residuals and offsets, fitted in turn because gaps couple them to the source."""
        offset, counted = np.zeros(seen.shape[1]), seen & is_fitted[:, None]
        for _ in range(1 if seen.all() else 8):
            rest = source_fit.remove(measured - model_v - offset)
            offset = offset + (rest * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        return source_fit.remove(measured - model_v - offset), offset

    def rms(residual: Floats) -> float:
        sources = np.linalg.matrix_rank(terminals.phase_weights[seen.any(axis=0)])
        freedom = np.maximum(seen[is_scored].sum(axis=1) - sources, 0).sum()
        return float(np.sqrt(np.square(residual * seen)[is_scored].sum() / max(freedom, 1)))

    def widened(values: np.ndarray) -> np.ndarray:
        wide = np.full((*values.shape[:-1], len(placed)), np.nan, dtype=values.dtype)
        wide[..., placed] = values
        return wide

    residual, offset = unexplained(flow.channel_v)
    return Prediction(
        rows=scored,
        predicted_v=widened((measured - residual)[is_scored]),
        source_v=widened(flow.source_v[is_scored] @ terminals.phase_weights.T),
        phase_source_v=np.broadcast_to(flow.source_v[is_scored], (len(scored), 3)),
        offset_v=widened(offset),
        power_va=widened(power[is_scored]),
        error_v=rms(residual),
        spread_v=rms(unexplained(measured.mean(axis=1, keepdims=True))[0]),
        held_out=held_out is not None,
    )
