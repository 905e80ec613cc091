"""The voltages between which each meter has to stay."""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Floats
from gridpipe.errors import InputError
from gridpipe.model.answers.feeder import Feeder
from gridpipe.model.levels import feeding_transformers
from gridpipe.network.levels import (
    AMERICAN_PRIMARY_V,
    AMERICAN_V,
    EUROPEAN_V,
    MEDIUM_FROM_V,
    ROOT_3,
    SPLIT_PHASE_V,
)
from gridpipe.text import figure, some

# Per unit. ANSI C84.1 range A is that of the service voltage, and is narrower above 600 V.
EN_50160, ANSI_LOW, ANSI_MEDIUM = (0.9, 1.1), (0.95, 1.05), (0.975, 1.05)
ANSI_BASE_V = 120.0
FURTHEST_LIMIT = 0.25  # from the nominal voltage; further off, it is meant for another level


@dataclass(frozen=True)
class Limits:
    """(channels,) each, in referred volts. description: for people."""

    low_v: Floats
    high_v: Floats
    description: str


def voltage_limits(feeder: Feeder, v_min: float | None, v_max: float | None) -> Limits:
    """A limit that is given holds on the level nearest to it, and elsewhere in proportion."""
    factor, customers = feeder.channels["voltage_factor"].to_numpy(), feeder.is_customer
    own_v, american = nominal_voltages(feeder)
    ansi = np.where((own_v > MEDIUM_FROM_V)[:, None], ANSI_MEDIUM, ANSI_LOW)
    shares = np.where(american[:, None], ansi, EN_50160)

    levels, meters = np.unique(own_v[customers], return_counts=True)
    for column, (name, given) in enumerate((("v_min", v_min), ("v_max", v_max))):
        if given is not None:
            shares[:, column] = _per_unit(
                name, given, [*levels, *[ANSI_BASE_V] * bool(american.any())]
            )
    if (shares[:, 0] >= shares[:, 1]).any():
        raise InputError("v_min must be below v_max.")
    usual = np.flatnonzero(customers & (own_v == levels[meters.argmax()]))[0]
    low, high = shares[usual] * own_v[usual]
    standard = "ANSI C84.1 range A" if american[usual] else "EN 50160"
    origin = standard if v_min is v_max is None else "as given"
    origin += f", or else {standard}" * ((v_min is None) != (v_max is None))
    description = f"The limits are {figure(low, 4)} to {figure(high, 4)} V ({origin})"
    description += ", and their like on the other levels." if len(levels) > 1 else "."
    low_v, high_v = shares.T * own_v * factor
    return Limits(low_v, high_v, description)


def nominal_voltages(feeder: Feeder) -> tuple[Floats, Bools]:
    """(channels,) twice: each one's nominal reading, and whether its level is North American."""
    level_v = (
        feeder.model.details.reference_v / feeder.channels["voltage_factor"].to_numpy()
    ).round(3)
    # A three-phase 230 V network often runs nearer to 240 V.
    european = (level_v == SPLIT_PHASE_V) & ~_is_split_phase(feeder)
    american = np.isin(level_v, [*AMERICAN_V, *AMERICAN_PRIMARY_V]) & ~european
    across = np.where(feeder.network.between_phases, ROOT_3, 1)
    return np.where(european, EUROPEAN_V, level_v) * across, american


def _is_split_phase(feeder: Feeder) -> Bools:
    """(channels,): whether its transformer, or a feeder that has none, lacks a third phase."""
    network = feeder.network
    transformer = feeding_transformers(network, feeder.model.branches["kind"])[network.channel_bus]
    phases = network.phases_fed[transformer + 1].sum(axis=1)
    return np.where(transformer >= 0, phases < 3, phases == 1)


def _per_unit(name: str, volts: float, levels: list[float]) -> float:
    share = min((volts / level for level in levels), key=lambda share: abs(share - 1))
    if abs(share - 1) > FURTHEST_LIMIT:
        nominal = some(figure(level, 4) for level in sorted(set(levels)))
        raise InputError(
            f"{name} cannot be {volts:g} V on a feeder whose nominal voltage is {nominal} V. Give "
            "volts as a meter reads them, from phase to neutral."
        )
    return share
