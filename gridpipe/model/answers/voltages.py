"""The voltages that a model predicts for any loads, with their standard errors."""

from dataclasses import dataclass, replace
from os import PathLike

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats
from gridpipe.errors import InputError
from gridpipe.model.answers.loads import connect_loads
from gridpipe.model.answers.services import with_unseen_services
from gridpipe.model.answers.source_impedance import phase_currents, source_impedance
from gridpipe.model.answers.unseen import unseen_change_v, with_unseen_response
from gridpipe.model.answers.window import VALUES_AT_ONCE, fitted_flow
from gridpipe.model.controls import ControlSignals, follow_rules, with_rules
from gridpipe.model.details import Details
from gridpipe.network.devices import Devices
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import ROOT_3, STANDARD_TOLERANCE
from gridpipe.network.phases import phase_impedance
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.network.source import SourceFit
from gridpipe.readings import ReadOptions, read_readings
from gridpipe.results import MeterSamples
from gridpipe.text import count, figure, some

FOLLOWS_ON = pd.Timedelta(hours=2)


@dataclass(frozen=True)
class Predicted:
    """A user's loads and their voltages, as referred (times, channels) arrays.

    feeder: with its meters on the phases that the loads name. notes: what was assumed.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    power_va: Complexes
    voltage_v: Floats
    std_v: Floats
    notes: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """`timestamp, meter_id, voltage_v, voltage_std_v`, and `phase` if any meter reads several
        or was moved. Its `attrs` have the notes.
        """
        is_customer = self.feeder.channels.is_customer
        channels = self.feeder.channels[is_customer]
        columns = {
            "timestamp": self.times.repeat(len(channels)),
            "meter_id": np.tile(channels.meter_id, len(self.times)),
            "voltage_v": (self.voltage_v[:, is_customer] / channels.voltage_factor).ravel(),
            "voltage_std_v": (self.std_v[:, is_customer] / channels.voltage_factor).ravel(),
        }
        if (channels.channel != "").any():
            columns["phase"] = np.tile(channels.channel, len(self.times))
        table = pd.DataFrame(columns)
        table.attrs["notes"] = self.notes
        return table


def predict(
    learned: Feeder,
    details: Details,
    loads: pd.DataFrame | str | PathLike[str],
    options: ReadOptions,
) -> Predicted:
    feeder_id, notes = learned.feeder_id, list[str]()
    details.require_answers(feeder_id)
    with read_readings(loads, options=options, feeder=feeder_id, needs_voltage=False) as given:
        if len(given.feeder_ids) > 1 and feeder_id not in given.feeder_ids:
            raise InputError(
                f"The loads are of the feeders {some(given.feeder_ids)}, and none is "
                f"{feeder_id!r}. Give that one's."
            )
        readings = given.readings(max(given.feeder_ids, key=feeder_id.__eq__))
    wide = readings.pivot(index="timestamp", columns=["meter_id", "phase"], values="voltage_v")
    feeder, power_va = connect_loads(learned, readings, wide.index, notes)
    root_v = _usual_root_v(feeder, power_va, learned)
    root_v, root_std_v = _root_voltages(feeder, wide, root_v, notes)
    voltage_v, variance = np.empty((2, *power_va.shape))
    whole = with_unseen_services(feeder)[0]
    for rows in np.array_split(np.arange(len(wide)), 1 + power_va.size // VALUES_AT_ONCE):
        voltage_v[rows], variance[rows] = _solve(whole, power_va[rows], root_v[rows])
    if unsolved := int(np.isnan(voltage_v[:, 0]).sum()):
        notes.append(
            f"The feeder cannot carry the loads of {count(unsolved, 'time')}, which have no "
            "voltages. Check that the powers are in kW."
        )
    voltage_v += feeder.channels.offset_v - feeder.channels.meter_error_v
    voltage_v += unseen_change_v(feeder, power_va, root_v)
    if feeder.devices.step.any():
        signals = ControlSignals.of(feeder, pd.DatetimeIndex(wide.index), power_va, root_v)
        log_factor, log_variance = _controlled(
            signals, _settings_before(feeder, details, wide.index[0])
        )
        voltage_v, variance = voltage_v * np.exp(log_factor), variance + log_variance * voltage_v**2
        notes += _control_notes(feeder.devices)
    # The head's reading has an error of the size of the other meters'.
    meters_v = np.sqrt(np.mean(feeder.channels.meter_error_v**2))
    variance += root_std_v[:, None] ** 2 + meters_v**2
    variance += feeder.channels.error_from_head_v**2 + feeder.channels.meter_error_std_v**2
    return Predicted(feeder, wide.index, power_va, voltage_v, np.sqrt(variance), tuple(notes))


def ready_to_predict(feeder: Feeder, samples: MeterSamples) -> Feeder:
    """With what the window shows of its controls' rules, and of load without a meter."""
    channels, network, power_va = feeder.channels, feeder.network, samples.filled_power_va()
    measured_v = samples.without_steps(feeder).voltage_v - channels.offset_v
    if feeder.devices.step.any():
        true_va = power_va * channels.power_gain
        root_v = pd.DataFrame(fitted_flow(network, true_va, measured_v)[0]).fillna(
            feeder.supply.mean_v[0]
        )
        signals = ControlSignals.of(feeder, samples.times, true_va, root_v.to_numpy())
        feeder = with_rules(signals, feeder.settings(samples.times))
    root_v = _from_head(
        feeder, measured_v[:, channels.is_head], _usual_root_v(feeder, power_va, feeder)
    )
    every = slice(None, None, 1 + power_va.size // VALUES_AT_ONCE)
    source_v = root_v[every] if network.has_phase_channels else root_v[every, :1]
    flow = solve_power_flow(
        network, power_va[every], source_v, tolerance=SINGLE_PRECISION_TOLERANCE
    )
    error_v = np.where(flow.converged[:, None], measured_v[every] - flow.channel_v, np.nan)
    return with_unseen_response(feeder, power_va[every], root_v[every], error_v)


def _usual_root_v(feeder: Feeder, power_va: Complexes, learned: Feeder) -> Floats:
    """(times, 3): what these loads would make of the root's mean voltages."""
    mean_v = np.array(learned.supply.mean_v)
    further_a = phase_currents(feeder.network, power_va, mean_v.mean())
    further_a -= phase_currents(learned.network, learned.channels.mean_power_va, mean_v.mean())
    return mean_v - source_impedance(learned)[0].drop_v(further_a)


def _from_head(feeder: Feeder, head_v: Floats, root_v: Floats) -> Floats:
    """(times, 3): the root's voltages, moved to fit the head's readings where there are any."""
    seen, response = ~np.isnan(head_v), feeder.network.source_response[feeder.channels.is_head]
    if not seen.any():
        return root_v
    beyond_v = np.nan_to_num(head_v - root_v[:, : response.shape[1]] @ response.T)
    return root_v + SourceFit(response, seen.astype(float))(beyond_v)


def _settings_before(feeder: Feeder, details: Details, time: pd.Timestamp) -> Floats | None:
    """The devices', if the loads begin in the window or follow on from it."""
    if details.start <= time <= details.end + FOLLOWS_ON:
        return feeder.settings(pd.DatetimeIndex([time - pd.Timedelta(seconds=1)]))[0]
    return None


def _controlled(signals: ControlSignals, start: Floats | None) -> tuple[Floats, Floats]:
    """(times, channels) twice: what the devices add to the log voltages, and its variance."""
    feeder = signals.feeder
    moved = follow_rules(signals, start) - feeder.devices.mean
    effects, mean = feeder.device_effects[:, : len(feeder.channels)], moved.mean(axis=1)
    covariance = (moved - mean[:, None]).mT @ (moved - mean[:, None]) / moved.shape[1]
    products = (effects[:, None] * effects).reshape(-1, effects.shape[1])
    return mean @ effects, covariance.reshape(len(mean), -1) @ products


def _control_notes(devices: Devices) -> list[str]:
    names, notes = devices.label, []
    if len(ruled := names[devices.signal != ""]):
        notes.append(f"These follow their rules: {some(ruled)}.")
    if len(others := names[(devices.signal == "") & (devices.step > 0)]):
        notes.append(
            f"The readings show no rule for {some(others)}, which stand at their mean settings. "
            "The errors cover their steps."
        )
    return notes


def _solve(feeder: Feeder, power_va: Complexes, root_v: Floats) -> tuple[Floats, Floats]:
    """The voltages, and their variance over the draws of the impedances' errors."""
    network, errors = feeder.network, feeder.branches.errors_ohm
    root_v = root_v if network.has_phase_channels else root_v[:, :1]
    flow = solve_power_flow(network, power_va, root_v, tolerance=1e-10)
    variance = np.zeros(power_va.shape)
    for z1_ohm, z0_ohm in errors.transpose(1, 2, 0) if errors.any() else ():
        drawn = replace(
            network, impedance_ohm=network.impedance_ohm + phase_impedance(z1_ohm, z0_ohm)
        )
        # One sweep from the solution gives the change to first order, so any tolerance will do.
        other = solve_power_flow(
            drawn, power_va, root_v, tolerance=1e3 * SINGLE_PRECISION_TOLERANCE, start=flow
        )
        variance += (other.channel_v - flow.channel_v) ** 2 / errors.shape[1]
    return np.where(flow.converged[:, None], flow.channel_v, np.nan), variance


def _root_voltages(
    feeder: Feeder, given_v: pd.DataFrame, root_v: Floats, notes: list[str]
) -> tuple[Floats, Floats]:
    """(times, 3), and the (times,) standard error of what the head's readings leave open.

    root_v: (times, 3), as expected without them.
    """
    network, head = feeder.network, feeder.channels.is_head
    supply, read_v = feeder.supply, np.empty((len(root_v), 0))
    is_head = given_v.columns.get_level_values("meter_id") == feeder.head_meter
    if is_head.any() and head.any():
        own = given_v.loc[:, is_head].droplevel("meter_id", axis=1)
        read_v = own.reindex(columns=feeder.channels.channel[head]).to_numpy(float)
        # A head that is given as one voltage, where the model has three or the reverse.
        if np.isnan(read_v).all():
            read_v = np.tile(own.mean(axis=1).to_numpy()[:, None], head.sum())
    seen = ~np.isnan(read_v)
    if seen.any():
        response = network.source_response[head]
        expected_v = root_v[:, : response.shape[1]] @ response.T + feeder.channels.offset_v[head]
        read_v = read_v * feeder.channels.voltage_factor[head]
        read_v *= _unit(np.nanmedian(read_v / expected_v), feeder.head_meter)
        root_v = _from_head(feeder, read_v - feeder.channels.offset_v[head], root_v)
    if unread := int((~seen.any(axis=1)).sum()):
        usual_v = float(np.mean(supply.mean_v)) * supply.base_v / feeder.reference_v
        notes.append(
            f"At {count(unread, 'time')} without a head voltage, the root is near its usual "
            f"{figure(usual_v, 4)} V, and the errors cover how far it strays from that."
        )
    spread_v = supply.spread_v * ~seen.any(axis=1)
    return root_v, np.hypot(spread_v, supply.unbalance_v * (seen.sum(axis=1) < 3))


def _unit(ratio: float, head_meter: str) -> float:
    """The factor that brings the head's voltages to volts from phase to neutral."""
    for factor in (1, 1 / ROOT_3, 1e3, 1e3 / ROOT_3):
        if abs(ratio * factor - 1) < 1.5 * STANDARD_TOLERANCE:
            return factor
    raise InputError(
        f"The voltages of the head meter {head_meter!r} are {figure(ratio)} times those that the "
        "model was learned from. Give them in volts on the feeder's own level, or leave them out."
    )
