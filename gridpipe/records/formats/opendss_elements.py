"""What OpenDSS says of each element: its nodes, its admittance and its nameplate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from gridpipe.arrays import Complexes
from gridpipe.network.network import LINE, TRANSFORMER
from gridpipe.records.formats.opendss_script import Script
from gridpipe.records.parallel import Row

# By OpenDSS's number for the unit. The first is "none".
METRES = (np.nan, 1609.344, 304.8, 1e3, 1, 0.3048, 0.0254, 0.01, 0.001)
OPEN = 1  # OpenDSS's number for a switch's action
EARTH, CUT = 0, -1
# An admittance under this share of the largest is none, as that of a delta winding to the earth.
FLOATING = 1e-12


class Terminal(NamedTuple):
    """nodes: by conductor. 1 to 3 are phases, higher ones neutrals, and an open one has CUT."""

    bus: str
    nodes: tuple[int, ...]

    @property
    def phases(self) -> tuple[int, ...]:
        return tuple(node for node in self.nodes if 1 <= node <= 3)


@dataclass(frozen=True, eq=False)
class Element:
    """name: `class.name` in lower case. siemens: among all its conductors, without capacitance.

    volts, kva: a transformer's, by winding. The volts are to neutral if it has several phases.
    """

    name: str
    terminals: tuple[Terminal, ...]
    siemens: Complexes
    facts: Row
    volts: tuple[float, ...] = ()
    kva: tuple[float, ...] = ()


def terminals(engine: Any) -> tuple[Terminal, ...]:
    """Of the active element."""
    element = engine.CktElement
    nodes = np.reshape(element.NodeOrder(), (element.NumTerminals(), -1))
    buses = (bus.split(".")[0].lower() for bus in element.BusNames())
    return tuple(map(Terminal, buses, map(tuple, nodes.tolist())))


def series_elements(engine: Any, script: Script) -> Iterator[Element]:
    """Those that join different buses, with a conductor that is closed."""
    opened = {each.SwitchedObj().lower() for each in engine.SwtControls if each.Action() == OPEN}
    controls = _set_points(engine)
    for name in map(str.lower, engine.PDElements.AllNames()):
        if engine.Circuit.SetActiveElement(name) < 0 or not engine.CktElement.Enabled():
            continue
        (kind, _, own_name), ends = name.partition("."), _closed_terminals(engine)
        conducts = [end.bus for end in ends if max(end.nodes) > EARTH]
        if name in opened or len(set(conducts)) < 2:
            continue
        siemens = np.array(engine.CktElement.YPrim()).view(complex)
        siemens = siemens.reshape(len(ends) * len(ends[0].nodes), -1)
        facts: Row = {
            "kind": LINE,
            "line_id": unquote(script.spellings.get(name, own_name)),
            "placeholders": script.comments.get(name, "").partition("placeholders: ")[2],
        }
        if kind == TRANSFORMER:
            volts, kva = _windings(engine, own_name)
            facts |= {"conductor": engine.Transformers.XfmrCode() or None}
            yield Element(name, ends, siemens, facts | controls.get(own_name, {}), volts, kva)
        else:
            through = -siemens[: len(ends[0].nodes), len(ends[0].nodes) :]
            facts |= _line_facts(engine, own_name, script) if kind == LINE else {}
            yield Element(name, ends, np.kron([[1, -1], [-1, 1]], through), facts)


def _closed_terminals(engine: Any) -> tuple[Terminal, ...]:
    """A conductor that is open at one of two terminals is so at both."""
    ends, is_open = terminals(engine), engine.CktElement.IsOpen
    if not any(is_open(k + 1, 0) for k in range(len(ends))):
        return ends
    nodes = np.array([end.nodes for end in ends])
    cut = np.array([is_open(k + 1, c + 1) for k, c in np.ndindex(nodes.shape)]).reshape(nodes.shape)
    cut |= cut.any(axis=0) if len(ends) == 2 else cut[0]
    nodes = np.where(
        cut | (cut | ~np.isin(nodes, [1, 2, 3])).all(axis=1, keepdims=True), CUT, nodes
    )
    return tuple(
        Terminal(end.bus, tuple(own)) for end, own in zip(ends, nodes.tolist(), strict=True)
    )


def _windings(engine: Any, name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    unit, windings = engine.Transformers, []
    unit.Name(name)
    to_neutral = 3**-0.5 if engine.CktElement.NumPhases() > 1 else 1
    for number in range(1, unit.NumWindings() + 1):
        unit.Wdg(number)
        windings.append((1e3 * unit.kV() * to_neutral, unit.kVA()))
    volts, kva = zip(*windings, strict=True)
    return volts, kva


def _line_facts(engine: Any, name: str, script: Script) -> Row:
    line, facts = engine.Lines, {}
    line.Name(name)
    for source, conductor in (("linecode", line.LineCode()), ("linegeometry", line.Geometry())):
        if conductor:
            facts["conductor"] = script.spellings.get(f"{source}.{conductor}", conductor)
    rating_a = line.NormAmps() if line.NormAmps() > 0 else np.nan
    return facts | {"length_m": line.Length() * METRES[line.Units()], "rating_a": rating_a}


def _set_points(engine: Any) -> dict[str, Row]:
    """By transformer, in volts on its own level. A compensator holds some other place's voltage."""
    return {
        each.Transformer().lower(): {
            "set_point_v": each.ForwardVreg() * each.PTRatio(),
            "band_v": each.ForwardBand() * each.PTRatio(),
        }
        for each in engine.RegControls
        if not (each.ForwardR() or each.ForwardX())
    }


def loop_impedances(
    elements: Iterable[Element], upper: str, lower: str, phases: list[int]
) -> Complexes:
    """(phases, phases): what loads at the lower bus meet, if the upper one is a stiff source.

    They return through a neutral that these elements bring there, and else through the earth.
    """
    place: dict[tuple[str, int], int] = {}
    stamps = []
    for element in elements:
        nodes = [(end.bus, node) for end in element.terminals for node in end.nodes]
        free = [k for k, (bus, node) in enumerate(nodes) if bus != upper and node > EARTH]
        rows = [place.setdefault(nodes[k], len(place)) for k in free]
        stamps.append((np.ix_(rows, rows), element.siemens[np.ix_(free, free)]))
    siemens = np.zeros((len(place), len(place)), complex)
    for where, values in stamps:
        np.add.at(siemens, where, values)
    neutrals = [row for (bus, node), row in place.items() if bus == lower and node > 3]
    ports = np.eye(len(place))[[place[lower, node] for node in phases]]
    ports[:, neutrals] = -1 / max(len(neutrals), 1)
    return np.asarray(ports @ np.linalg.pinv(siemens, FLOATING) @ ports.T, complex)
