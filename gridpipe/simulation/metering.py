"""What imperfect meters report of the true voltages and loads."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.simulation.feeder import Feeder, long_table
from gridpipe.simulation.loads import wander
from gridpipe.simulation.scenario import METER_ERRORS, Scenario

# Errors in volts are stated on this scale. Higher voltages are read through a transformer.
METER_SCALE_V = 230.0
CORRELATION_HOURS = 2


def take_readings(scenario: Scenario, feeder: Feeder, flows: pd.DataFrame) -> pd.DataFrame:
    """The readings in their clean form: `timestamp, meter_id, phase, voltage_v, p_kw, q_kvar`.

    flows: from `solve_power_flow`. What a meter does not report is NaN.
    """
    times, (voltage, p, q) = feeder.arrays(flows, "voltage_v", "metered_p_kw", "metered_q_kvar")
    errors, rng = METER_ERRORS[scenario.meters], scenario.generator("errors")
    scale = feeder.nominal_v / METER_SCALE_V if feeder.nominal_v > 2 * METER_SCALE_V else 1
    if scenario.correlated_v:
        voltage = voltage + scale * scenario.correlated_v * _shared_error(feeder, times, rng)

    metered = feeder.terminals[feeder.terminals["metered"]]
    channels = metered.drop_duplicates(["meter_id", "channel"])
    starts = metered.index.get_indexer(channels.index)  # a channel's terminals are adjacent
    voltage, p, q = (np.add.reduceat(v[:, metered.index], starts, axis=1) for v in (voltage, p, q))
    voltage /= np.diff(starts, append=len(metered))

    voltage *= 1 + rng.normal(0, errors.voltage_gain, len(channels))
    voltage *= 1 + rng.normal(0, errors.voltage_noise, voltage.shape)
    if errors.voltage_step_v:
        steps_per_volt = 1 / errors.voltage_step_v / scale
        voltage = np.round(voltage * steps_per_volt) / steps_per_volt
    gain = 1 + rng.normal(0, errors.power_gain, len(channels))
    gain[channels["is_head"]] = np.nan
    p *= gain * (1 + rng.normal(0, errors.power_noise, p.shape))
    q *= gain * (1 + rng.normal(0, errors.power_noise, q.shape)) if scenario.reactive else np.nan

    keys = channels[["meter_id", "channel"]].rename(columns={"channel": "phase"})
    return long_table(times, keys, voltage_v=voltage, p_kw=p, q_kvar=q)


def _shared_error(feeder: Feeder, times: pd.DatetimeIndex, rng: np.random.Generator) -> Floats:
    """(samples, terminals) of unit RMS: every branch adds a slow error to all that it feeds."""
    memory = pd.Timedelta(hours=CORRELATION_HOURS) / times.diff().median()
    paths = feeder.tree.paths[feeder.tree.index(feeder.terminals["bus"])]
    weights = paths * np.sqrt(feeder.branches["r_ohm"].to_numpy())
    error = np.zeros((len(times), len(paths)))
    for phase in np.unique(feeder.phase_index):
        on_phase = feeder.phase_index == phase
        error[:, on_phase] = wander((len(times), paths.shape[1]), memory, rng) @ weights[on_phase].T
    return error / (error.std() or 1)
