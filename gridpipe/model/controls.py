"""The rules of regulators and capacitors: learned from their steps, and followed under other loads.

`network/devices.py` states a rule. At each sample the devices act in turn, from the root down. So
each sees the new settings of those before it, and the last sample's of itself and the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import log_expit

from gridpipe.arrays import Complexes, Floats
from gridpipe.network.coupling import coupling
from gridpipe.network.devices import REACTIVE, TIME, VOLTAGE, Devices
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import REGULATOR
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.records import Records

# A rule must remove this share of the deviance of steps at random times, and pay for each of its
# parameters with this much of it.
LEAST_EXPLAINED, PARAMETER_COST = 0.25, 6.0
# The usual regulator reaches this far each way. Of one that has gone further, that is its range.
REGULATOR_RANGE = 0.1
# The runs over which a prediction is averaged. They differ in start, blur and the head's error.
RUNS = 32


@dataclass(frozen=True)
class ControlSignals:
    """What the controls see under some loads, with the regulators at their means and no capacitor.

    log_voltage: (times, devices), per unit. flow_va: the same, per phase.
    """

    feeder: Feeder
    hour: Floats
    head_step: Floats
    log_voltage: Floats
    flow_va: Complexes

    @classmethod
    def of(
        cls, feeder: Feeder, times: pd.DatetimeIndex, power_va: Complexes, root_v: Floats
    ) -> "ControlSignals":
        network, devices = feeder.with_device_channels, len(feeder.devices)
        root_v = root_v if network.has_phase_channels else root_v[:, :1]
        flow = solve_power_flow(
            network,
            np.pad(power_va, ((0, 0), (0, devices))),
            root_v,
            tolerance=SINGLE_PRECISION_TOLERANCE,
        )
        return cls(
            feeder,
            (times.hour + times.minute / 60).to_numpy(),
            np.diff(root_v.mean(axis=1), prepend=root_v[0].mean()) / feeder.reference_v,
            np.log(flow.channel_v[:, -devices:] / feeder.reference_v),
            power_va @ carried_shares(feeder)[:, :-devices].T,
        )

    @cached_property
    def _effects(self) -> tuple[Floats, Floats, Floats]:
        """The settings of `log_voltage`, and (device, control) twice: its effect on V, and on Q."""
        devices = self.feeder.devices
        on_q = (
            -carried_shares(self.feeder)[:, -len(devices) :].real.T * devices.is_capacitor[:, None]
        )
        return (
            devices.mean * ~devices.is_capacitor,
            self.feeder.device_effects[:, -len(devices) :],
            on_q,
        )

    def at(self, rows: int | slice, settings: Floats, device: int) -> tuple[Floats, Complexes]:
        """One control's voltage per unit, and its flow. settings: (..., devices)."""
        usual, on_voltage, on_q = self._effects
        voltage = np.exp(
            self.log_voltage[rows, device] + (settings - usual) @ on_voltage[:, device]
        )
        return voltage, self.flow_va[rows, device] + 1j * (settings @ on_q[:, device])


def carried_shares(feeder: Feeder) -> Complexes:
    """(devices, channels and devices): the part of each one's load that arrives at each's bus."""
    network, count = feeder.with_device_channels, len(feeder.devices)
    every, branch = coupling(network), network.channel_bus[-count:] - 1
    shares = network.power_shares[-count:].real * (branch >= 0)[:, None]
    by_phase = (
        every[phase * len(network.parent) + branch.clip(min=0)].toarray() for phase in range(3)
    )
    return np.einsum("dp,pdc->dc", shares, np.array(list(by_phase)))


def with_regulators(feeder: Feeder, times: pd.DatetimeIndex, records: Records | None) -> Feeder:
    """With a row of `devices` for each series of its taps, and all in the order of their acting.

    A band on record is its rule, until the readings show another.
    """
    units = feeder.taps.groupby(["to_bus", "phase"]).size().index.to_frame()
    regulators = Devices.of(
        name=units["to_bus"], kind=REGULATOR, bus=units["to_bus"], phase=units["phase"]
    )
    if records:
        stated = records.buses.set_index("to_bus").reindex(regulators.bus)
        base_v = feeder.base_v[feeder.network.index(regulators.bus)]
        low, high = (
            (stated["set_point_v"] + half * stated["band_v"]) / base_v for half in (-0.5, 0.5)
        )
        regulators = regulators.assign(signal=np.where(low > 0, VOLTAGE, ""), low=low, high=high)
    settings = replace(feeder, devices=regulators).settings(times)
    moves = pd.DataFrame(np.abs(np.diff(settings, axis=0)))
    # Most moves are one step. An interval's mean splits some, and the larger part is then nearer.
    step = moves.where(moves > moves.where(moves > 0).median() / 2).median()
    regulators = regulators.over(settings).assign(
        step=step.fillna(0), signal=np.where(step > 0, regulators.signal, "")
    )
    devices = regulators + feeder.devices
    depth = np.r_[0, feeder.network.layers][feeder.network.index(devices.bus)]
    return replace(feeder, devices=devices[np.argsort(depth, kind="stable")])


def with_rules(signals: ControlSignals, settings: Floats) -> Feeder:
    """settings: (times, devices), as they were."""
    devices = signals.feeder.devices
    rules = [
        _with_rule(signals, settings, k) if step else devices[[k]]
        for k, step in enumerate(devices.step)
    ]
    return replace(signals.feeder, devices=Devices.joined(rules))


