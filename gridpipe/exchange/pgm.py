"""A circuit as an input dataset of power-grid-model, in its JSON format.

The format has only numbers for IDs. The user's own go in `name`, which its reader passes over.
"""

import json
from dataclasses import replace
from itertools import count

import numpy as np

from gridpipe.arrays import Complexes
from gridpipe.exchange.circuit import (
    SOURCE_UNBALANCE,
    Circuit,
    Load,
    symmetric_source,
)
from gridpipe.network.network import LINE

CONSTANT_POWER = 0
EARTHED_WYE, DELTA = 1, 2
IDEAL_SOURCE_VA = 1e20


def pgm_circuit(circuit: Circuit) -> Circuit:
    """As much of the circuit as power-grid-model can hold."""
    circuit = circuit.with_three_phase_elements("power-grid-model")
    if not any(load.delta_va.any() for load in circuit.loads):
        return circuit
    limit = (
        "power-grid-model has no loads between phases. Each is two loads to the neutral, which "
        "draw the same currents at this moment's voltages."
    )
    return replace(circuit, limits=(*circuit.limits, limit))


def pgm_json(circuit: Circuit) -> str:
    """circuit: from `pgm_circuit`."""
    buses = zip(circuit.network.buses, circuit.base_kv, strict=True)
    nodes = [{"name": bus, "u_rated": 1e3 * kv} for bus, kv in buses]
    components = {"node": nodes, **_branches(circuit), **_loads(circuit), **_source(circuit)}
    components["shunt"] = _capacitors(circuit)
    ids = count()  # nodes come first, so that their IDs are their numbers in the tree
    dataset = {
        "version": "1.0",
        "type": "input",
        "is_batch": False,
        "name": circuit.feeder.feeder_id,
        "notes": circuit.limits + circuit.notes,
        "attributes": {},
        "data": {
            kind: [{"id": next(ids), **row} for row in rows]
            for kind, rows in components.items()
            if rows
        },
    }
    return json.dumps(dataset, indent=1, allow_nan=False) + "\n"


def _branches(circuit: Circuit) -> dict[str, list[dict]]:
    lines, transformers = [], []
    for branch in circuit.branches.to_dict("records"):
        row = {
            "name": branch["name"],
            "from_node": branch["start"],
            "to_node": branch["end"],
            "from_status": 1,
            "to_status": 1,
            "placeholders": branch["placeholders"],
        }
        z1, z0 = branch["z1_ohm"], branch["z0_ohm"]
        if branch["kind"] == LINE:
            row |= {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
            row |= dict.fromkeys(["c1", "tan1", "c0", "tan0"], 0.0)
            lines.append(row | {"i_n": branch["rating_a"]})
            continue
        high_v, low_v = 1e3 * circuit.base_kv[[branch["start"], branch["end"]]]
        low_v *= circuit.network.ratio[branch["end"] - 1, 0]
        z_pu = z1 * branch["rating_va"] / low_v**2
        row |= {
            "u1": high_v,
            "u2": low_v,
            "sn": branch["rating_va"],
            "uk": abs(z_pu),
            "pk": z_pu.real * branch["rating_va"],
            "winding_from": DELTA if branch["clock"] else EARTHED_WYE,
            "winding_to": EARTHED_WYE,
            "clock": branch["clock"],
            "r_grounding_to": (z0 - z1).real / 3,
            "x_grounding_to": (z0 - z1).imag / 3,
        }
        unused = ["i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"]
        transformers.append(row | dict.fromkeys(unused, 0))
    return {"line": lines, "transformer": transformers}


def _loads(circuit: Circuit) -> dict[str, list[dict]]:
    if circuit.balanced:
        rows = [_appliance(load.meter_id, load.bus, load.star_va.sum()) for load in circuit.loads]
        return {"sym_load": rows}
    bus_v = circuit.flow.bus_voltages()[0]
    rows = [
        _appliance(load.meter_id, load.bus, _in_star(load, bus_v[load.bus]))
        for load in circuit.loads
    ]
    return {"asym_load": rows}


def _in_star(load: Load, voltage_v: Complexes) -> Complexes:
    """(3,): the powers from phase to neutral that draw the load's currents at these voltages."""
    power_va = load.star_va.copy()
    for phase in np.flatnonzero(load.delta_va):
        ends = [phase, (phase + 1) % 3]
        ends_v = voltage_v[ends] * [1, -1]
        power_va[ends] += load.delta_va[phase] * ends_v / ends_v.sum()
    return power_va


def _capacitors(circuit: Circuit) -> list[dict]:
    banks, bus = circuit.capacitors, circuit.network.index(circuit.capacitors.bus)
    siemens = banks.highest / (3 * circuit.feeder.base_v[bus] ** 2)
    return [
        {"name": name, "node": int(node), "status": int(on), "g1": 0, "b1": b, "g0": 0, "b0": b}
        for name, node, on, b in zip(banks.name, bus, banks.mean > 0, siemens, strict=True)
    ]


def _source(circuit: Circuit) -> dict[str, list[dict]]:
    row = {"name": "source", "node": 0, "status": 1, "placeholders": "impedance"}
    if circuit.balanced:
        u_ref = circuit.source_v[0] / circuit.network.base_v[0]
        return {"source": [row | {"u_ref": u_ref, "sk": IDEAL_SOURCE_VA}]}
    source = symmetric_source(circuit)
    row |= {
        "u_ref": abs(source.internal_v) / circuit.network.base_v[0],
        "u_ref_angle": np.angle(source.internal_v),
        "sk": (1e3 * circuit.base_kv[0]) ** 2 / source.reactance_ohm,
        "rx_ratio": 0.0,
        "z01_ratio": 1.0,
    }
    return {"source": [row], "asym_gen": [_appliance(SOURCE_UNBALANCE, 0, source.injection_va)]}


def _appliance(name: str, node: int, power_va: Complexes | np.complex128) -> dict:
    return {
        "name": name,
        "node": int(node),
        "status": 1,
        "type": CONSTANT_POWER,
        "p_specified": power_va.real.tolist(),
        "q_specified": power_va.imag.tolist(),
    }
