"""What each customer draws: seeded series with the habits of real ones, or the user's own."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats
from gridpipe.errors import InputError
from gridpipe.readings import ReadOptions
from gridpipe.simulation.feeder import Feeder
from gridpipe.simulation.own_loads import read_own_loads
from gridpipe.simulation.scenario import Scenario

FIRST_DAY = pd.Timestamp("2026-05-04", tz="UTC")
# Samples times terminals. The tables of a run this large take about 6 GB.
MAX_VALUES = 30_000_000
# Steps within an interval, where its mean power is to differ from the snapshot at its end.
FINE_STEPS = 5
# A load rated higher than this is taken as several households, whose sum is smoother...
HOUSEHOLD_KW = 8.0
# ...but no smoother than this many, since large customers have whims of their own.
MAX_HOUSEHOLDS = 9
SOLAR_SHARE = 0.2


def draw_loads(
    scenario: Scenario, feeder: Feeder, options: ReadOptions | None = None
) -> pd.DataFrame:
    """The true loads, a row per sample and terminal. `options` say how to read the user's own.

    The columns are `timestamp, meter_id, phase, terminal`, then `p_kw, q_kvar` at that moment,
    and `metered_p_kw, metered_q_kvar`, which a perfect meter would report for it.
    """
    if scenario.loads is None:
        times, snapshot, metered = _generate(scenario, feeder.terminals)
    else:
        times, snapshot = read_own_loads(scenario.loads, feeder, options or ReadOptions())
        metered = snapshot
    return feeder.long_table(
        times,
        p_kw=snapshot.real,
        q_kvar=snapshot.imag,
        metered_p_kw=metered.real,
        metered_q_kvar=metered.imag,
    )


def wander(shape: tuple[int, ...], memory_steps: float, rng: np.random.Generator) -> Floats:
    """Gaussian series of unit variance along the first axis, which forget exponentially."""
    kept = np.exp(-1 / memory_steps)
    series = rng.standard_normal(shape)
    series[1:] *= np.sqrt(1 - kept**2)
    for step in range(1, len(series)):
        series[step] += kept * series[step - 1]
    return series


def _generate(
    scenario: Scenario, terminals: pd.DataFrame
) -> tuple[pd.DatetimeIndex, Complexes, Complexes]:
    """The times, and the (samples, terminals) kVA at them and as metered."""
    steps = FINE_STEPS if scenario.averaged_power else 1
    if scenario.samples * steps * len(terminals) > MAX_VALUES:
        raise InputError(
            f"{scenario.samples:,} samples are too many to simulate on this feeder. "
            f"Ask for at most {MAX_VALUES // (steps * len(terminals)):,}."
        )
    start = FIRST_DAY + pd.Timedelta(days=scenario.first_day)
    times = pd.date_range(start, periods=scenario.samples, freq=f"{scenario.minutes}min")
    hours = (np.arange(scenario.samples * steps) + 1 - steps) * scenario.minutes / 60 / steps
    rating = (terminals["load_kw"] + 1j * terminals["load_kvar"]).to_numpy()
    power = _customer_series(hours + 24 * scenario.first_day, rating, scenario.generator("loads"))

    totalled = terminals[(terminals["phases"] == 3) & (terminals["channel"] == "")]
    for own in totalled.groupby("meter_id").groups.values():
        even = power[:, own].mean(axis=1, keepdims=True)
        power[:, own] = even + scenario.imbalance * (power[:, own] - even)
    power = power.reshape(scenario.samples, steps, -1)
    return times, power[:, -1], power.mean(axis=1)


def _customer_series(hours: Floats, rating_kva: Complexes, rng: np.random.Generator) -> Complexes:
    """(hours, customers) in kVA: a steady part, appliances that switch, and solar panels."""
    shape, step_h = (len(hours), len(rating_kva)), hours[1] - hours[0]
    households = np.clip(rating_kva.real / HOUSEHOLD_KW, 1, MAX_HOUSEHOLDS)
    activity = _daily_rhythm(hours, len(rating_kva), rng)
    activity *= np.exp(0.1 * wander((len(hours), 1), 48 / step_h, rng))  # the weather

    spread = 0.5 / households**0.35
    habit = np.exp(spread * wander(shape, 2 / step_h, rng) - spread**2 / 2)
    steady = (0.18 * households**0.45) * activity * habit
    # An appliance is on while a fast series is high, which is likelier in the busy hours.
    running = wander(shape, 0.3 / step_h, rng) > 2.0 - 0.5 * activity
    appliances = running * rng.uniform(0.2, 0.6, shape) / np.sqrt(households)

    # Motors and electronics draw the reactive power; kettles and ovens hardly any.
    reactive = steady * (1 + 0.35 * wander(shape, 1 / step_h, rng))
    reactive += appliances * rng.uniform(0, 0.6, shape)
    panels = (rng.random(shape[1]) < SOLAR_SHARE) * rng.uniform(0.4, 0.9, shape[1])
    active = steady + appliances - panels * _sunshine(hours, shape[1], rng)
    return np.asarray(rating_kva.real * active + 1j * rating_kva.imag * reactive, complex)


def _daily_rhythm(hours: Floats, customers: int, rng: np.random.Generator) -> Floats:
    """(hours, customers), about 1 on average: a morning and an evening peak, later at weekends."""
    weekend = (hours // 24 % 7 >= 5)[:, None]
    clock = hours[:, None] + rng.normal(0, 0.8, customers)

    def peak(at: Floats | float, sharpness: float) -> Floats:
        return np.exp(sharpness * (np.cos(2 * np.pi * (clock - at) / 24) - 1))

    at_home = rng.uniform(0.1, 0.8, customers) + 0.3 * weekend
    return 0.45 + 0.7 * peak(7.5 + 1.5 * weekend, 8) + at_home * peak(13, 2) + 1.3 * peak(19, 4)


def _sunshine(hours: Floats, customers: int, rng: np.random.Generator) -> Floats:
    """(hours, customers), 0 to 1: the same clouds over roofs that face different ways."""
    noon = 12 + rng.normal(0, 0.7, customers)
    height = np.cos(2 * np.pi * (hours[:, None] - noon) / 24).clip(min=0)
    clouds = wander((len(hours), 1), 5 / (hours[1] - hours[0]), rng)
    return height * np.clip(0.65 + 0.3 * clouds, 0.1, 1)
