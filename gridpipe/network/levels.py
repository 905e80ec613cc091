"""The standard voltage levels, in volts from phase to neutral. A split phase counts as 240 V."""

import numpy as np

from gridpipe.arrays import Bools, Floats

ROOT_3 = 3**0.5
EUROPEAN_V, SPLIT_PHASE_V = 230.0, 240.0
AMERICAN_V = (120.0, SPLIT_PHASE_V, 277.0, 347.0)
LOW_V = (EUROPEAN_V, *AMERICAN_V)
MEDIUM_FROM_V = 1000.0
_LOW_KV = (0.208, 0.22, 0.38, 0.4, 0.48, 0.6, 0.69)
_MEDIUM_KV = (3.3, 4.16, 4.8, 6, 6.6, 10, 11, 12.47, 13.2, 13.8, 15, 20, 22, 24.94, 30, 33, 34.5)
MEDIUM_V = tuple(float(round(1e3 * kv / ROOT_3)) for kv in _MEDIUM_KV)
# The primaries that feed split phases, and no 230 V networks.
AMERICAN_PRIMARY_V = (2402.0, 2771.0, 7200.0, 7621.0, 7967.0, 14399.0, 19919.0)
# Supplies stay within a tenth of their nominal voltage, and meters add a little.
STANDARD_TOLERANCE = 0.12
LOWEST_USUAL_PU = 0.975
# A level this near to a standard one is that level under its other name, as 230 V is 400 V.
SAME_LEVEL = 0.005


def line_voltage(level_v: float) -> float:
    """The level from line to line, under its customary figure if it has one."""
    named = (1e3 * kv for kv in (*_LOW_KV, *_MEDIUM_KV))
    same = (volts for volts in named if abs(volts / ROOT_3 / level_v - 1) < SAME_LEVEL)
    return next(same, ROOT_3 * level_v)


def off_nominal(per_unit: float) -> float:
    """How unusual a supply's voltage is, as a logarithm. Supplies are set high, and seldom low."""
    return abs(np.log(per_unit)) + max(np.log(LOWEST_USUAL_PU / per_unit), 0)


def nominal_voltage(volts: float) -> float:
    """The likeliest standard level, or if none is near, the voltage to three digits."""
    near = [v for v in (*LOW_V, *MEDIUM_V) if abs(np.log(volts / v)) < STANDARD_TOLERANCE]
    return min(near, key=lambda level: off_nominal(volts / level), default=float(f"{volts:.3g}"))


def is_american(primary_v: float) -> bool:
    return nominal_voltage(primary_v) in AMERICAN_PRIMARY_V


def split_phases(base_v: Floats) -> Bools:
    """Which of a feeder's levels may be split phases. Elsewhere 240 V is from phase to neutral."""
    highest_v = base_v.max()
    return (base_v == SPLIT_PHASE_V) & (highest_v < MEDIUM_FROM_V or is_american(highest_v))
