"""The standard voltage levels, in volts from phase to neutral. A split phase counts as 240 V."""

import numpy as np

ROOT_3 = 3**0.5
EUROPEAN_V, SPLIT_PHASE_V = 230.0, 240.0
AMERICAN_V = (120.0, SPLIT_PHASE_V, 277.0, 347.0)
LOW_V = (EUROPEAN_V, *AMERICAN_V)
MEDIUM_FROM_V = 1000.0
_MEDIUM_KV = (3.3, 4.16, 4.8, 6, 6.6, 10, 11, 12.47, 13.2, 13.8, 15, 20, 22, 24.94, 30, 33, 34.5)
MEDIUM_V = tuple(float(round(1e3 * kv / ROOT_3)) for kv in _MEDIUM_KV)
# The primaries that feed split phases, and no 230 V networks.
AMERICAN_PRIMARY_V = (2402.0, 2771.0, 7200.0, 7621.0, 7967.0, 14399.0, 19919.0)
# Supplies stay within a tenth of their nominal voltage, and meters add a little.
STANDARD_TOLERANCE = 0.12


def nominal_voltage(volts: float) -> float:
    """The nearest standard level, or if none is near, the voltage to three digits."""
    levels = np.array([*LOW_V, *MEDIUM_V])
    distance = np.abs(np.log(levels / volts))
    standard = distance.min() < STANDARD_TOLERANCE
    return float(levels[distance.argmin()]) if standard else float(f"{volts:.3g}")
