"""A true feeder's voltages, from a solver that shares no electrical model with the estimators."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats
from gridpipe.likelihood.threads import single_threaded
from gridpipe.simulation import equipment
from gridpipe.simulation.demand import wander
from gridpipe.simulation.feeder import TrueFeeder
from gridpipe.simulation.sampling import Sampling
from gridpipe.simulation.scenario import Scenario
from gridpipe.simulation.script import circuit_script, port, solved_phases
from gridpipe.simulation.thevenin import Thevenin

# Exact meters get voltages that are right to rounding. Other meters would hide the last digits,
# which take a third of the iterations, and a regulator's control needs only to tell its tap.
EXACT_TOLERANCE_PU = 1e-13
TOLERANCE_PU = 1e-9
CONTROL_TOLERANCE_PU = 1e-3
# The impedances between all the buses of a large feeder would not fit in memory.
BUSES_AT_ONCE = 50


def solve_power_flow(scenario: Scenario, feeder: TrueFeeder, loads: pd.DataFrame) -> pd.DataFrame:
    """`loads` with `voltage_v`, which a perfect meter would report, and a row per sample.

    With regulators there is also `tap_ratio`, by which they raise the terminal's phase.
    """
    names = ("p_kw", "q_kvar", "metered_p_kw", "metered_q_kvar")
    times, arrays = feeder.arrays(loads, *names)
    columns = dict(zip(names, arrays, strict=True))
    power_va = 1e3 * np.asarray(columns["p_kw"] + 1j * columns["q_kvar"], complex)
    source_pu = _source_voltage(scenario, times)
    voltage_v, ratio = terminal_voltages(scenario, feeder, times, power_va, source_pu)
    if len(feeder.regulators):
        behind = feeder.behind_regulators[feeder.tree.channel_bus].T
        columns["tap_ratio"] = ratio[:, :, feeder.phase_index].prod(axis=1, where=behind)
    columns["voltage_v"] = voltage_v
    if scenario.reads_between_stamps:
        sampling = Sampling(scenario)
        times = sampling.stamps(times)
        columns = sampling.read(columns, feeder.terminals["meter_id"])
    return feeder.long_table(times, **columns)


@single_threaded
def terminal_voltages(
    scenario: Scenario,
    feeder: TrueFeeder,
    times: pd.DatetimeIndex,
    power_va: Complexes,
    source_pu: Floats,
) -> tuple[Floats, Floats]:
    """(samples, terminals) in volts, and the regulators' (samples, regulators, 3) ratios."""
    ratio = np.ones((len(times), len(feeder.regulators), 3))
    pieces = [
        equipment.customers(feeder, power_va),
        equipment.capacitors(feeder, equipment.switched_on(scenario, feeder, times)),
        equipment.regulators(feeder, ratio),
    ]
    # The published experiment's feeder, which is balanced and transposed, has an ideal source.
    stiff = scenario.stiff_source or (feeder.balanced and feeder.transposed)
    held = [port(feeder, 0, phase) for phase in solved_phases(feeder)] if stiff else []
    circuit = Thevenin(circuit_script(feeder), [p for piece in pieces for p in piece.ports], held)
    if scenario.capacitors and scenario.capacitor_control == "voltage":
        capacitor_v = circuit.solve(pieces, source_pu, CONTROL_TOLERANCE_PU)[1]
        pieces[1] = equipment.capacitors(feeder, equipment.switched_by_voltage(capacitor_v))
    if len(feeder.regulators):
        *_, regulator_v = circuit.solve(pieces, source_pu, CONTROL_TOLERANCE_PU)
        ratio = equipment.regulate(feeder, regulator_v)
        pieces[-1] = equipment.regulators(feeder, ratio)
    tolerance_pu = EXACT_TOLERANCE_PU if scenario.meters == "exact" else TOLERANCE_PU
    port_v, *_ = circuit.solve(pieces, source_pu, tolerance_pu)
    return np.abs(port_v).reshape(*power_va.shape, -1).mean(axis=2), ratio


def _source_voltage(scenario: Scenario, times: pd.DatetimeIndex) -> Floats:
    """(samples,) per unit: the upstream grid drifts, and a tap changer moves every few hours."""
    rng = scenario.generator("source")
    step_h = times.diff().median() / pd.Timedelta(hours=1)
    drift = 0.003 * wander((len(times),), 4 / step_h, rng)
    tap = np.round(0.8 * wander((len(times),), 24 / step_h, rng))
    return 1.025 + drift + scenario.taps * equipment.TAP_STEP_PU * tap


def with_sequence_impedances(feeder: TrueFeeder) -> TrueFeeder:
    """The feeder with the `r_ohm, x_ohm, r0_ohm, x0_ohm` that a learned model should find.

    The self and mutual terms of a branch's (3, 3) matrix are averaged over the phases of the meters
    that it feeds: z1 = self - mutual, and z0 = self + 2 mutual.
    """
    z_ohm = _driving_point_steps(feeder) if feeder.four_wire else feeder.matrices_ohm[:, :3, :3]
    seen = feeder.phases_seen
    phases = seen | ~seen.any(axis=1, keepdims=True)  # all three, if it feeds no meter
    paired = seen | (seen.sum(axis=1, keepdims=True) < 2)  # all three, if it feeds no pair
    pairs = paired[:, :, None] & paired[:, None, :] & ~np.eye(3, dtype=bool)
    own = z_ohm.diagonal(axis1=1, axis2=2).mean(axis=1, where=phases)
    mutual = z_ohm.mean(axis=(1, 2), where=pairs)
    z1, z0 = own - mutual, own + 2 * mutual
    branches = feeder.branches.assign(r_ohm=z1.real, x_ohm=z1.imag, r0_ohm=z0.real, x0_ohm=z0.imag)
    return TrueFeeder(branches, feeder.terminals)


def _driving_point_steps(feeder: TrueFeeder) -> Complexes:
    """(branches, 3, 3): what each adds to the driving-point impedance from phase to neutral.

    So the earth's share of the return current is in it. A ring's tie is open for this.
    """
    radial = TrueFeeder(feeder.branches.assign(tie_bus=""), feeder.terminals)
    buses = range(len(feeder.tree.buses))
    ports = [port(feeder, bus, phase) for bus in buses for phase in range(3)]
    circuit, step = Thevenin(circuit_script(radial), ports, held=[]), 3 * BUSES_AT_ONCE
    parts = (circuit.impedance_ohm(slice(i, i + step)) for i in range(0, len(ports), step))
    driving_ohm = np.array([z[i : i + 3, i : i + 3] for z in parts for i in range(0, len(z), 3)])
    return driving_ohm[1:] - driving_ohm[feeder.tree.parent]
