"""The room that one voltage limit leaves for a new load at each meter alone.

With V_j(t) the window's voltages and dV_j(P) the change at meter j under a further export P,

    room = the largest P with  V_j(t) + dV_j(P) <= v_max  for all j, at all but the allowed times t

and likewise for import. dV comes from the full power flow, solved with one sample for each meter.
Near the solution the share of the margin that is used grows as a power of the load,

    used(P) = used(P0) (P / P0)^n,    so    room = P0 used(P0)^(-1/n),

which gives each step of the search, and the room under other margins and other impedances.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.findings import Z_95
from gridpipe.model.answers.limits import Limit
from gridpipe.model.answers.margins import Margins
from gridpipe.model.answers.regulation import Regulation
from gridpipe.model.answers.source_impedance import behind_source
from gridpipe.model.details import Window
from gridpipe.network.feeder import Feeder
from gridpipe.network.phases import ALL_PHASES, sequence_impedance
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.network.source import SourceImpedance

AMOUNTS = ("kw", "low_kw", "high_kw")
PARTS = (*AMOUNTS, "limited_by")
METERS_AT_ONCE = 250
MAX_STEPS = 8
# The power is settled when it uses the margin to within this share. The rest is extrapolated.
SETTLED_SHARE = 0.1
LARGEST_STEP = 4.0
# n is under 1 where export meets reactance, and over 1 where import does.
EXPONENT_RANGE = (0.3, 3.0)
# The other loads stand at one operating point, and not as they were at each sample.
OPERATING_POINT_ERROR = 0.02
LEAST_IMPEDANCE_SHARE = 0.1  # of the estimate, for an interval that would otherwise have no end


@dataclass(frozen=True)
class _NewLoads:
    """Where the new loads connect, one to a row.

    shares: (loads, channels), how each spreads over its meter's channels.
    entry, channel: in `Margins`, its meter's own deciding voltage, and the channel of that.
    phases: 3 for a balanced load whose meter reads from phase to neutral, and else 1.
    sequence: (loads, 2), the weights of z1 and z0 in the impedance Z that it sees. With V as its
        meter reads it, dV = Z P / (phases V).
    base_va, base_v: (loads, channels), the operating point that it is added to; volts by phase.
    """

    shares: Floats
    entry: Ints
    channel: Ints
    phases: Ints
    sequence: Floats
    base_va: Complexes
    base_v: Floats

    def base_at(self, channel: Ints) -> Floats:
        """(loads,): the operating point's voltage at one channel for each, mean of the phases."""
        return self.base_v[np.arange(len(channel)), channel].mean(axis=1)


@dataclass(frozen=True)
class _Trial:
    """The search's state, with a row for each new load.

    power_w: P0, the last added power whose flow converged, or 0.
    moved_v: (loads, channels), the change dV under it, towards the limit.
    exponent: n.
    """

    power_w: Floats
    moved_v: Floats
    exponent: Floats


