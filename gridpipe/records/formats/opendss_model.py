"""An OpenDSS model as a graph of places.

A place is those phases of a bus that some element joins. So single-phase transformers that only
share the name of their secondary bus stay apart. Such a place is named `bus.node`.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import networkx as nx
import numpy as np

from gridpipe.network.network import TRANSFORMER
from gridpipe.records.formats.elements import wound_kind
from gridpipe.records.formats.opendss_elements import Element, Terminal, series_elements, terminals
from gridpipe.records.formats.opendss_script import ROTATION_NOTE, refusing, run_script

WHOLE_MATRIX = 2  # OpenDSS's number for it
# A bus, and its phases there.
Place = Terminal
# Elements in series, mostly one. A branch has several units if they are a bank, or in parallel.
Unit = tuple[Element, ...]


@dataclass(frozen=True)
class Level:
    """base_v: as a single-phase meter reads it. split: it is between two legs.

    phases: the primary's behind a single-phase transformer, whose own nodes name none.
    """

    base_v: float = np.nan
    split: bool = False
    phases: tuple[int, ...] = ()


class ScriptModel:
    """graph: of places, whose edges have their `units`.

    loads: by name in lower case. above, levels: for each place that has a supply.
    announce: is told each place in the script before the engine gets it.
    """

    def __init__(self, path: Path, announce: Callable[[str], None]) -> None:
        from opendssdirect import dss

        self.engine = engine = dss.NewContext()
        self.script = run_script(path, engine, announce)
        self.rotation = "ACB" if ROTATION_NOTE in self.script.comments[""] else "ABC"
        announce(f"the whole of {path}")
        with refusing(str(path)):
            engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
            self.elements = list(series_elements(engine, self.script))
            self.loads = {each.Name().lower(): terminals(engine)[0] for each in engine.Loads}
            sources = {
                terminals(engine)[0]: 1e3 * each.BasekV() / (3**0.5 if each.Phases() > 1 else 1)
                for each in engine.Vsources
            }
        self._join([*self.loads.values(), *sources])
        self.sources = {self.place(end): Level(base_v) for end, base_v in sources.items()}
        self.graph = self._without_jumpers(self._graph())
        self.levels: dict[Place, Level] = {}
        self.above: dict[Place, Place] = {}
        for source in (source for source in self.sources if source not in self.levels):
            self.levels[source] = self.sources[source]
            for upper, lower in nx.bfs_edges(self.graph, source):
                self.above[lower], self.levels[lower] = upper, self._level(upper, lower)

    def _join(self, others: list[Terminal]) -> None:
        joined = nx.utils.UnionFind()
        for ends in [*(element.terminals for element in self.elements), *zip(others)]:
            for bus in {end.bus for end in ends}:
                joined.union(
                    *((bus, node) for end in ends if end.bus == bus for node in end.phases)
                )
        places = sorted(
            Place(min(nodes)[0], tuple(sorted(node for _, node in nodes)))
            for nodes in joined.to_sets()
        )
        self._place_of = {(place.bus, node): place for place in places for node in place.nodes}
        self._first = {place.bus: place for place in reversed(places)}
        self._places_on = Counter(place.bus for place in places)

    def place(self, end: Terminal) -> Place:
        """A neutral by itself belongs to its bus's first."""
        first = self._first.get(end.bus, Place(end.bus, ()))
        return self._place_of.get((end.bus, end.phases[0]), first) if end.phases else first

    def name(self, place: Place) -> str:
        bus = unquote(self.script.spellings.get(place.bus, place.bus))
        return bus if self._places_on[place.bus] < 2 else f"{bus}.{place.nodes[0]}"

    def units(self, upper: Place, lower: Place) -> list[Unit]:
        return self.graph.edges[upper, lower]["units"]

    def _graph(self) -> nx.Graph:
        graph = nx.empty_graph([*self.sources, *map(self.place, self.loads.values())])
        for element in self.elements:
            first, *others = dict.fromkeys(
                self.place(end) for end in element.terminals if max(end.nodes) > 0
            )
            for other in others:
                graph.add_edge(first, other)
                graph.edges[first, other].setdefault("units", []).append((element,))
        return graph

    def _without_jumpers(self, graph: nx.Graph) -> nx.Graph:
        """Where the phases part and meet again, as in a regulator, each one's path is a unit."""
        in_loop = graph.copy()
        in_loop.remove_edges_from(list(nx.bridges(graph)))
        used = {*self.sources, *map(self.place, self.loads.values())}
        for place in (place for place in in_loop if in_loop.degree[place] and place not in used):
            if len(place.nodes) < 3 and graph.degree[place] == 2:
                (one, first), (other, second) = graph[place].items()
                if len(first["units"]) == len(second["units"]) == 1:
                    graph.remove_node(place)
                    graph.add_edge(one, other)
                    unit = first["units"][0] + second["units"][0]
                    graph.edges[one, other].setdefault("units", []).append(unit)
        return graph

    def by_phases(self, upper: Place, lower: Place) -> dict[tuple[int, ...], list[Unit]]:
        """The branch's units, by their phases at its start. A neutral's is left out."""
        groups = defaultdict(list)
        for unit in self.units(upper, lower):
            groups[phases_at(unit, upper)].append(unit)
        return {phases: units for phases, units in groups.items() if phases}

    def _level(self, upper: Place, lower: Place) -> Level:
        groups, above = self.by_phases(upper, lower), self.levels[upper]
        for phases, (unit, *_) in groups.items():
            if nameplate(unit, upper, lower)["kind"] == TRANSFORMER:
                element, legs = main_element(unit), len(phases_at(unit, lower))
                volts = [element.volts[k] for k in windings(element, upper, lower)[1]]
                if len(element.terminals[0].nodes) > 2:  # it has several phases
                    return Level(volts[0])
                if len(groups) > 1:
                    return Level(sum(volts) / 3**0.5 if legs == 2 else volts[0])
                return Level(
                    sum(volts) if legs == 2 else volts[0], legs == 2, above.phases or phases
                )
        return above


def phases_at(unit: Unit, place: Place) -> tuple[int, ...]:
    ends = (end for element in unit for end in element.terminals if end.bus == place.bus)
    return tuple(sorted({node for end in ends for node in end.phases}))


def main_element(unit: Unit) -> Element:
    """The transformer among its jumpers, or else the first."""
    return max(unit, key=lambda element: bool(element.volts))


def windings(element: Element, upper: Place, lower: Place) -> tuple[int, list[int]]:
    """The one that is fed, and those that feed the lower place."""
    buses = [end.bus for end in element.terminals]
    fed = buses.index(upper.bus) if upper.bus in buses else int(buses[0] == lower.bus)
    return fed, [k for k, bus in enumerate(buses) if bus == lower.bus] or [1 - min(fed, 1)]


def nameplate(unit: Unit, upper: Place, lower: Place) -> dict:
    element = main_element(unit)
    facts = dict.fromkeys(["length_m", "rating_a", "rating_kva"], np.nan) | element.facts
    if element.volts:
        fed, own = windings(element, upper, lower)
        facts["kind"] = wound_kind(element.volts[fed], element.volts[own[0]])
        facts["rating_kva"] = min(element.kva[fed], sum(element.kva[k] for k in own))
    return facts
