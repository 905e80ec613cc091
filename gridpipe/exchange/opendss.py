"""A circuit as an OpenDSS script.

A script is a list of commands, so no user's text goes into it as it is unless it is a plain name.
The rest is percent-encoded as in a URL, and `urllib.parse.unquote` gives it back.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.exchange.circuit import (
    MIN_IMPEDANCE_PU,
    Circuit,
)
from gridpipe.network.devices import REACTIVE, TIME, VOLTAGE
from gridpipe.network.network import LINE, REGULATOR
from gridpipe.network.phases import LEADING, PHASE_PAIRS, phase_names

# All but letters, digits and the marks that mean nothing to OpenDSS. Two slashes start a comment.
SPECIAL = r"[^A-Za-z0-9_#$&+:/-]|/(?=/)"
# Outside this band of voltages, per unit, OpenDSS would turn a load into a fixed impedance.
CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"
# Sequence impedances that differ by less than this share are equal.
ROUNDING = 1e-9

CONTROL_V = 120.0  # on which controls state their voltages
HOLDING = ("Set ControlMode=Off ! as at that moment. Set it to Static for the controls to act.",)
# A row of `Circuit.branches`.
Branch = dict[Any, Any]


def opendss_script(circuit: Circuit) -> str:
    names = opendss_names(circuit.network.buses)
    buses = list(names.values())
    # OpenDSS's bases are sqrt(3) times the voltage to earth, which a split phase halves.
    bases_kv = np.unique(circuit.base_kv / (1 + circuit.split_phase))[::-1]
    lines = [
        _comment(f"Feeder {circuit.feeder.feeder_id}"),
        *map(_comment, circuit.notes),
        _comment("In names, %XX stands for a byte of the original ID, as in a URL."),
        "Clear",
        *_source(circuit, buses[0]),
        *_branches(circuit, buses),
        *_loads(circuit, buses),
        *_devices(circuit, buses),
        f"Set VoltageBases=[{' '.join(map(str, bases_kv))}]",
        "CalcVoltageBases",
        *(
            f"SetBusXY bus={names[bus]} x={x:.12g} y={y:.12g}"
            for bus, x, y in circuit.coordinates.itertuples()
        ),
        "Set Tolerance=1e-8 MaxIterations=100",
        *HOLDING * bool((circuit.feeder.devices.signal != "").any()),
        "Solve",
    ]
    return "\n".join(lines) + "\n"


def opendss_names(ids: Iterable[str]) -> dict[str, str]:
    """A name for each ID. OpenDSS ignores case, so IDs that differ only by it spell it out."""
    plain = {text: _encode(text, SPECIAL) for text in ids}
    uses = Counter(name.lower() for name in plain.values())
    return {
        text: name if uses[name.lower()] == 1 else _encode(text, f"{SPECIAL}|[A-Z]")
        for text, name in plain.items()
    }


def _encode(text: str, pattern: str) -> str:
    return re.sub(pattern, lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), text)


def _comment(text: str) -> str:
    """One line of ASCII, with line breaks and other characters escaped as in JSON."""
    return f"! {json.dumps(text)[1:-1]}"


def _source(circuit: Circuit, root: str) -> Iterator[str]:
    base_v, base_kv = circuit.network.base_v[0], circuit.base_kv[0]
    ohm = f"[0 {MIN_IMPEDANCE_PU * base_kv**2 / 100:.3g}]"
    ideal = f"z1={ohm} z0={ohm} ! placeholders: impedance"
    pu = circuit.source_v / base_v
    if circuit.balanced:
        yield f"New Circuit.feeder bus1={root} basekv={base_kv} pu={pu[0]:.12g} {ideal}"
        return
    for phase, element in enumerate(("Circuit.feeder", "Vsource.source2", "Vsource.source3")):
        yield (
            f"New {element} phases=1 bus1={root}.{phase + 1} basekv={base_v / 1e3:.12g} "
            f"pu={pu[phase]:.12g} angle={-120 * phase} {ideal}"
        )


def _branches(circuit: Circuit, buses: list[str]) -> Iterator[str]:
    names = circuit.branches["name"]
    for branch in circuit.branches.assign(name=names.map(opendss_names(names))).to_dict("records"):
        split_phase = circuit.split_phase[branch["end"]]
        if branch["kind"] == LINE:
            write = _triplex if split_phase else _line
        elif branch["kind"] == REGULATOR or circuit.split_phase[branch["start"]]:
            write = _single_phase_units
        else:
            write = _split_phase_transformer if split_phase else _bank
        for element in write(circuit, branch, buses[branch["start"]], buses[branch["end"]]):
            yield f"New {element} ! placeholders: {branch['placeholders']}"


def _line(circuit: Circuit, branch: Branch, upper: str, lower: str) -> Iterator[str]:
    km = branch["length_km"]
    z1, z0 = branch["z1_ohm"] / km, branch["z0_ohm"] / km
    yield (
        f"Line.{branch['name']} phases=3 bus1={upper} bus2={lower} "
        f"r1={z1.real:.12g} r0={z0.real:.12g} x1={z1.imag:.12g} x0={z0.imag:.12g} "
        f"c1=0 c0=0 length={km:.12g} units=km {_ampacity(branch)}"
    )


def _triplex(circuit: Circuit, branch: Branch, upper: str, lower: str) -> Iterator[str]:
    """Two legs, each with half of the loop's impedance."""
    km = branch["length_km"]
    leg = _own_ohm(branch) / 2 / km
    yield (
        f"Line.{branch['name']} phases=2 bus1={upper}.1.2 bus2={lower}.1.2 "
        f"rmatrix=[{leg.real:.12g} | 0 {leg.real:.12g}] "
        f"xmatrix=[{leg.imag:.12g} | 0 {leg.imag:.12g}] "
        f"cmatrix=[0 | 0 0] length={km:.12g} units=km {_ampacity(branch)}"
    )


