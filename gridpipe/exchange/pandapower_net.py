"""A circuit as a pandapower network."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from gridpipe.exchange.circuit import (
    SOURCE_UNBALANCE,
    Circuit,
    symmetric_source,
)
from gridpipe.network.levels import ROOT_3
from gridpipe.network.network import LINE
from gridpipe.network.phases import PHASE_PAIRS, phase_names

# pandapower takes a grid's impedance as this factor (IEC 60909's c) times kV^2 / MVA.
VOLTAGE_FACTOR = 1.1
# A transformer's zero-sequence magnetising impedance, in percent of its leakage. This draws none.
NO_MAGNETISING_PERCENT = 1e14
DEGREES_PER_HOUR = 30  # of a transformer's clock number
# At a flat start, a tap drives a current that burns power in its own impedance. Newton's method
# recovers from this much, which any primary can carry.
MAX_FLAT_START_MVA = 0.1


def pandapower_circuit(circuit: Circuit) -> Circuit:
    """As much of the circuit as pandapower can hold."""
    circuit = circuit.with_three_phase_elements("pandapower")
    if not _needs_start(circuit):
        return circuit
    limit = (
        "pandapower's flat start fails at a regulator, so net.user_pf_options['init_vm_pu'] has a "
        "starting voltage for each bus. Extend that list if you add buses."
    )
    return replace(circuit, limits=(*circuit.limits, limit))


def _needs_start(circuit: Circuit) -> bool:
    step_kv = (circuit.network.ratio[:, 0] - 1) * circuit.base_kv[1:]
    return bool((step_kv**2 / circuit.branches["z1_ohm"].abs() > MAX_FLAT_START_MVA).any())


def to_pandapower(circuit: Circuit) -> pp.pandapowerNet:
    """Solve a balanced feeder with `runpp`, and an unbalanced one with `runpp_3ph`.

    circuit: from `pandapower_circuit`.
    """
    net = pp.create_empty_network(name=circuit.feeder.feeder_id)
    net["notes"] = [*circuit.limits, *circuit.notes]
    buses, is_line = circuit.network.buses, circuit.network.kind == LINE
    number = {bus: k for k, bus in enumerate(buses)}
    pp.create_buses(net, len(buses), circuit.base_kv, name=list(buses))
    for bus, *place in circuit.coordinates.itertuples():
        net.bus.at[number[bus], "geo"] = json.dumps({"coordinates": place, "type": "Point"})
    if is_line.any():
        _add_lines(net, circuit.branches[is_line])
    if not is_line.all():
        _add_transformers(net, circuit, circuit.branches[~is_line])
    if len(buses) == 1 and not circuit.balanced:
        _add_stub(net, circuit)
    _add_loads(net, circuit)
    banks = circuit.capacitors
    for name, bus, size_var, on in zip(
        banks.name, banks.bus, banks.highest, banks.mean > 0, strict=True
    ):
        vn_kv = ROOT_3 * circuit.feeder.base_v[number[bus]] / 1e3
        pp.create_shunt(net, number[bus], -size_var / 1e6, vn_kv=vn_kv, step=int(on), name=name)
    _add_source(net, circuit)
    if _needs_start(circuit):
        no_load_v = circuit.source_v.mean() * circuit.network.no_load_ratio[:, 0]
        pp.set_user_pf_options(net, init_vm_pu=(no_load_v / circuit.network.base_v).tolist())
    return net


def pandapower_json(circuit: Circuit) -> str:
    return pp.to_json(to_pandapower(circuit))


def _add_lines(net: pp.pandapowerNet, lines: pd.DataFrame) -> None:
    length_km = lines["length_km"].to_numpy()
    z1, z0 = (lines[name].to_numpy(complex) / length_km for name in ("z1_ohm", "z0_ohm"))
    pp.create_lines_from_parameters(
        net,
        lines["start"].tolist(),
        lines["end"].tolist(),
        name=lines["name"].to_numpy(),
        length_km=length_km,
        r_ohm_per_km=z1.real,
        x_ohm_per_km=z1.imag,
        r0_ohm_per_km=z0.real,
        x0_ohm_per_km=z0.imag,
        c_nf_per_km=0,
        c0_nf_per_km=0,
        g0_us_per_km=0,
        max_i_ka=lines["rating_a"].to_numpy(float) / 1e3,
    )
    net.line[["conductor", "placeholders"]] = lines[["conductor", "placeholders"]].to_numpy()


def _add_transformers(net: pp.pandapowerNet, circuit: Circuit, units: pd.DataFrame) -> None:
    start, end, mva = units["start"].tolist(), units["end"].to_numpy(), units["rating_va"] / 1e6
    low_kv = circuit.base_kv[end] * circuit.network.ratio[end - 1, 0]
    z1, z0 = ((100 * units[z] * mva / low_kv**2).to_numpy(complex) for z in ("z1_ohm", "z0_ohm"))
    pp.create_transformers_from_parameters(
        net,
        start,
        end.tolist(),
        name=units["name"].to_numpy(),
        sn_mva=mva.to_numpy(),
        vn_hv_kv=circuit.base_kv[start],
        vn_lv_kv=low_kv,
        vk_percent=np.abs(z1),
        vkr_percent=z1.real,
        vk0_percent=np.abs(z0),
        vkr0_percent=z0.real,
        shift_degree=DEGREES_PER_HOUR * units["clock"].to_numpy(float),
        pfe_kw=0,
        i0_percent=0,
        mag0_percent=NO_MAGNETISING_PERCENT,
        mag0_rx=0,
        si0_hv_partial=0.5,
    )
    net.trafo["vector_group"] = np.where(units["clock"], "Dyn", "YNyn")
    net.trafo["placeholders"] = units["placeholders"].to_numpy()


def _add_stub(net: pp.pandapowerNet, circuit: Circuit) -> None:
    """A line to nowhere, since `runpp_3ph` fails on a network of one bus."""
    end = pp.create_bus(net, circuit.base_kv[0], name="placeholder")
    values: dict = {f"{z}_ohm_per_km": 1 for z in ("r", "x", "r0", "x0")}
    pp.create_line_from_parameters(
        net, 0, end, 1, c_nf_per_km=0, c0_nf_per_km=0, max_i_ka=1, name="placeholder", **values
    )


def _add_loads(net: pp.pandapowerNet, circuit: Circuit) -> None:
    loads = circuit.loads
    if circuit.balanced:
        mva = np.array([load.star_va.sum() for load in loads]) / 1e6
        at, names = [load.bus for load in loads], [load.meter_id for load in loads]
        pp.create_loads(net, at, p_mw=mva.real, q_mvar=mva.imag, name=names)
        return
    # One call for each load would take time quadratic in their number.
    rows = [
        {
            "name": load.meter_id,
            "bus": load.bus,
            **_phase_powers(power_va),
            "scaling": 1.0,
            "in_service": True,
            "type": kind,
            "meter_phases": "".join(phase_names(np.array(own), circuit.feeder.rotation)),
        }
        for load in loads
        for kind, power_va, own in (
            ("wye", load.star_va, [k for k in load.connections if k not in PHASE_PAIRS]),
            ("delta", load.delta_va, [k for k in load.connections if k in PHASE_PAIRS]),
        )
        if own
    ]
    table = pd.DataFrame(rows).reindex(columns=[*net.asymmetric_load, "meter_phases"])
    net.asymmetric_load = table.astype(net.asymmetric_load.dtypes)


def _add_source(net: pp.pandapowerNet, circuit: Circuit) -> None:
    source = symmetric_source(circuit)
    pp.create_ext_grid(
        net,
        0,
        vm_pu=abs(source.terminal_v) / circuit.network.base_v[0],
        name="source",
        s_sc_max_mva=VOLTAGE_FACTOR * circuit.base_kv[0] ** 2 / source.reactance_ohm,
        rx_max=0,
        x0x_max=1,
        r0x0_max=0,
    )
    net.ext_grid["placeholders"] = "impedance"
    if not circuit.balanced:
        powers = _phase_powers(source.injection_va)
        pp.create_asymmetric_sgen(net, 0, name=SOURCE_UNBALANCE, **powers)


def _phase_powers(power_va: np.ndarray) -> dict:
    phases = dict(zip("abc", power_va / 1e6, strict=True))
    active = {f"p_{phase}_mw": mva.real for phase, mva in phases.items()}
    return active | {f"q_{phase}_mvar": mva.imag for phase, mva in phases.items()}
