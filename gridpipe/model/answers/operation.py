"""A feeder over a stretch of time, and what further loads do to its voltages and its ratings.

As for headroom, the full power flow gives the change dV under the further loads P, and that is
added to the voltages V without them. The model's errors count against the new loads:

    excess = sign (V + dV - limit) + z sqrt(std(V)^2 + (sum_j std(dV/dP_j) |P_j|)^2)

A point is a customer's channel, whose voltage has to keep its limits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.errors import InputError
from gridpipe.model.answers.limits import Limit, voltage_limits
from gridpipe.model.answers.margins import voltage_std
from gridpipe.model.answers.ratings import RatedRoom, rated_room
from gridpipe.model.answers.regulation import Regulation
from gridpipe.model.answers.services import with_unseen_services
from gridpipe.model.answers.source_impedance import behind_source, chosen_source
from gridpipe.model.answers.voltage_room import OPERATING_POINT_ERROR
from gridpipe.model.answers.voltages import Predicted
from gridpipe.model.answers.window import (
    VALUES_AT_ONCE,
    fitted_flow,
    phase_voltages,
    terminal_shares,
    unmetered_load,
)
from gridpipe.network.coupling import coupling, load_drops
from gridpipe.network.feeder import Feeder
from gridpipe.network.phases import phase_impedance
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.options import HeadroomOptions
from gridpipe.results import MeterSamples
from gridpipe.text import some

# Some ten voltages come near a limit together, and each must hold. One of ten errors is on the
# unsafe side of this many standard errors once in twenty times.
SAFE_Z = 2.576
# Stands for the voltages of loads that the feeder cannot carry.
COLLAPSE_V = 1e3


@dataclass(frozen=True)
class Baseline:
    """The feeder without the further loads. Arrays are (times, channels), and referred.

    lowest_v, highest_v: of the phases that each channel stands for.
    unmetered_va: (times,), what the head delivers beyond the channels' loads.
    is_third: (channels,), those with a third of a meter's total, in place of their own power.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    power_va: Complexes
    unmetered_va: Complexes
    lowest_v: Floats
    highest_v: Floats
    std_v: Floats
    is_third: Bools | bool = False

    @classmethod
    def measured(cls, feeder: Feeder, samples: MeterSamples) -> "Baseline":
        """The window. The model fills in the voltages that were not read."""
        samples, channels = samples.with_a_voltage(), feeder.channels
        power_va = samples.filled_power_va() * channels.power_gain
        read_v, steps = samples.voltage_v, feeder.step_factors(samples.times)
        if np.isnan(read_v).any():
            model_v = fitted_flow(feeder.network, power_va, read_v / steps - channels.offset_v)[1]
            read_v = np.where(np.isnan(read_v), (model_v + channels.offset_v) * steps, read_v)
        lowest_v, highest_v = phase_voltages(samples, read_v - channels.meter_error_v)
        std_v = np.broadcast_to(voltage_std(channels), power_va.shape)
        unmetered_va = unmetered_load(samples, power_va)
        return cls(feeder, samples.times, power_va, unmetered_va, lowest_v, highest_v, std_v)

    @classmethod
    def predicted(cls, given: Predicted, samples: MeterSamples) -> "Baseline":
        """A user's loads. What those cannot say is taken at nearly its worst in the window."""
        lowest, highest = phase_voltages(samples, np.ones(samples.voltage_v.shape))
        meters = pd.Index(samples.channels["meter_id"])
        spread = pd.DataFrame(
            {"low": np.quantile(lowest, 0.01, axis=0), "high": np.quantile(highest, 0.99, axis=0)}
        )
        spread = spread.groupby(meters).first().loc[given.feeder.channels.meter_id].to_numpy().T
        unmetered_va = unmetered_load(samples, samples.filled_power_va())
        usual_va = np.full(len(given.times), unmetered_va.mean())
        lowest_v, highest_v = given.voltage_v * spread[:, None]
        loads = given.power_va, usual_va
        return cls(given.feeder, given.times, *loads, lowest_v, highest_v, given.std_v)

    def by_phase(self, samples: MeterSamples | None) -> "Baseline":
        """With a channel on each phase of the customers who have one for all three.

        samples: those that it was `measured` from. They give each terminal its own voltage.
        """
        channels = self.feeder.channels
        split = channels.is_customer & (channels.phase == "")
        rows = np.repeat(np.arange(len(channels)), np.where(split, 3, 1))
        is_third, terminal = split[rows], np.full(len(rows), "", object)
        terminal[is_third] = np.tile(list("ABC"), split.sum())
        lowest_v, highest_v = self.lowest_v[:, rows], self.highest_v[:, rows]
        if samples:
            known = split & (channels.phase_order != "")
            own_v = 1 + terminal_shares(samples.with_a_voltage(), np.flatnonzero(known))
            own_v *= self.highest_v[:, known, None] / own_v.max(axis=2, keepdims=True)
            lowest_v[:, known[rows]] = highest_v[:, known[rows]] = own_v.reshape(len(own_v), -1)
        feeder, share = self.feeder.on_terminals(rows, terminal), np.where(is_third, 1 / 3, 1)
        feeder = feeder.with_channels(mean_power_va=feeder.channels.mean_power_va * share)
        loads = self.power_va[:, rows] * share, self.unmetered_va
        return Baseline(
            feeder, self.times, *loads, lowest_v, highest_v, self.std_v[:, rows], is_third
        )