def _split_phase_transformer(
    circuit: Circuit, branch: Branch, upper: str, lower: str
) -> Iterator[str]:
    """A centre-tapped secondary. The impedance is shared out as in an interlaced winding:

    Z_primary = 0.5 R + j 0.8 X, and for each half of the secondary, Z = R + j 0.4 X.
    """
    network, kva = circuit.network, branch["rating_va"] / 3e3
    high_kv, low_kv = network.base_v[[branch["start"], branch["end"]]] / 1e3
    tap = network.ratio[branch["end"] - 1, 0]
    percent = 0.1 * _own_ohm(branch) * kva / (tap * low_kv) ** 2
    r, x, phase = percent.real, percent.imag, network.phases_fed[branch["end"]].argmax()
    yield (
        f"Transformer.{branch['name']} phases=1 windings=3 "
        f"buses=[{upper}.{phase + 1} {lower}.1.0 {lower}.0.2] "
        f"kvs={_list(high_kv, low_kv / 2, low_kv / 2)} kvas={_list(kva, kva, kva)} "
        f"%rs={_list(r / 2, r, r)} xscarray={_list(1.2 * x, 1.2 * x, 0.8 * x)} "
        f"taps={_list(1, tap, tap)} ppm=0"
    )


def _bank(circuit: Circuit, branch: Branch, upper: str, lower: str) -> Iterator[str]:
    """Where z0 differs from z1, the difference lies between the star point and the earth."""
    neutral_ohm = (branch["z0_ohm"] - branch["z1_ohm"]) / 3
    earthed = abs(neutral_ohm) <= ROUNDING * abs(branch["z1_ohm"])
    kvs = circuit.base_kv[[branch["start"], branch["end"]]]
    tap = circuit.network.ratio[branch["end"] - 1, 0]
    yield (
        f"Transformer.{branch['name']} phases=3 "
        f"buses=[{upper} {lower}.1.2.3.{0 if earthed else 4}] "
        f"conns=[{'delta' if branch['clock'] else 'wye'} wye] "
        + "leadlag=lead " * (branch["clock"] == LEADING)
        + _windings(kvs, tap, branch["rating_va"], branch["z1_ohm"])
    )
    if not earthed:
        yield (
            f"Reactor.{branch['name']} phases=1 bus1={lower}.4 bus2={lower}.0 "
            f"r={neutral_ohm.real:.12g} x={neutral_ohm.imag:.12g}"
        )


def _single_phase_units(circuit: Circuit, branch: Branch, upper: str, lower: str) -> Iterator[str]:
    """A unit with its own tap for each phase, or for each leg of a split phase: BUS@1 and so on."""
    network, ends = circuit.network, [branch["start"], branch["end"]]
    ratio, legs = network.ratio[branch["end"] - 1], 1
    if circuit.split_phase[branch["start"]]:
        ratio, legs = ratio[network.phases_fed[branch["end"]]].repeat(2), 2
    kvs = network.base_v[ends] / 1e3 / legs
    for node, tap in enumerate(ratio, 1):
        yield (
            f"Transformer.{branch['name']}@{node} phases=1 buses=[{upper}.{node} {lower}.{node}] "
            + _windings(kvs, tap, branch["rating_va"] / 3 / legs, _own_ohm(branch) / legs)
        )


