"""Capacitors, and unmetered loads that switch: what moves the voltages and is no regulator."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.findings import SWITCHING, Note
from gridpipe.network.coupling import injection_drops
from gridpipe.network.devices import CAPACITOR, Devices, changes
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import MEDIUM_FROM_V
from gridpipe.network.patterns import Known, Shunt, best_shunts
from gridpipe.network.phases import ALL_PHASES, phase_names
from gridpipe.records import Records
from gridpipe.results import MeterSamples, Switching
from gridpipe.text import count, figure, fresh_names

# The share of a device's effect that its place may leave unexplained.
MOST_MISSED = 0.1
NEARLY = 0.02  # the further share that a place on record may leave
# Lines of one X/R do not tell vars from watts. What switches on a primary is taken for a capacitor,
# and on a low-voltage street for a load, unless the other leaves this much less of the effect.
# A load is reported only if it is about as good an explanation as a capacitor.
CLEARLY_BETTER, AS_GOOD, EXACT = 0.3, 1.25, 1e-5
# A fixed capacitor raises some meter by this share, and leaves this share of the offsets' scatter.
LEAST_RISE, MOST_SCATTER_LEFT = 0.003, 0.7
MOST_FIXED, PLACES_TRIED, ROBUST_ROUNDS = 4, 200, 4


@dataclass(frozen=True)
class SwitchedLoad:
    """near: the meter whose voltage it moves most. drawn_w: (samples,). step_w: its size."""

    near: str
    drawn_w: Floats
    step_w: float


def recorded_capacitors(feeder: Feeder, records: Records | None) -> dict[int, float]:
    """By bus, their vars."""
    sizes = records.buses.set_index("to_bus")["capacitor_kvar"].dropna() if records else {}
    return {k: 1e3 * sizes[bus] for k, bus in enumerate(feeder.network.buses) if bus in sizes}


def with_switched_capacitors(
    feeder: Feeder, samples: MeterSamples, switching: Switching, recorded_var: dict[int, float]
) -> tuple[Feeder, list[SwitchedLoad], tuple[Note, ...]]:
    """Also gives the loads that switch, and a note on each capacitor and on all else that does."""
    network, read = feeder.network, samples.has_voltage
    source, known = Known.of(network, read), Known.of(network, read, feeder.regulator_patterns)
    loads, notes = [], []
    devices = zip(switching.states.T, switching.effects, switching.on_or_off, strict=True)
    for state, effect, on_or_off in devices:
        whole, left = (np.square(each.remove(effect)).sum() for each in (source, known))
        if left < MOST_MISSED * whole:  # the regulators account for it
            continue
        load, capacitor = best_shunts(network, effect, known)
        if recorded_var:
            on_record = best_shunts(network, effect, known, np.array(list(recorded_var)))[1]
            capacitor = on_record if on_record.missed < capacitor.missed + NEARLY else capacitor
        expected = feeder.base_v[capacitor.bus] > MEDIUM_FROM_V or capacitor.bus in recorded_var
        usual, other = (capacitor, load) if expected else (load, capacitor)
        shunt = other if other.missed + EXACT < CLEARLY_BETTER * usual.missed else usual
        step = abs(shunt.size) * feeder.reference_v**2
        drawn = state * np.sign(shunt.size) * (1 if shunt is load else -1)
        drawn = step * (drawn - drawn.min())
        meter = feeder.channels.meter_id[np.abs(shunt.pattern * read).argmax()]
        if shunt.missed < MOST_MISSED and shunt is capacitor:
            feeder, note = _with_capacitor(feeder, shunt, samples.times, drawn, step)
            notes.append(note)
            continue
        if on_or_off and shunt.missed < min(MOST_MISSED, AS_GOOD * capacitor.missed + EXACT):
            loads.append(SwitchedLoad(meter, drawn, step))
        most = np.abs(effect).argmax()
        message = (
            "A capacitor, a tap or an unmetered load switched "
            f"{count(_moves(state - state.min()), 'time')}. It moves the voltage most at meter "
            f"{feeder.channels.meter_id[most]}, by {abs(effect[most]):.1%}. Its steps were taken "
            "out, and it is not in the model."
        )
        notes.append(Note("finding", message, SWITCHING))
    return feeder, loads, tuple(notes)


def with_fixed_capacitors(
    feeder: Feeder, offset: Floats, time: pd.Timestamp, recorded_var: dict[int, float]
) -> tuple[Feeder, tuple[Note, ...]]:
    """Those on the primary that explain why meters read higher than the loads would have it.

    One on record is taken to be switched in, unless the voltages fit clearly worse with it.

    offset: (channels,), by how much, in the logarithm; NaN without a voltage.
    time: the window's start.
    """
    network, read = feeder.network, ~np.isnan(offset)
    offset = np.nan_to_num(offset) - feeder.capacitor_rise
    fed = network.count_fed(network.channel_bus) * (feeder.base_v > MEDIUM_FROM_V)
    buses = np.argsort(-fed, kind="stable")[: min(PLACES_TRIED, np.count_nonzero(fed))]
    found: list[Shunt] = []

    def fitted(shunts: list[Shunt]) -> tuple[Known, float]:
        """Taps off their nominal place are outliers, and get Cauchy's weights."""
        weight = read * 1.0
        for _ in range(ROBUST_ROUNDS):
            patterns = [feeder.regulator_patterns, *(each.pattern for each in shunts)]
            known = Known.of(network, weight, *patterns)
            left = np.abs(known.remove(offset)[read] / weight[read])
            scatter = float(np.median(left)) + np.finfo(float).eps
            weight = weight.copy()
            weight[read] = (1 + (left / (3 * scatter)) ** 2) ** -0.5
        return known, scatter

    known, scatter = fitted(found)
    notes, times = [], pd.DatetimeIndex([time])
    for bus in sorted(recorded_var.keys() - set(network.index(feeder.devices.bus))):
        phases = np.flatnonzero(network.phases_fed[bus])
        connection = np.array([phases[0] if len(phases) == 1 else ALL_PHASES])
        pattern = injection_drops(network, np.array([bus]), connection)[0].imag.astype(float)
        shunt = Shunt(bus, int(connection[0]), 0, pattern, 0)
        rise = shunt.pattern * recorded_var[bus] / feeder.reference_v**2
        offset -= rise
        if (after := fitted(found))[1] * MOST_SCATTER_LEFT > scatter:
            offset += rise
            continue
        known, scatter = after
        feeder = _with_capacitor(feeder, shunt, times, np.array([recorded_var[bus]]), 0)[0]
    while len(buses) > 1 and len(found) < MOST_FIXED:
        shunt = best_shunts(network, offset, known, buses)[1]
        if shunt.connection != ALL_PHASES or -shunt.size * shunt.pattern.max() < LEAST_RISE:
            break
        if (after := fitted([*found, shunt]))[1] > MOST_SCATTER_LEFT * scatter:
            break
        found, (known, scatter) = [*found, shunt], after
    if not found:
        return feeder, ()
    beside = Known.of(network, known.weight, feeder.regulator_patterns)
    patterns = beside.remove(np.array([each.pattern for each in found]))
    sizes = np.linalg.lstsq(patterns.T, beside.remove(offset))[0] * feeder.reference_v**2
    for shunt, q_var in zip(found, sizes, strict=True):
        if q_var > 0:
            feeder, note = _with_capacitor(feeder, shunt, times, q_var[None], 0)
            notes.append(note)
    return feeder, tuple(notes)


def _moves(state: Floats) -> int:
    return int(np.abs(np.diff(state.round())).sum())


def _with_capacitor(
    feeder: Feeder, shunt: Shunt, times: pd.DatetimeIndex, q_var: Floats, step: float
) -> tuple[Feeder, Note]:
    name, bus = next(fresh_names("C", feeder.devices.name)), feeder.network.buses[shunt.bus]
    (phase,) = phase_names(np.array([shunt.connection]), feeder.rotation)
    device = Devices.of(name=[name], kind=CAPACITOR, bus=bus, phase=phase, step=step)
    rows = [feeder.switchings, changes(times, "q_var", q_var, name=name)]
    feeder = replace(
        feeder,
        devices=feeder.devices + device.over(q_var[:, None]),
        switchings=pd.concat(rows[feeder.switchings.empty :], ignore_index=True),
    )
    place = (
        f"{figure(q_var.max() / 1e3, 2)} kvar near bus {bus}{f' on phase {phase}' * bool(phase)}"
    )
    message = f"A steady {place} is in the model as {name}: a fixed capacitor, or lines' charging."
    if step:
        message = f"Capacitor {name}, {place}, switched {count(_moves(q_var / step), 'time')}."
    return feeder, Note("finding", message)