def _with_rule(signals: ControlSignals, settings: Floats, k: int) -> Devices:
    """Device k, with the signal that explains its steps best, if any does."""
    device, later = signals.feeder.devices[[k]], slice(1, None)
    seen = np.where(np.arange(settings.shape[1]) < k, settings[1:], settings[:-1])
    voltage, flow_va = signals.at(later, seen, k)
    loads, angle = flow_va / signals.feeder.reference_v**2, 2 * np.pi * signals.hour[later] / 24
    trials = [(VOLTAGE, [voltage]), (VOLTAGE, [voltage, -loads.real, -loads.imag])]
    if device.is_capacitor[0]:
        trials[1:] = [
            (VOLTAGE, [voltage, -signals.head_step[later]]),
            (REACTIVE, [-flow_va.imag]),
            (TIME, [-np.cos(angle), -np.sin(angle)]),
        ]
    state = ((settings[:, k] - device.lowest) / device.step).round()
    can_move = np.array([state[:-1] < state.max(), state[:-1] > 0]) | ~device.is_capacitor
    moved = np.array([np.diff(state) > 0, np.diff(state) < 0])
    if not moved.any(axis=1).all():
        return device
    least = (1 - LEAST_EXPLAINED) * _thresholds(np.zeros((len(angle), 0)), can_move, moved)[0]
    best = device
    for signal, features in trials:
        deviance, weights, limits = _thresholds(np.column_stack(features), can_move, moved)
        size = np.hypot(*weights) if signal == TIME else weights[0]
        if size > 0 and (cost := deviance + PARAMETER_COST * len(weights)) < least:
            least, (low, high) = cost, limits / size
            best = device.assign(signal=signal, low=low, high=high, blur=1 / size)
            if signal == TIME:
                best = best.assign(hour=np.angle(complex(*weights)) * 12 / np.pi % 24)
            elif len(weights) == 2:
                best = best.assign(echo=weights[1] / size)
            else:
                best = best.assign(compensator_ohm=complex(*weights[1:]) / size)
    return best


def _thresholds(
    features: Floats, can_move: np.ndarray, moved: np.ndarray
) -> tuple[float, Floats, Floats]:
    """The deviance, w and (low, high) of a logistic regression, with x = w . features:

        logit P(up) = low - x,    logit P(down) = x - high

    can_move, moved: (2, times), up and down.
    """
    from sklearn.linear_model import LogisticRegression

    mean, scale = features.mean(axis=0), features.std(axis=0) + np.finfo(float).tiny
    way, row = np.nonzero(can_move)
    design = np.c_[-(features[row] - mean) / scale, np.eye(2)[way]] * (1 - 2 * way)[:, None]
    fit = LogisticRegression(C=1e3, fit_intercept=False, solver="newton-cholesky")
    solution = fit.fit(design, moved[way, row]).coef_[0]
    deviance = -2 * log_expit(design @ solution * (2 * moved[way, row] - 1)).sum()
    weights = solution[:-2] / scale
    return float(deviance), weights, solution[-2:] + weights @ mean


def setting_range(devices: Devices) -> tuple[Floats, Floats]:
    """How low and how high each can go."""
    reach = REGULATOR_RANGE * ~devices.is_capacitor
    return np.minimum(devices.lowest, -reach), np.maximum(devices.highest, reach)


def follow_rules(signals: ControlSignals, start: Floats | None) -> Floats:
    """(times, RUNS, devices): the settings. start: those before the first time, if they are known.

    A device without a known rule varies at random: as it did in the window, or evenly over the
    range that it had there if that is wider, since other weeks need other settings.
    """
    devices, rng = signals.feeder.devices, np.random.default_rng(0)
    spread = rng.standard_normal((RUNS // 2, len(devices)))
    spread /= np.sqrt(np.mean(spread**2, axis=0))
    std = np.maximum(devices.std, (devices.highest - devices.lowest) / np.sqrt(12))
    settings = devices.mean + std * np.vstack([spread, -spread])
    lowest, highest = setting_range(devices)
    ruled = np.flatnonzero(devices.signal != "").tolist()
    first = settings if start is None else np.broadcast_to(start, settings.shape)
    steps = ((first - devices.lowest)[:, ruled] / devices.step[ruled]).round()
    settings[:, ruled] = devices.lowest[ruled] + steps * devices.step[ruled]
    settings[:, ruled] = settings[:, ruled].clip(lowest[ruled], highest[ruled])
    # The bands were read through the meters, whose errors move them.
    band_error = np.std(signals.feeder.channels.meter_error_v) / signals.feeder.reference_v
    band_error *= rng.permutation(np.r_[spread[:, 0], -spread[:, 0]])
    runs = np.empty((len(signals.hour), RUNS, len(devices)))
    for row, hour in enumerate(signals.hour):
        blur = devices.blur * rng.logistic(size=settings.shape)
        for k in ruled:
            voltage, flow_va = signals.at(row, settings, k)
            signal = -np.cos(2 * np.pi * (hour - devices.hour[k]) / 24)
            if devices.signal[k] == VOLTAGE:
                drop_v2 = (devices.compensator_ohm[k] * flow_va.conj()).real
                signal = voltage + band_error - drop_v2 / signals.feeder.reference_v**2
                signal -= devices.echo[k] * signals.head_step[row]
            elif devices.signal[k] == REACTIVE:
                signal = -flow_va.imag
            under, over = (
                devices.low[k] - signal - blur[:, k],
                signal + blur[:, k] - devices.high[k],
            )
            steps = 1.0 * (under > 0) - (over > 0)
            if not devices.is_capacitor[k]:  # it goes on until it is inside its band
                steps *= np.ceil(np.maximum(under, over) / devices.step[k])
            settings[:, k] = np.clip(
                settings[:, k] + steps * devices.step[k], lowest[k], highest[k]
            )
        runs[row] = settings
    return runs