class Operation:
    """Further loads at unity power factor. Arrays of them are (times, loads), in exported watts.

    places: `meter_id, phase`. The phase is a terminal of a three-phase meter, or "" for all.

    channel, name, phase: (points,), each one's channel, meter and connection.
    resolution_v: the error of the power flow itself.
    rise, rise_std: (loads, points), dV per watt in the linear model, and its standard error.
    """

    def __init__(self, baseline: Baseline, places: pd.DataFrame, options: HeadroomOptions) -> None:
        feeder, services_notes = with_unseen_services(baseline.feeder)
        self.baseline = replace(baseline, feeder=feeder)
        self.limits, limits_note = voltage_limits(feeder, options)
        source, source_note = chosen_source(feeder, options)
        self.notes = [limits_note, source_note, *services_notes]
        channels = feeder.channels
        if strangers := sorted(set(places["meter_id"]) - set(feeder.customers)):
            raise InputError(
                f"The model of {feeder.feeder_id!r} has no customer's meter {some(strangers)}. "
                "Give a new customer the meter of the nearest neighbour on the same phases."
            )
        meter_id, phase = (places[[name]].to_numpy() for name in ("meter_id", "phase"))
        own = meter_id == channels.meter_id
        named = own & (phase == channels.channel)
        own = np.where(named.any(axis=1, keepdims=True), named, own)
        self._shares = own / own.sum(axis=1, keepdims=True)

        self._network = behind_source(feeder.network, source.z1_ohm, source.z0_ohm)
        self.channel: Ints = np.flatnonzero(channels.is_customer)
        self.name: Texts = channels.meter_id[self.channel]
        self.phase: Ints = self._network.channel_phase[self.channel]
        self._regulation = Regulation(feeder, source)
        self.resolution_v = 3 * SINGLE_PRECISION_TOLERANCE * feeder.reference_v
        self.rise, self.rise_std = self._sensitivities(source.std_ohm)

    def _sensitivities(self, source_std_ohm: complex) -> tuple[Floats, Floats]:
        network, feeder = self._network, self.baseline.feeder
        every = coupling(network)
        read, loaded = every[:, self.channel], every @ sparse.csr_array(self._shares.T)
        scale = network.source_response.sum(axis=1)[self.channel] / np.mean(feeder.supply.mean_v)

        def rise(impedance_ohm: Complexes) -> Floats:
            return load_drops(read, impedance_ohm, loaded).real * scale

        errors_ohm = np.pad(feeder.branches.errors_ohm, ((1, 0), (0, 0), (0, 0)))
        draws = phase_impedance(*errors_ohm.transpose(2, 1, 0))
        variance = sum(rise(draw) ** 2 / len(draws) for draw in draws if draw.any())
        for part in (source_std_ohm.real, 1j * source_std_ohm.imag):
            only_source = part * (np.arange(len(errors_ohm)) == 0)
            variance = variance + rise(phase_impedance(only_source, only_source)) ** 2
        mean = rise(network.impedance_ohm)
        return mean, np.sqrt(variance + (OPERATING_POINT_ERROR * mean) ** 2)

    @cached_property
    def rated(self) -> RatedRoom:
        baseline = self.baseline
        loads = baseline.times, baseline.power_va, baseline.unmetered_va
        return rated_room(baseline.feeder, *loads, self._shares, baseline.is_third)

    def margin_v(self, limit: Limit) -> Floats:
        """(times, points): how far inside the limit each is without the further loads."""
        volts = self.baseline.highest_v if limit.sign > 0 else self.baseline.lowest_v
        return np.nan_to_num(limit.sign * (limit.volts - volts), nan=0)[:, self.channel]

    def doubt_v(self, exported_w: Floats, rows: Ints) -> Floats:
        """(rows, points): the second term of the excess."""
        of_voltage = self.baseline.std_v[rows][:, self.channel]
        return SAFE_Z * np.hypot(np.nan_to_num(of_voltage), np.abs(exported_w) @ self.rise_std)

    def change_v(self, exported_w: Floats, rows: Ints) -> Floats:
        """(rows, points): dV by the full power flow, NaN where that has no solution."""
        loads_va = self.baseline.power_va[rows] - exported_w @ self._shares
        return self._solve(loads_va) - self._unchanged_v[rows]

    def towards_limit_v(self, change_v: Floats, exported_w: Floats, sign: int) -> Floats:
        """(rows, points): `change_v` with the regulators' answer, in the direction of a limit."""
        by_taps_v = self._regulation.change_v(exported_w @ self._shares, sign)[:, self.channel]
        return np.nan_to_num(sign * (change_v + by_taps_v), nan=COLLAPSE_V)

    @cached_property
    def _unchanged_v(self) -> Floats:
        return self._solve(self.baseline.power_va)

    def _solve(self, power_va: Complexes) -> Floats:
        network, root_v = self._network, np.array(self.baseline.feeder.supply.mean_v)
        root_v = root_v if network.has_phase_channels else root_v[0]
        parts = []
        for part in np.array_split(power_va, 1 + power_va.size // VALUES_AT_ONCE):
            flow = solve_power_flow(network, part, root_v, tolerance=SINGLE_PRECISION_TOLERANCE)
            parts.append(np.where(flow.converged[:, None], flow.channel_v[:, self.channel], np.nan))
        return np.concatenate(parts)
