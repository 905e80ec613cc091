"""What imperfect meters report of the true voltages and loads."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats
from gridpipe.simulation.demand import wander
from gridpipe.simulation.feeder import TrueFeeder, choose, long_table
from gridpipe.simulation.scenario import MeterClass, Scenario

# Higher voltages than this, from phase to neutral, are read through a voltage transformer.
MAX_DIRECT_V = 460.0
CORRELATION_HOURS = 2


@dataclass(frozen=True)
class MeterErrors:
    """Standard deviations, as shares of the reading. A gain is fixed for each channel.

    voltage_step_v: the resolution, on the meter's own scale.
    """

    voltage_gain: float = 0
    voltage_noise: float = 0
    voltage_step_v: float = 0
    power_gain: float = 0
    power_noise: float = 0


METER_ERRORS: dict[MeterClass, MeterErrors] = {
    "exact": MeterErrors(),
    "typical": MeterErrors(0.001, 0.0002, 0.1, 0.003, 0.005),
    "coarse": MeterErrors(0.002, 0.001, 1.0, 0.005, 0.01),
}


def take_readings(scenario: Scenario, feeder: TrueFeeder, flows: pd.DataFrame) -> pd.DataFrame:
    """The readings in their clean form: `timestamp, meter_id, phase, voltage_v, p_kw, q_kvar`.

    A reading is the true value times (1 + gain) (1 + noise). A voltage then gets the scenario's
    further noise, and is rounded to the meter's step. What a meter does not report is NaN.

    flows: from `solve_power_flow`.
    """
    times, (voltage, p, q) = feeder.arrays(flows, "voltage_v", "metered_p_kw", "metered_q_kvar")
    errors, rng = METER_ERRORS[scenario.meters], scenario.generator("errors")
    base_v = feeder.tree.base_v[feeder.tree.channel_bus]
    vt_ratio = np.where(base_v > MAX_DIRECT_V, base_v / scenario.secondary_v, 1)
    if scenario.correlated_v:
        voltage = voltage + vt_ratio * scenario.correlated_v * _shared_error(feeder, times, rng)

    # A channel's terminals are adjacent. It totals their power, and averages their voltages.
    metered = feeder.terminals[feeder.terminals["metered"]]
    channels = metered.drop_duplicates(["meter_id", "channel"])
    starts = metered.index.get_indexer(channels.index)
    voltage, p, q = (np.add.reduceat(v[:, metered.index], starts, axis=1) for v in (voltage, p, q))
    voltage /= np.diff(starts, append=len(metered))
    vt_ratio = vt_ratio[channels.index]

    voltage *= 1 + rng.normal(0, errors.voltage_gain, len(channels))
    voltage *= 1 + rng.normal(0, errors.voltage_noise, voltage.shape)
    if scenario.noise_v:
        voltage += rng.normal(0, vt_ratio * scenario.noise_v, voltage.shape)
    if errors.voltage_step_v:
        steps_per_volt = 1 / errors.voltage_step_v / vt_ratio
        voltage = np.round(voltage * steps_per_volt) / steps_per_volt

    gain = 1 + rng.normal(0, errors.power_gain, len(channels))
    p *= gain * (1 + rng.normal(0, errors.power_noise, p.shape))
    q *= gain * (1 + rng.normal(0, errors.power_noise, q.shape))
    has_p, has_q = _registers(scenario, channels)
    p[:, ~has_p], q[:, ~has_q] = np.nan, np.nan

    keys = {"meter_id": channels["meter_id"], "phase": channels["channel"]}
    readings = long_table(times, keys, voltage_v=voltage, p_kw=p, q_kvar=q)
    return _with_total_power(readings) if scenario.wiring == "three-phase" else readings


def _with_total_power(readings: pd.DataFrame) -> pd.DataFrame:
    """Each meter's power in a row of its own, and none on its phases."""
    totals = readings.groupby(["timestamp", "meter_id"])[["p_kw", "q_kvar"]].sum(min_count=1)
    totals = totals.dropna(how="all").reset_index().assign(phase="")
    rows = pd.concat([readings.assign(p_kw=np.nan, q_kvar=np.nan), totals])
    return rows.sort_values(["timestamp", "meter_id", "phase"], ignore_index=True)


def _registers(scenario: Scenario, channels: pd.DataFrame) -> tuple[Bools, Bools]:
    """(channels,): those that report active power, and reactive power. The head reports neither."""
    rng, ids = scenario.generator("registers"), channels["meter_id"]
    meters = ids[~channels["is_head"]].unique()
    active = meters[~choose(len(meters), scenario.voltage_only, rng)]
    reactive = active[choose(len(active), scenario.reactive_share, rng) & scenario.reactive]
    return ids.isin(active).to_numpy(), ids.isin(reactive).to_numpy()


def _shared_error(feeder: TrueFeeder, times: pd.DatetimeIndex, rng: np.random.Generator) -> Floats:
    """(samples, terminals) of unit RMS: every branch adds a slow error to all that it feeds."""
    memory = pd.Timedelta(hours=CORRELATION_HOURS) / times.diff().median()
    paths = feeder.tree.paths[feeder.tree.channel_bus]
    weights = paths * np.sqrt(feeder.branches["r_ohm"].to_numpy())
    error = np.zeros((len(times), len(paths)))
    for phase in np.unique(feeder.phase_index):
        on_phase = feeder.phase_index == phase
        error[:, on_phase] = wander((len(times), paths.shape[1]), memory, rng) @ weights[on_phase].T
    return error / (error.std() or 1)