class VoltageRoom:
    def __init__(
        self, feeder: Feeder, window: Window, source: SourceImpedance, limit: Limit
    ) -> None:
        self.feeder, self.source, self.sign = feeder, source, limit.sign
        self.margins = Margins.of(feeder, window, limit)
        self.regulation = Regulation(feeder, source)
        # Reactance works against the rise under export, so only as much counts as is surely there.
        doubt_ohm = min(Z_95 * source.std_ohm.imag, source.z1_ohm.imag, source.z0_ohm.imag)
        less_ohm = 1j * doubt_ohm * (self.sign > 0)
        z1_ohm, z0_ohm = source.z1_ohm - less_ohm, source.z0_ohm - less_ohm
        self.network = behind_source(feeder.network, z1_ohm, z0_ohm)
        by_sequence = np.column_stack(sequence_impedance(self.network.impedance_ohm))
        self.path_ohm = self.network.path_sums(by_sequence)
        errors = np.pad(feeder.branches.errors_ohm, ((1, 0), (0, 0), (0, 0)))
        self.path_errors_ohm = self.network.path_sums(errors)

    def by_meter(self) -> pd.DataFrame:
        """PARTS, for each customer's meter that has a place."""
        meter_ids = self.feeder.customers
        batches = np.array_split(meter_ids, 1 + len(meter_ids) // METERS_AT_ONCE)
        return pd.concat(map(self._room, batches))

    def _room(self, meter_ids: np.ndarray) -> pd.DataFrame:
        margins, loads = self.margins, self._new_loads(meter_ids)
        narrowest, widest = margins.widened(-Z_95), margins.widened(Z_95)
        # Past the limit, only the interval's high end may have room.
        trial = self._search(loads, widest if margins.already_passed() else margins)
        room_w, limiting = self._extrapolated(loads, trial, margins)
        low_w, high_w = (self._extrapolated(loads, trial, each)[0] for each in (narrowest, widest))

        # The doubt in the voltages and that in the impedances add in quadrature.
        less, more = self._impedance_factors(loads, trial, limiting)
        unlimited = np.isinf(room_w)
        with np.errstate(invalid="ignore"):
            low_w = np.where(unlimited, np.inf, room_w - np.hypot(room_w - low_w, room_w * less))
            high_w = np.where(unlimited, np.inf, room_w + np.hypot(high_w - room_w, room_w * more))
        low_w = np.minimum(low_w, self._room_within_error(loads)).clip(min=0)

        limited_by = self.feeder.channels.meter_id[limiting]
        limited_by[unlimited] = None
        parts = room_w / 1e3, low_w / 1e3, high_w / 1e3, limited_by
        return pd.DataFrame(dict(zip(PARTS, parts, strict=True)), index=meter_ids)

    def _new_loads(self, meter_ids: np.ndarray) -> _NewLoads:
        margins = self.margins
        own = meter_ids[:, None] == self.feeder.channels.meter_id
        entry = np.array([margins.deciding(np.flatnonzero(channels)) for channels in own])
        channel = margins.channel[entry]
        single = (self.network.channel_phase[channel] != ALL_PHASES) & (own.sum(axis=1) == 1)
        pair = self.network.between_phases[channel]
        loop = np.where(pair[:, None], [2, 0], [2 / 3, 1 / 3])
        # The lowest voltages come with heavy load. A meter's own load at its extreme voltage makes
        # its supply far softer than usual.
        channels = self.feeder.channels
        usual_va = channels.mean_power_va if self.sign > 0 else channels.power_va
        base_va = np.tile(usual_va, (len(own), 1))
        base_va[np.arange(len(own)), channel] = margins.load_va[entry]
        return _NewLoads(
            shares=own / own.sum(axis=1, keepdims=True),
            entry=entry,
            channel=channel,
            phases=np.where(single | pair, 1, 3),
            sequence=np.where(single[:, None], loop, [1, 0]),
            base_va=base_va,
            base_v=self._voltages(base_va)[0],
        )

    def _voltages(self, load_va: Complexes) -> tuple[Floats, Bools]:
        """(loads, channels, phases), and whether each flow has a solution.

        On an unbalanced feeder there are three phases, which differ at a meter that is on all.
        """
        network, root_v = self.network, np.array(self.feeder.supply.mean_v)
        root_v = root_v if network.has_phase_channels else root_v[0]
        flow = solve_power_flow(network, load_va, root_v, tolerance=SINGLE_PRECISION_TOLERANCE)
        volts, on_all = flow.channel_v[:, :, None], network.channel_phase == ALL_PHASES
        if network.has_phase_channels and on_all.any():
            volts = volts.repeat(3, axis=2)
            volts[:, on_all] = np.abs(flow.bus_voltages()[:, network.channel_bus[on_all]])
        return volts, flow.converged

    def _search(self, loads: _NewLoads, margins: Margins) -> _Trial:
        """The secant method on logarithms, from the load that would use a typical margin."""
        count, level_v = len(loads.channel), loads.base_at(loads.channel)
        trial = _Trial(np.zeros(count), np.zeros(loads.shares.shape), np.ones(count))
        z_ohm = np.abs(self._shared_ohm(loads, loads.channel)) / loads.phases
        typical_v = max(float(np.median(margins.margin_v)), 1e-3 * float(level_v.mean()))
        next_w = typical_v * level_v / np.maximum(z_ohm, z_ohm[z_ohm > 0].min(initial=1.0))
        used, unsettled = np.full(count, np.nan), np.arange(count)
        for _ in range(0 if margins.already_passed() else MAX_STEPS):
            added_w = self.sign * next_w[unsettled, None] * loads.shares[unsettled]
            after_v, solved = self._voltages(loads.base_va[unsettled] - added_w)
            next_w[unsettled[~solved]] /= 2
            rows = unsettled[solved]
            trial.moved_v[rows] = (self.sign * (after_v[solved] - loads.base_v[rows])).max(axis=2)
            trial.moved_v[rows] += self.sign * self.regulation.change_v(added_w[solved], self.sign)
            now = margins.used(trial.moved_v[rows])[0].clip(LARGEST_STEP**-4, LARGEST_STEP**4)
            with np.errstate(divide="ignore", invalid="ignore"):  # at first there is no slope
                slope = np.log(now / used[rows]) / np.log(next_w[rows] / trial.power_w[rows])
            trial.exponent[rows] = np.nan_to_num(slope, nan=1).clip(*EXPONENT_RANGE)
            trial.power_w[rows], used[rows] = next_w[rows], now
            next_w[rows] /= (now ** (1 / trial.exponent[rows])).clip(1 / LARGEST_STEP, LARGEST_STEP)
            unsettled = np.flatnonzero(~(np.abs(used - 1) < SETTLED_SHARE) & (z_ohm > 0))
            if not len(unsettled):
                break
        return trial

    def _extrapolated(
        self, loads: _NewLoads, trial: _Trial, margins: Margins
    ) -> tuple[Floats, Ints]:
        """(loads,) twice: P0 used^(-1/n) in watts, and the channel that reaches the limit."""
        used, entry = margins.used(trial.moved_v)
        if margins.already_passed():
            entry[:] = margins.margin_v.argmin()
        # At the limit the voltage is higher or lower than here, and the same current more power.
        power_w = trial.power_w * margins.voltage_v[loads.entry] / loads.base_at(loads.channel)
        with np.errstate(divide="ignore", invalid="ignore"):
            room_w = np.where(power_w > 0, power_w * used ** (-1 / trial.exponent), 0)
        return room_w, margins.channel[entry]

    def _impedance_factors(
        self, loads: _NewLoads, trial: _Trial, limiting: Ints
    ) -> tuple[Floats, Floats]:
        """(loads,) twice: the shares by which the room may be less and more, if dV is off by e.

        The room goes as (1 + e)^(-1/n). An error in the resistance acts at least in proportion to
        the power, so for the low end n is at most 1.
        """
        siemens = trial.power_w / loads.phases / loads.base_at(loads.channel) ** 2
        moved_pu = np.abs(trial.moved_v[np.arange(len(limiting)), limiting]) / loads.base_at(
            limiting
        )
        error = self._error_ohm(loads, limiting, siemens) * siemens / (moved_pu + 1e-12)
        error = Z_95 * np.hypot(error, OPERATING_POINT_ERROR)
        least = (1 + error) ** (-1 / np.minimum(trial.exponent, 1))
        most = np.maximum(1 - error, LEAST_IMPEDANCE_SHARE) ** (-1 / trial.exponent)
        return 1 - least, most - 1

    def _room_within_error(self, loads: _NewLoads) -> Floats:
        """(loads,): margin V / R in watts, with R what the resistance may be above its estimate.

        Reactance can cancel the rise of the estimated resistance, but not that.
        """
        error_ohm = Z_95 * self._error_ohm(loads, loads.channel, np.zeros(len(loads.channel)))
        room = (self.margins.margin_v * self.margins.voltage_v)[loads.entry] * loads.phases
        return np.divide(room, error_ohm, out=np.full(len(room), np.inf), where=error_ohm > 0)

    def _common_bus(self, loads: _NewLoads, channel: Ints) -> Ints:
        bus = self.network.channel_bus
        return self.network.common_ancestor(bus[loads.channel], bus[channel])

    def _shared_ohm(self, loads: _NewLoads, channel: Ints) -> Complexes:
        """(loads,): the impedance that each one's path shares with that of a channel."""
        return (self.path_ohm[self._common_bus(loads, channel)] * loads.sequence).sum(axis=1)

    def _error_ohm(self, loads: _NewLoads, channel: Ints, siemens: Floats) -> Floats:
        """(loads,): per ampere, the standard error of dV at a channel. siemens: the load's I / V.

        With the R and X that the two paths share, dV = R I -+ (X I)^2 / 2V, so its error per ampere
        is dR -+ (X I / V) dX.
        """
        errors = self.path_errors_ohm[self._common_bus(loads, channel)]
        draws = np.einsum("lds,ls->ld", errors, loads.sequence)
        per_x = -self.sign * self._shared_ohm(loads, channel).imag * siemens
        squares = (draws.real + per_x[:, None] * draws.imag) ** 2
        source = self.source.std_ohm * loads.sequence.sum(axis=1)
        of_feeder = squares.mean(axis=1)
        return np.sqrt(of_feeder + source.real**2 + (per_x * source.imag) ** 2)
