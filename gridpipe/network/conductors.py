"""The conductor library: the types of line that a utility knows it has."""

from dataclasses import dataclass

# z0 / z1 where the readings show only a branch's own impedance (2 z1 + z0) / 3. It holds for a
# neutral of the same size as the phase conductors.
ASSUMED_ZERO_SEQUENCE_RATIO = 4.0


@dataclass(frozen=True)
class Conductor:
    name: str
    rx_ratio: float
    r_ohm_per_km: float | None = None


Library = tuple[Conductor, ...]
