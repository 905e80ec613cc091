"""A file of records as it is read, for `inspect`: a clean table, and a few lines about it."""

import networkx as nx
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.network.network import LINE
from gridpipe.records.file import BRANCH_COLUMNS, RecordsFile
from gridpipe.records.parallel import Row
from gridpipe.records.wiring import Wiring
from gridpipe.text import count, some

COLUMNS = ["feeder_id", *(name for name in BRANCH_COLUMNS if name != "crs"), "meter_id", "phase"]


def list_records(
    file: RecordsFile, register: pd.DataFrame | None
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each bus, with the branch that feeds it and the meters at it. It serves as records.

    register: its meters may have buses named after them, and its heads mark where feeders start.
    """
    register = pd.DataFrame(columns=["meter_id", "is_head"]) if register is None else register
    heads = register["meter_id"][register["is_head"].isin([True])]
    rows, placed, parallel = [], set[str](), 0
    for feeder_id in file.feeder_rows:
        part = file.part(feeder_id) or file
        places = part.places(feeder_id, set(register["meter_id"]))
        ends = set(places["bus"]) or set(part.meters["bus"]) or set(part.wiring.graph)
        tree = _radial(part.wiring, ends, set(places["bus"][places.index.isin(heads)]))
        others = set(part.meters["meter_id"]) - set(places["on_record_as"])
        places = part.places(feeder_id, {*places.index, *others}).sort_index()
        meters = {
            bus: {
                "meter_id": ";".join(at_bus.index),
                "phase": at_bus["phase"].iloc[0] if at_bus["phase"].nunique() == 1 else "",
            }
            for bus, at_bus in places.groupby("bus")
        }
        rows += [row | meters.get(row["to_bus"], {}) | {"feeder_id": feeder_id} for row in tree]
        buses = {row[end] for row in tree for end in ("from_bus", "to_bus")}
        placed |= set(places.index[places["bus"].isin(buses)])
        parallel += sum(len(part.wiring.rows(r["from_bus"], r["to_bus"])) - 1 for r in tree)
    table = pd.DataFrame(rows).reindex(columns=COLUMNS)

    kinds = table["kind"].fillna(LINE).value_counts()
    given = {"an impedance": ["r_ohm"], "a rating": ["rating_a", "rating_kva"]}
    known = [f"{table[c].notna().any(axis=1).sum():,} have {what}" for what, c in given.items()]
    lines = [
        f"{file.name}: {some(count(number, str(kind)) for kind, number in kinds.items())}, "
        f"with {count(len(placed), 'meter')}. {some(known)}."
    ]
    if parallel:
        lines.append(f"Merged with the branches that they run beside: {parallel:,}.")
    if left_out := len(file.branches) - len(table) - parallel:
        lines.append(f"Left out, since no meter is fed through them: {left_out:,}.")
    if unplaced := sorted(set(register["meter_id"]) - set(heads) - placed):
        lines.append(f"Meters that it does not connect: {some(unplaced)}.")
    return table, [*lines, *file.notes]


def _radial(wiring: Wiring, ends: set[str], heads: set[str]) -> list[Row]:
    """The trees that feed the ends. Of an area whose primary is meshed, each transformer's."""

    def trees(graph: nx.Graph, sources: set[str]) -> list[Row]:
        parts = [part for part in nx.connected_components(graph) if part & ends]
        rows = []
        for part in [part for part in parts if part & (sources | heads)] or parts:
            roots = sources & part
            roots = roots if len(roots) == 1 else (heads & part) or roots
            wiring.paths(graph, roots, ends & part)
            rows += wiring.supply(min(roots), part - roots)
            rows += [wiring.branch(*edge) for edge in nx.bfs_edges(graph, min(roots))]
        return rows

    try:
        return trees(wiring.graph, wiring.sources)
    except InputError:
        return trees(wiring.lines, wiring.sources | wiring.transformers.keys())
