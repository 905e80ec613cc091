"""The feeder in a pandapower JSON file."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.network.network import LINE
from gridpipe.records.formats.pandapower import NetGraph
from gridpipe.records.formats.pandapower_file import NetFile
from gridpipe.simulation.networks import NetworkTables, transposed_network

MAX_BUSES = 10_000  # the paths from the root take buses squared in memory


class _UnusableError(Exception):
    pass


def read_pandapower(path: Path) -> NetworkTables:
    """What the file's one external grid supplies, below its transformer if it has one."""
    try:
        return _network(NetGraph(NetFile(path)))
    except _UnusableError as error:
        raise InputError(f"{path}: {error}") from None


def _network(grid: NetGraph) -> NetworkTables:
    loads, upstream = grid.loads, _feeder_buses(grid)
    buses = grid.buses.loc[list(upstream)]
    if len(buses) > MAX_BUSES:
        raise _UnusableError(f"the feeder has over {MAX_BUSES:,} buses. Save a part of it.")
    kv = buses["vn_kv"]
    if not (kv > 0).all() or not np.allclose(kv, kv.iloc[0], rtol=0.1):
        raise _UnusableError("the feeder's buses do not share one positive vn_kv. Correct them.")
    names = _unique_names(buses["name"], buses.index.astype(str))

    lines = grid.branches[grid.branches["kind"] == LINE].set_index("row")
    lines = lines[lines["from_bus"].isin(upstream) & (lines["from_bus"] != lines["to_bus"])]
    forward = lines["to_bus"].map(upstream) == lines["from_bus"]
    backward = lines["from_bus"].map(upstream) == lines["to_bus"]
    lower = lines["to_bus"].where(forward, lines["from_bus"])[forward | backward]
    _refuse_lines(
        lower.duplicated().reindex(lines.index, fill_value=True),
        "the network is meshed, and only radial ones can be simulated. "
        "Open a switch on these lines, or take them out of service",
    )
    impedances = lines[["r_ohm", "x_ohm"]]
    _refuse_lines(
        ~(np.isfinite(impedances) & (impedances >= 0)).all(axis=1),
        "a length or an impedance is missing or negative. Correct these lines",
    )
    loads = loads[loads["bus"].isin(upstream)]
    if lines.empty or not (loads["load_kw"] > 0).any():
        raise _UnusableError("the external grid supplies no line, or no load. Add or connect them.")
    if not np.isfinite(loads[["load_kw", "load_kvar"]]).all(axis=None):
        raise _UnusableError("some loads have no p_mw or q_mvar. Give every load both.")

    branches = lines.assign(
        from_bus=lower.map(upstream).map(names),
        to_bus=lower.map(names),
        kv=kv.iloc[0],
    )
    meter_ids = _unique_names(loads["name"], loads.index)
    return transposed_network(
        branches, loads.assign(meter_id=meter_ids, bus=loads["bus"].map(names))
    )


def _feeder_buses(grid: NetGraph) -> dict[int, int]:
    """The feeder's buses from the root down, each with the one above it."""
    sources, loads = set(grid.sources), grid.loads
    if len(sources) != 1:
        raise _UnusableError(
            f"external grids supply {len(sources)} buses, and a feeder has one source. "
            "Have exactly one ext_grid in service."
        )
    lines, is_line = nx.empty_graph(grid.buses.index), grid.branches["kind"] == LINE
    lines.add_edges_from(grid.branches.loc[is_line, ["from_bus", "to_bus"]].to_numpy())
    trafos = grid.branches[~is_line]
    root = sources.pop()
    for _ in range(len(trafos) + 1):
        buses = {root: root} | dict(nx.bfs_predecessors(lines, root))
        below = set(trafos["to_bus"][trafos["from_bus"].isin(buses)])
        if not below:
            return buses
        if len(below) > 1 or loads["bus"].isin(buses).any():
            break
        root = below.pop()
    raise _UnusableError(
        "the loads lie on several voltage levels or behind several transformers, and a feeder has "
        "one. Put the ext_grid on the feeder's first bus, and take the rest out of service."
    )


def _unique_names(names: pd.Series, fallback: pd.Index) -> pd.Series:
    """The names as text, unless some are missing or alike."""
    text = names.map(str)
    usable = names.notna().all() and text.is_unique and (text.str.strip() != "").all()
    return text if usable else pd.Series(fallback, names.index)


def _refuse_lines(faulty: pd.Series, message: str) -> None:
    if indices := list(faulty.index[faulty]):
        more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
        raise _UnusableError(f"{message}: {', '.join(map(str, indices[:10]))}{more}.")
