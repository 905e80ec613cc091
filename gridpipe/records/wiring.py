"""From the branches on record, which may hold a whole area, to one feeder's tree and its supply."""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.network.network import TRANSFORMER
from gridpipe.records.parallel import Row, in_parallel
from gridpipe.records.tree import Records, bus_table
from gridpipe.text import some

# With this share of its meters behind one transformer, that one's network is the feeder.
ONE_NETWORK_SHARE = 0.9
# Buses on the paths to a feeder's meters. A comparison takes a byte for each bus and meter.
MAX_BUSES = 20_000


class Wiring:
    """The graph of a `RecordsFile`'s branches, whose edges have the `rows` between their buses.

    lines: the graph without its transformers, so that each of its parts is on one voltage level.
    transformers: by secondary bus, the rows of the transformers that feed it.
    """

    def __init__(
        self,
        name: str,
        branches: pd.DataFrame,
        sources: Collection[str],
        load_buses: Collection[str],
    ) -> None:
        self.name, self.graph, self.lines = name, nx.Graph(), nx.Graph()
        self.sources = set(sources) or set(branches["from_bus"]) - set(branches["to_bus"])
        self.has_every_load = len(sources) > 0 and len(load_buses) > 0
        self.transformers: dict[str, list[Row]] = {}
        self.coordinates: dict[str, Row] = {}
        rows: list[Any] = branches.to_dict("records")
        self._capacitors = [
            (r["to_bus"], r["capacitor_kvar"]) for r in rows if r["capacitor_kvar"] > 0
        ]
        for row in rows:
            ends = row["from_bus"], row["to_bus"]
            self.graph.add_edge(*ends)
            self.graph.edges[ends].setdefault("rows", []).append(row)
            if row["kind"] == TRANSFORMER:
                self.transformers.setdefault(row["to_bus"], []).append(row)
            else:
                self.lines.add_edge(*ends)
        self.graph.add_nodes_from(load_buses)
        self.lines.add_nodes_from(self.graph)
        for end in ("to", "from"):
            for row in (row for row in rows if not np.isnan(row[f"{end}_x"] + row[f"{end}_y"])):
                place = {"x": row[f"{end}_x"], "y": row[f"{end}_y"]}
                self.coordinates.setdefault(row[f"{end}_bus"], place)

    def bus(self, name: str) -> Row:
        return {"to_bus": name} | self.coordinates.get(name, {})

    def rows(self, one: str, other: str) -> list[Row]:
        return self.graph.edges[one, other]["rows"]

    def branch(self, upper: str, lower: str) -> Row:
        """All that runs between two buses, as one row of `Records.buses`."""
        return in_parallel(self.rows(upper, lower)) | {"from_bus": upper} | self.bus(lower)

    def paths(self, graph: nx.Graph, roots: Collection[str], ends: Iterable[str]) -> dict[str, str]:
        """The buses from the one root down to the ends, each with the bus that feeds it.

        A loop matters only if it gives one of the ends a second path.
        """
        if len(roots) != 1:
            raise InputError(
                f"{self.name}: the feeder needs one source, and has {some(sorted(roots)) or 'none'}"
                ". Make from_bus the upstream end of each branch, or give the head meter's bus."
            )
        (root,) = roots
        above, needed = dict(nx.bfs_predecessors(graph, root)), {root}
        for bus in ends:
            while bus not in needed:
                needed.add(bus)
                bus = above[bus]
        if len(needed) > MAX_BUSES:
            raise InputError(
                f"{self.name}: the feeder has over {MAX_BUSES:,} buses. Join short segments."
            )
        joins = {root: root}  # the bus at which each one's path meets the needed ones
        for bus, upper in above.items():
            joins[bus] = bus if bus in needed else joins[upper]
        closing = [
            f"{one}–{other}"  # noqa: RUF001
            for one, other in graph.edges(joins)
            if joins[one] != joins[other] and one != above.get(other) and other != above.get(one)
        ]
        if closing:
            raise InputError(
                f"{self.name}: the records are meshed, with loops through {some(closing)}. Leave "
                "out the branches that are open, or mark them as not in_service."
            )
        return {bus: upper for bus, upper in above.items() if bus in needed}

    def supply(self, root: str, own: Collection[str]) -> list[Row]:
        """The branches from the nearest transformer, or else source, down to the root.

        own: the buses below the root.
        """
        outside = nx.subgraph_view(self.lines, filter_node=lambda bus: bus not in own)
        paths = nx.single_source_shortest_path(outside, root)
        tops = [bus for feeds in (self.transformers, self.sources) for bus in paths if bus in feeds]
        path = paths[tops[0]][::-1] if tops else [root]
        lines = [self.branch(*ends) for ends in pairwise(path)]
        below = {*path, *own}
        units = [row for row in self.transformers.get(path[0], ()) if row["from_bus"] not in below]
        return [in_parallel(units) | self.bus(path[0]), *lines] if units else lines

    def capacitors(self, root: str, own: Collection[str]) -> dict[str, float]:
        """By bus below the root, the kvar there, and on the stubs that leave it."""
        kvar = Counter[str]()
        for bus, size in self._capacitors:
            around = chain([bus], (other for _, other in nx.bfs_edges(self.lines, bus)))
            if (nearest := next((b for b in around if b == root or b in own), root)) != root:
                kvar[nearest] += size
        return dict(kvar)

    def feeds_others(self, bus: str, own: Collection[str], other_loads: Collection[str]) -> bool:
        """Whether another load is at the bus, or on a branch from it that is not the feeder's.

        A tool's model has every load. A table may list one feeder's alone, so any branch counts.
        """
        primaries = {row["from_bus"] for row in self.transformers.get(bus, ())}
        aside = nx.subgraph_view(
            self.graph, filter_node=lambda b: b == bus or not (b in own or b in primaries)
        )
        return bus in other_loads or any(
            beyond in other_loads or not self.has_every_load
            for _, beyond in nx.bfs_edges(aside, bus)
        )


