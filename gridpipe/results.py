"""What passes from each stage to the next. Inside the stages, units are volts, watts and ohms.

Each result holds only its own stage's findings; the model gathers them all.
"""

from dataclasses import dataclass

import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.findings import Findings


@dataclass(frozen=True)
class MeterSamples:
    """One feeder's cleaned readings, aligned in time. Every estimator reads these.

    A channel is one series of readings: a whole meter, or one phase of a meter that reports each.
    The arrays are (samples, channels), NaN where nothing trustworthy was measured. A channel may
    lack voltage or power altogether. The head's power is always NaN, since it is no load.

    times: UTC, rising, multiples of one interval apart; times at which nothing was read are absent.
    channels: a row per array column, sorted by `meter_id` and `channel`, with
        meter_id
        channel: "A", "B" or "C" as the readings label it, or "" for a whole meter
        is_head: at most one meter is the head
        phases: 1 or 3, the phases whose power this channel totals, or 0 if not given
        recorded_phase: the phase on record, which may be wrong, or ""
    p_w, q_var: positive when consumed.
    meter_ids: every meter of the input, those that were set aside too.
    accounting: `meter_id, outcome, reason, rows`; each row of readings counts once, with the
        outcome "used", "repaired" or "set_aside".
    """

    feeder_id: str
    times: pd.DatetimeIndex
    channels: pd.DataFrame
    voltage_v: Floats
    p_w: Floats
    q_var: Floats
    meter_ids: tuple[str, ...]
    accounting: pd.DataFrame
    findings: Findings


@dataclass(frozen=True)
class LaplacianEstimate:
    """A symmetric (meters, meters) matrix over `meter_ids`, which leave out the head.

    is_inverse: False for the published method's weighted Laplacian (1/ohm). True for the
        likelihood method's inverse of it: the resistance (ohm) that two meters' paths share.
    std: the entries' standard errors; NaN where the method gives none.
    channels: the rows of `MeterSamples.channels` as `meter_id, channel, phase, phase_confidence`.
        `phase` is "A", "B" or "C", or "" for a channel that stands for all three.
    rotation: the phases' names in positive sequence, "ABC" or "ACB".
    """

    meter_ids: tuple[str, ...]
    matrix: Floats
    std: Floats
    is_inverse: bool
    channels: pd.DataFrame
    rotation: str
    findings: Findings


@dataclass(frozen=True)
class Topology:
    """The tree, and where each channel sits on it.

    root_bus: the head meter's bus, or without a head meter the first junction.
    branches: `from_bus, to_bus, confidence, r_ohm, x_ohm, r0_ohm, x0_ohm`, and `layer` once they
        are layered (1 next to the root). The impedances are the tree search's first estimates:
        all NaN from the published method, and the last two NaN on a balanced feeder.
    channels: the rows of `MeterSamples.channels` as
        `meter_id, channel, bus, phase, phase_confidence, power_gain, noise_v`.
        `bus` is "" for a channel that could not be placed. True power is `power_gain` times the
        reading, and `noise_v` is the voltage readings' noise (NaN if not estimated).
        The feeder is unbalanced if any channel has a `phase`.
    """

    root_bus: str
    branches: pd.DataFrame
    channels: pd.DataFrame
    rotation: str
    findings: Findings


@dataclass(frozen=True)
class LayerResult:
    """One layer of the bottom-up sweep.

    branches: `from_bus, to_bus, layer, r_ohm, x_ohm, r0_ohm, x0_ohm, conductor, solver_status,
        eigenvalue_ratio, relative_gap, residual_v`. The last but one and two measure the SDP's
        and the SOCP's exactness, and are NaN where that relaxation was not used.
    flows: what the next layer up needs, a row per `bus` (a `from_bus` of this layer) and `phase`
        ("" if balanced). `p_w` and `q_var` leave the bus into this layer, per phase and with the
        losses, and `voltage_v` is the bus's voltage. Each of these cells is a (samples,) array.
    """

    branches: pd.DataFrame
    flows: pd.DataFrame
