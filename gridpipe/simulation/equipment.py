"""What changes in time on a feeder, as currents drawn at ports of its constant circuit."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.simulation.feeder import TrueFeeder
from gridpipe.simulation.scenario import Scenario
from gridpipe.simulation.script import port, solved_phases
from gridpipe.simulation.thevenin import Equipment

# The usual regulator has 16 steps each way. It holds 123 V on 120, within a band of 2 V.
TAP_STEP_PU = 0.00625
MAX_TAP = 16
SET_POINT_PU = 123 / 120
HALF_BAND_PU = 1 / 120
# Each capacitor's clock switches it on and off at a fixed time within these hours.
ON_HOURS, OFF_HOURS = (6, 12), (18, 23)
# A voltage control switches on under the first of these quantiles, and off over the second.
VOLTAGE_QUANTILES = (0.3, 0.7)


def customers(feeder: TrueFeeder, power_va: Complexes) -> Equipment:
    """Loads of constant power, I = conj(S / V). power_va: (samples, terminals).

    A balanced feeder's terminal has a port on each solved phase, with a third of its load.
    """
    buses, connections = feeder.tree.channel_bus, feeder.tree.channel_phase
    if feeder.balanced:
        phases = solved_phases(feeder)
        buses, connections = buses.repeat(len(phases)), np.tile(phases, len(buses))
        power_va = power_va.repeat(len(phases), axis=1) / 3
    ports = [port(feeder, *place) for place in zip(buses, connections, strict=True)]
    return Equipment(ports, lambda rows, voltage_v, _: np.conj(power_va[rows] / voltage_v))


def capacitors(feeder: TrueFeeder, on: Bools) -> Equipment:
    """Banks in wye, I = j B V with B = Q / (3 V_base^2). on: (samples, capacitors)."""
    kvar, base_v = feeder.branches["capacitor_kvar"].to_numpy(), feeder.tree.base_v[1:]
    banks = np.flatnonzero(kvar)
    admittance_s = (1j * 1e3 * kvar[banks] / (3 * base_v[banks] ** 2) * on).repeat(3, axis=1)
    ports = [port(feeder, e + 1, phase) for e in banks.tolist() for phase in range(3)]
    return Equipment(ports, lambda rows, voltage_v, _: admittance_s[rows] * voltage_v)


def switched_on(scenario: Scenario, feeder: TrueFeeder, times: pd.DatetimeIndex) -> Bools:
    """(samples, capacitors): by their clocks, or else always."""
    rng, count = scenario.generator("capacitors"), (feeder.branches["capacitor_kvar"] > 0).sum()
    hour = (times.hour + times.minute / 60).to_numpy()[:, None]
    on = (hour >= rng.uniform(*ON_HOURS, count)) & (hour < rng.uniform(*OFF_HOURS, count))
    return on | (scenario.capacitor_control != "clock")


def switched_by_voltage(port_v: Complexes) -> Bools:
    """(samples, capacitors), from the voltages of `capacitors` while all are on."""
    voltage_v = np.abs(port_v).reshape(len(port_v), -1, 3).mean(axis=2)
    low_v, high_v = np.quantile(voltage_v, VOLTAGE_QUANTILES, axis=0)
    wanted = np.select([voltage_v < low_v, voltage_v > high_v], [1, 0], np.nan)
    return pd.DataFrame(wanted).ffill().to_numpy() == 1


def regulators(feeder: TrueFeeder, ratio: Floats) -> Equipment:
    """Regulators at these (samples, regulators, 3) ratios n. The script has their admittances y.

    Each phase delivers I = y (n V_in - V_out) = y (V_in - V_out) + y (n - 1) V_in, and takes in
    n I. So beside the script's current, y (n - 1) V_in passes across it, and its input draws
    (n - 1) I. The ports are all the inputs, and then all those across.
    """
    places = [(e, phase) for e in feeder.regulators for phase in range(3)]
    inputs = [port(feeder, feeder.tree.parent[e], phase) for e, phase in places]
    outputs = [port(feeder, e + 1, phase) for e, phase in places]
    across = [(start[0], end[0]) for start, end in zip(inputs, outputs, strict=True)]
    admittance_s = np.array([1 / feeder.matrices_ohm[e, phase, phase] for e, phase in places])
    boost = ratio.reshape(len(ratio), len(places)) - 1

    def current_a(rows: slice, voltage_v: Complexes, last_a: Complexes) -> Complexes:
        input_v, across_v = voltage_v[:, : len(places)], voltage_v[:, len(places) :]
        # The two terms of I nearly cancel, so they must be of the same iteration.
        delivered_a = admittance_s * across_v + last_a[:, len(places) :]
        return np.hstack([boost[rows] * delivered_a, boost[rows] * admittance_s * input_v])

    return Equipment(inputs + across, current_a)


def regulate(feeder: TrueFeeder, port_v: Complexes) -> Floats:
    """The ratios that the controls choose, from the voltages of `regulators` at ratios of 1."""
    input_v = np.abs(port_v[:, : 3 * len(feeder.regulators)]).reshape(len(port_v), -1, 3)
    ratio = np.ones(input_v.shape)
    for k, above in enumerate(feeder.behind_regulators[feeder.tree.parent[feeder.regulators]]):
        input_pu = input_v[:, k] / feeder.nominal_v * ratio[:, above].prod(axis=1)
        ratio[:, k] = 1 + TAP_STEP_PU * _taps(input_pu)
    return ratio


def _taps(input_pu: Floats) -> Floats:
    """(samples, 3). Each phase's tap stays until its output leaves the band."""
    lowest = np.ceil(((SET_POINT_PU - HALF_BAND_PU) / input_pu - 1) / TAP_STEP_PU)
    highest = np.floor(((SET_POINT_PU + HALF_BAND_PU) / input_pu - 1) / TAP_STEP_PU)
    taps = np.zeros_like(input_pu)
    for sample in range(len(taps)):
        taps[sample] = np.minimum(np.maximum(taps[sample - 1], lowest[sample]), highest[sample])
    return taps.clip(-MAX_TAP, MAX_TAP)