def feeder_tree(
    wiring: Wiring,
    places: pd.Series,
    head_meter: str,
    area: Wiring,
    other_loads: Collection[str],
    one_network_share: float = ONE_NETWORK_SHARE,
) -> Records:
    """The part of the wiring that has most of the meters, with its supply. Others are left out.

    places: the meters' buses. The head meter's, if it is among them, is the feeder's root.
    area: the wiring with that of other feeders, which may hold the supply.
    other_loads: the buses of loads that are not the feeder's.
    """
    root, above, meters = _own_paths(wiring, places, head_meter, one_network_share)
    supply = area.supply(root, above) if root in area.graph else []
    top = area.bus(supply[0]["from_bus"]) if supply else wiring.bus(root)
    own = [wiring.branch(upper, bus) for bus, upper in above.items()]
    buses = bus_table(pd.DataFrame([top, *supply, *own]))
    buses["capacitor_kvar"] = buses["to_bus"].map(wiring.capacitors(root, above))
    customers = meters.drop(head_meter, errors="ignore").sort_index()
    table = pd.DataFrame({"meter_id": customers.index, "bus": customers.array}, dtype=object)

    trunk = Records(buses, table).trunk + 1
    if head_meter in meters.index:
        trunk = above_root = trunk[: len(supply)]
    else:  # a head meter is on the secondary of the last transformer that feeds every meter
        last = np.flatnonzero(buses["kind"][trunk] == TRANSFORMER).max(initial=-1)
        above_root = trunk[: last + 1]
    ours, upward = set(buses["to_bus"]), trunk[::-1]
    feeds_others = [
        bus in area.graph and area.feeds_others(bus, ours, other_loads)
        for bus in buses["to_bus"][upward]
    ]
    buses.loc[upward, "shared"] = np.cumsum(feeds_others) > 0
    buses.loc[above_root, "is_supply"] = True
    return Records(buses, table).from_last_transformer()


def _own_paths(
    wiring: Wiring, places: pd.Series, head_meter: str, one_network_share: float
) -> tuple[str, dict[str, str], pd.Series]:
    """The root, `Wiring.paths` from it, and the places on those.

    One transformer's network is tried first, since the primary of a whole area may be meshed.
    """

    def within(graph: nx.Graph, sources: set[str]) -> tuple[str, dict[str, str], pd.Series]:
        part = _part_with_most(graph, places)
        meters = places[places.isin(part)]
        roots = {meters[head_meter]} if head_meter in meters.index else sources & part
        above = wiring.paths(graph, roots, meters)
        return min(roots), above, meters

    with suppress(InputError):
        root, above, meters = within(wiring.lines, wiring.sources | wiring.transformers.keys())
        lacks_head = head_meter in places.index.difference(meters.index)
        if not lacks_head and len(meters) >= one_network_share * len(places):
            return root, above, meters
    return within(wiring.graph, wiring.sources)


def _part_with_most(graph: nx.Graph, places: pd.Series) -> frozenset[str]:
    part_of: dict[str, frozenset[str]] = {}
    for bus in places:
        if bus not in part_of:
            part = frozenset(nx.node_connected_component(graph, bus))
            part_of |= dict.fromkeys(part, part)
    return Counter(map(part_of.__getitem__, places)).most_common(1)[0][0]
