"""Exact power flow on a radial feeder, for many samples at once.

A terminal is one phase of a bus, with a load between it and the neutral. A balanced feeder is
solved as a single phase that carries a third of each load.
"""

import numpy as np

from gridpipe.arrays import Bools, Complexes, Ints

# Unit phasors of the three phases, in positive sequence.
PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))
# Each sweep shrinks the error by about the relative voltage drop, so these reach rounding error
# for any load that a feeder can carry.
MAX_SWEEPS = 100


def terminal_impedance(
    paths: Bools, phase: Ints, z1_ohm: Complexes, z0_ohm: Complexes | None = None
) -> Complexes:
    """(terminals, terminals): the voltage drop at one terminal per ampere drawn at another.

    paths: (terminals, branches), the branches above each terminal.
    phase: (terminals,), 0 to 2.
    z1_ohm, z0_ohm: (branches,), positive and zero sequence; no z0 for a balanced feeder.
    """
    above = paths.astype(float)

    def shared(z: Complexes) -> Complexes:
        return (above * z.real) @ above.T + 1j * ((above * z.imag) @ above.T)

    impedance = shared(z1_ohm) * (phase[:, None] == phase)
    return impedance if z0_ohm is None else impedance + shared((z0_ohm - z1_ohm) / 3)


def solve_voltages(
    impedance: Complexes, power_va: Complexes, source_v: Complexes, *, tolerance: float = 1e-14
) -> Complexes:
    """(samples, terminals): phase-to-neutral phasors under constant-power loads.

    power_va: (samples, terminals), consumed.
    source_v: the root's phasor on each terminal's phase; broadcasts to (samples, terminals).
    tolerance: on the relative change between sweeps. Samples that do not settle give NaN.
    """
    voltage = np.broadcast_to(source_v, power_va.shape).astype(complex)
    limit = tolerance * np.abs(source_v).max()
    for _ in range(MAX_SWEEPS):
        previous, voltage = voltage, source_v - np.conj(power_va / voltage) @ impedance.T
        change = np.abs(voltage - previous).max(axis=1, initial=0)
        if not (change > limit).any():
            break
    voltage[change > limit] = np.nan
    return voltage
