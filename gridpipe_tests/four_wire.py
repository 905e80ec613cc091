"""A four-wire feeder in OpenDSS, with an explicit neutral and untransposed cores.

It knows nothing of sequence impedances, so it tests the assumptions that gridpipe's model and
its own simulator share.
"""

import numpy as np
from opendssdirect import dss

from gridpipe.simulation import (
    Feeder,
    Scenario,
    Simulation,
    build_feeder,
    draw_loads,
    take_readings,
)

# The cores A, B, C and N lie on the corners of a square. Distances are in core radii.
CORNERS = 2.4 * np.array([0, 1, 1 + 1j, 1j])
GEOMETRIC_MEAN_RADIUS = 0.7788
EARTH_RETURN_DEPTH = 1e5
TRANSFORMER_OHM = 0.005 + 0.015j


def simulate_four_wire(network="random", *, neutral_ratio=1.0, earthing_ohm=None, **choices):
    """A `Simulation` whose voltages come from OpenDSS. `choices` are those of a `Scenario`.

    neutral_ratio: the neutral's resistance over a phase conductor's.
    earthing_ohm: if given, the neutral is earthed through this at every customer as well as solidly
        at the transformer. The truth's zero sequence is that of the cable alone.
    """
    scenario = Scenario(network=network, **({"wiring": "single-phase"} | choices))
    feeder = build_feeder(scenario)
    cores = np.array(
        [_cores(b.r_ohm, b.x_ohm, neutral_ratio) for b in feeder.branches.itertuples()]
    )
    feeder = Feeder(feeder.branches.assign(**_sequence_impedances(cores)), feeder.terminals)
    loads = draw_loads(scenario, feeder)
    times, (p_kw, q_kvar) = feeder.arrays(loads, "p_kw", "q_kvar")

    engine = dss.NewContext()
    engine.Commands("\n".join(_circuit(feeder, cores, earthing_ohm)))
    node = {name: i for i, name in enumerate(engine.Circuit.AllNodeNames())}
    at = feeder.tree.index(feeder.terminals["bus"])
    live = [node[f"n{bus}.{phase + 1}"] for bus, phase in zip(at, feeder.phase_index, strict=True)]
    neutral = [node[f"n{bus}.4"] for bus in at]
    voltages = []
    for sample in range(len(times)):
        engine.Vsources.PU(1.025 + 0.005 * np.sin(sample / 9))
        for terminal in range(len(at)):
            engine.Loads.Idx(terminal + 1)
            engine.Loads.kW(p_kw[sample, terminal])
            engine.Loads.kvar(q_kvar[sample, terminal])
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        phasors = np.array(engine.Circuit.AllBusVolts()).view(complex)
        voltages.append(np.abs(phasors[live] - phasors[neutral]))
    flows = loads.assign(voltage_v=np.ravel(voltages))
    return Simulation(scenario, feeder, flows, take_readings(scenario, feeder, flows))


def _cores(r_ohm, x_ohm, neutral_ratio):
    """(4, 4) ohms by Carson's approximation, scaled so that the positive sequence is r + jx."""
    distance = np.abs(CORNERS[:, None] - CORNERS) + GEOMETRIC_MEAN_RADIUS * np.eye(4)
    linkage = np.log(EARTH_RETURN_DEPTH / distance)
    unit = x_ohm / (linkage[0, 0] - linkage[np.triu_indices(3, 1)].mean())
    return r_ohm * np.diag([1, 1, 1, neutral_ratio]) + unit * (np.pi / 4 + 1j * linkage)


def _sequence_impedances(cores):
    loops = cores[:, :3, :3] - cores[:, :3, 3:] - cores[:, 3:, :3] + cores[:, 3:, 3:]
    zero = loops.sum(axis=(1, 2)) / 3
    positive = (np.trace(loops, axis1=1, axis2=2) - zero) / 2
    return {
        "r_ohm": positive.real,
        "x_ohm": positive.imag,
        "r0_ohm": zero.real,
        "x0_ohm": zero.imag,
    }


def _circuit(feeder, cores, earthing_ohm):
    def matrix(values):
        rows = (" ".join(f"{value:.15g}" for value in row[: i + 1]) for i, row in enumerate(values))
        return f"[{' | '.join(rows)}]"

    source = f"[{TRANSFORMER_OHM.real} {TRANSFORMER_OHM.imag}]"
    kv = feeder.branches["kv"].iloc[0]
    yield f"new circuit.feeder bus1=n0.1.2.3 basekv={kv} z1={source} z0={source}"
    yield "new reactor.star phases=1 bus1=n0.4 bus2=n0.0 r=1e-6 x=0"
    for branch, (parent, z) in enumerate(zip(feeder.tree.parent, cores, strict=True)):
        yield (
            f"new line.l{branch} phases=4 bus1=n{parent}.1.2.3.4 bus2=n{branch + 1}.1.2.3.4 "
            f"length=1 rmatrix={matrix(z.real)} xmatrix={matrix(z.imag)} "
            f"cmatrix={matrix(0 * z.real)}"
        )
    at = feeder.tree.index(feeder.terminals["bus"])
    for terminal, (bus, phase) in enumerate(zip(at, feeder.phase_index, strict=True)):
        yield (
            f"new load.t{terminal} phases=1 bus1=n{bus}.{phase + 1}.4 kv={kv / np.sqrt(3)} "
            "kw=1 kvar=0 vminpu=0.5 vmaxpu=1.5"
        )
    for bus in sorted(set(at) - {0}) if earthing_ohm else ():
        yield f"new reactor.earth{bus} phases=1 bus1=n{bus}.4 bus2=n{bus}.0 r={earthing_ohm} x=0"
    yield "set tolerance=1e-9 maxiterations=100"
    yield "solve"