def _windings(kvs: Floats, tap: float, rating_va: float, z_ohm: complex) -> str:
    kva = rating_va / 1e3
    percent = 0.1 * z_ohm * kva / (tap * kvs[1]) ** 2
    return (
        f"kvs={_list(*kvs)} kvas={_list(kva, kva)} taps={_list(1, tap)} "
        f"%loadloss={percent.real:.12g} xhl={percent.imag:.12g} ppm=0"
    )


def _ampacity(branch: Branch) -> str:
    return f"normamps={branch['rating_a']:g} emergamps={branch['rating_a']:g}"


def _own_ohm(branch: Branch) -> complex:
    return (2 * branch["z1_ohm"] + branch["z0_ohm"]) / 3


def _list(*values: float) -> str:
    return f"[{' '.join(f'{value:.12g}' for value in values)}]"


def _loads(circuit: Circuit, buses: list[str]) -> Iterator[str]:
    """A load per meter. OpenDSS's loads are balanced, so unequal phases need one each, ID@A."""
    names = opendss_names(load.meter_id for load in circuit.loads)
    connections = phase_names(np.arange(6), circuit.feeder.rotation)
    for load in circuit.loads:
        name, bus = names[load.meter_id], buses[load.bus]
        line_kv, phase_kv = circuit.base_kv[load.bus], circuit.network.base_v[load.bus] / 1e3
        power_va = np.append(load.star_va, load.delta_va)
        if load.connections == [0, 1, 2] and (load.star_va == power_va[0]).all():
            yield _load(name, f"phases=3 bus1={bus} kv={line_kv}", power_va.sum())
            continue
        for k in load.connections:
            if k in PHASE_PAIRS:
                ends = f"{bus}.{k - 2}.{(k + 1) % 3 + 1} conn=delta kv={line_kv}"
            else:
                ends = (
                    f"{bus}.{'1.2' if circuit.split_phase[load.bus] else k + 1} kv={phase_kv:.12g}"
                )
            suffix = f"@{connections[k]}" if len(load.connections) > 1 else ""
            yield _load(name + suffix, f"phases=1 bus1={ends}", power_va[k])


def _devices(circuit: Circuit, buses: list[str]) -> Iterator[str]:
    """The capacitors, and the controls that are known. Each measures at the end of its branch."""
    feeder, elements = circuit.feeder, circuit.branches["name"]
    elements = elements.map(opendss_names(elements))
    for k, device in enumerate(feeder.devices.frame().itertuples()):
        bus = circuit.network.buses.index(device.bus)
        base_v, branch = feeder.base_v[bus], elements.get(bus - 1, "")
        nodes = [feeder.rotation.index(device.phase) + 1] if device.phase else [1, 2, 3]
        meter = f"ptratio={base_v / CONTROL_V:.12g}"
        low, high = CONTROL_V * device.low, CONTROL_V * device.high
        if device.kind == REGULATOR:
            # The compensator's volts at the current `ctprim`, which is 1 A.
            drop_v = device.compensator_ohm * feeder.ohm_factor[bus] * CONTROL_V / base_v
            for node in nodes * bool(device.signal):
                yield (
                    f"New RegControl.{branch}@{node} transformer={branch}@{node} winding=2 {meter} "
                    f"vreg={(low + high) / 2:.6g} band={high - low:.6g} "
                    f"ctprim=1 r={drop_v.real:.6g} x={drop_v.imag:.6g}"
                )
            continue
        yield (
            f"New Capacitor.{device.name} phases={len(nodes)} "
            f"bus1={buses[bus]}.{'.'.join(map(str, nodes))} "
            f"kv={base_v * len(nodes) ** 0.5 / 1e3:.12g} "
            f"kvar={device.highest / 1e3:.12g} states=[{int(device.mean > 0)}]"
        )
        kvar, phase = -len(nodes) / 1e3, nodes[0] if device.phase else "avg"
        rules = {
            VOLTAGE: f"voltage {meter} onsetting={low:.6g} offsetting={high:.6g} ptphase={phase}",
            # OpenDSS counts what flows into a terminal, so this is measured at the first one.
            REACTIVE: f"kvar onsetting={kvar * device.low:.6g} offsetting={kvar * device.high:.6g}",
            TIME: "time onsetting={:.4g} offsetting={:.4g}".format(
                *feeder.devices.switching_hours[:, k]
            ),
        }
        if device.signal and bus and circuit.network.kind[bus - 1] == LINE:
            yield (
                f"New CapControl.{device.name} capacitor={device.name} element=Line.{branch} "
                f"terminal={1 if device.signal == REACTIVE else 2} type={rules[device.signal]}"
            )


def _load(name: str, connection: str, power_va: complex) -> str:
    power = f"kw={power_va.real / 1e3:.12g} kvar={power_va.imag / 1e3:.12g}"
    return f"New Load.{name} {connection} {power} {CONSTANT_POWER}"
