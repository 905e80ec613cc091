"""The branches, loads and coordinates of a pandapower net, and that net corrected."""

import json
import warnings
from contextlib import suppress
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gridpipe.network.network import LINE
from gridpipe.records.edits import MOVES, Edit
from gridpipe.records.file import BRANCH_COLUMNS, RecordsFile
from gridpipe.records.formats.elements import model_records, wound_kind
from gridpipe.records.formats.pandapower_file import NetFile

BY_PHASE = [["p_a_mw", "p_b_mw", "p_c_mw"], ["q_a_mvar", "q_b_mvar", "q_c_mvar"]]
ENDS = {"trafo": ["hv_bus", "lv_bus"], "switch": ["bus", "element"]}
# By table, the columns that hold a resistance, and a reactance.
OHMS = {
    "line": (["r_ohm_per_km", "r0_ohm_per_km"], ["x_ohm_per_km", "x0_ohm_per_km"]),
    "impedance": (["rft_pu", "rtf_pu"], ["xft_pu", "xtf_pu"]),
    "trafo": (["vkr_percent", "vkr0_percent"], []),
}


class NetGraph:
    """What is in service and switched in, by pandapower's own graph and impedances.

    Buses are known by their index. Those with no impedance between them are one, which is `joined`.
    branches: BRANCH_COLUMNS, `placeholders`, and the `table` and the `row` that each comes from.
    loads: `name, bus, load_kw, load_kvar, phase, table, row`.
    """

    def __init__(self, file: NetFile) -> None:
        from pandapower.topology import create_nxgraph

        self.net = net = file.net()
        with file.reading(), warnings.catch_warnings(action="ignore"):
            graph = create_nxgraph(net, calc_branch_impedances=True, branch_impedance_unit="pu")
            self.buses = net.bus.loc[list(graph)].sort_index()
            rows = [self._row(*edge) for edge in graph.edges(keys=True, data=True)]
            columns = [*BRANCH_COLUMNS, "placeholders", "table", "row"]
            branches = pd.DataFrame([row for row in rows if row], columns=columns)
            branches = branches.sort_values(["table", "row"], ignore_index=True)
            ideal = (branches["r_ohm"] == 0) & (branches["x_ohm"] == 0) & (branches["kind"] == LINE)
            links = nx.empty_graph(graph)
            links.add_edges_from(branches.loc[ideal, ["from_bus", "to_bus"]].to_numpy())
            self.joined = {b: min(same) for same in nx.connected_components(links) for b in same}
            self.branches = self._on_joined(branches[~ideal], "from_bus", "to_bus")
            self.loads = self._on_joined(_loads(net), "bus")
            slack = pd.concat([net.ext_grid[["bus", "in_service"]], net.gen[net.gen["slack"]]])
            self.sources = set(self._on_joined(slack[slack["in_service"]], "bus")["bus"])
            shunts = self._on_joined(net.shunt[net.shunt["in_service"]], "bus")
            kvar = (-1e3 * shunts["q_mvar"] * shunts["max_step"]).groupby(shunts["bus"]).sum()
            self.branches["capacitor_kvar"] = self.branches["to_bus"].map(kvar[kvar > 0])
        names = self.buses["name"].map(str, na_action="ignore").fillna("")
        self.is_named = names.ne("") & ~names.duplicated(keep=False)
        self.label = names.where(self.is_named, "#" + self.buses.index.astype(str))

    def _on_joined(self, table: pd.DataFrame, *ends: str) -> pd.DataFrame:
        table = table[table[list(ends)].isin(list(self.joined)).all(axis=1)]
        return table.assign(**{end: table[end].map(self.joined) for end in ends})

    def _row(self, one: int, other: int, key: tuple[str, int], per_unit: dict) -> dict | None:
        """Of an edge. A transformer with three windings is a branch to each of the lower ones."""
        (table, index), kv = key, self.buses["vn_kv"]
        own = self.net[table].loc[index]
        start = own.get("hv_bus", own.get("from_bus", own.get("bus")))
        if start not in (one, other):
            return None
        end, parallel = other if start == one else one, own.get("parallel", 1)
        z_ohm = complex(per_unit["r_pu"], per_unit["x_pu"]) * kv[end] ** 2 / self.net.sn_mva
        row = {"kind": LINE, "base_v": 1e3 / np.sqrt(3) * kv[end]}
        z0_ohm, derated = complex(np.nan), own.get("df", 1) * parallel
        if table == "line":
            row |= {"length_m": 1e3 * own["length_km"], "rating_a": 1e3 * own["max_i_ka"] * derated}
            z0_ohm = complex(*own.reindex(["r0_ohm_per_km", "x0_ohm_per_km"]).astype(float))
            z0_ohm *= own["length_km"] / parallel
        elif table.startswith("trafo"):
            mva = own.get("sn_mva") or own["sn_mv_mva" if end == own["mv_bus"] else "sn_lv_mva"]
            row |= {"kind": wound_kind(kv[start], kv[end]), "rating_kva": 1e3 * mva * derated}
            z, r = own.reindex(["vk0_percent", "vkr0_percent"]).astype(float)
            z0_ohm = (
                complex(r, np.sqrt(max(z**2 - r**2, 0))) * abs(z_ohm) / own.get("vk_percent", 1)
            )
        elif table == "switch" and own["z_ohm"] > 0:  # of which pandapower takes R/X as 2
            z_ohm = own["z_ohm"] * (2 + 1j) / np.sqrt(5)
        z0_ohm = z0_ohm if z0_ohm.real > 0 else complex(np.nan, np.nan)
        ohms = {
            "r_ohm": z_ohm.real,
            "x_ohm": z_ohm.imag,
            "r0_ohm": z0_ohm.real,
            "x0_ohm": z0_ohm.imag,
        }
        text = own.reindex(["name", "std_type", "placeholders"]).map(str, na_action="ignore")
        row |= dict(zip(["line_id", "conductor", "placeholders"], text, strict=True))
        return row | ohms | {"from_bus": start, "to_bus": end, "table": table, "row": index}

    def coordinates(self) -> pd.DataFrame:
        """pandapower 3 has a GeoJSON point for each bus, and earlier versions have a table."""
        points = {}
        for bus, geo in self.buses["geo"].items():
            with suppress(ValueError, KeyError, TypeError):  # none, or a busbar's line
                x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])
                points[bus] = (x, y)
        table = pd.DataFrame.from_dict(points, "index", float, ["x", "y"])
        table = table if points else self.net.get("bus_geodata", table)
        return table.reindex(self.buses.index)[["x", "y"]].astype(float)


def _loads(net: Any) -> pd.DataFrame:
    own = net.asymmetric_load
    p_mw, q_mvar = (own[columns] for columns in BY_PHASE)
    drawn = (p_mw != 0).to_numpy() & (own[["type"]] != "delta").to_numpy()
    only = ["ABC"[phases.argmax()] if phases.sum() == 1 else "" for phases in drawn]
    # gridpipe's own exports give the meters' names for the phases, which may turn the other way.
    named = own.get("meter_phases", pd.Series(None, own.index, object))
    own = own.assign(
        p_mw=p_mw.sum(axis=1, skipna=False),
        q_mvar=q_mvar.sum(axis=1, skipna=False),
        phase=np.where(named.isin(["A", "B", "C"]), named, only),
    )
    rows = {
        f"{label}_{index}": load | {"table": name, "row": index}
        for label, name, table in (
            ("load", "load", net.load.assign(phase="")),
            ("asymmetric", "asymmetric_load", own),
        )
        for index, load in table[table["in_service"]].to_dict("index").items()
    }
    columns = ["name", "bus", "phase", "table", "row", "scaling", "p_mw", "q_mvar"]
    loads = pd.DataFrame.from_dict(rows, "index", object).reindex(columns=columns)
    kw, kvar = (1e3 * (loads["scaling"] * loads[name]).astype(float) for name in ("p_mw", "q_mvar"))
    names = loads["name"].map(str).where(loads["name"].notna(), "#" + loads.index.astype(str))
    return loads.assign(load_kw=kw, load_kvar=kvar, meter_id=names)


def read_pandapower_records(file: NetFile) -> RecordsFile:
    grid = NetGraph(file)
    label, branches = grid.label, grid.branches
    merged = {bus: into for bus, into in grid.joined.items() if bus != into and grid.is_named[bus]}
    return model_records(
        file.path,
        branches.assign(**{end: branches[end].map(label) for end in ("from_bus", "to_bus")}),
        grid.loads.assign(bus=grid.loads["bus"].map(label)),
        label[list(grid.sources)],
        grid.coordinates().set_axis(pd.Index(label)),
        {label[bus]: label[into] for bus, into in merged.items()},
    )


def corrected_net(file: NetFile, edits: list[Edit]) -> tuple[str, set[int]]:
    """The file's text with the edits made, and their numbers, which it has under `correction`."""
    grid, tables, made = NetGraph(file), dict[str, pd.DataFrame](), set()
    bus_named = {name: int(bus) for bus, name in grid.label.items()}
    for edit in sorted(edits, key=lambda edit: edit.kind not in MOVES):
        if edit.meter_id:
            rows = grid.loads[grid.loads["meter_id"] == edit.meter_id]
        else:
            ends = [bus_named[edit.from_bus], bus_named[edit.to_bus]]
            rows = grid.branches[grid.branches[["from_bus", "to_bus"]].isin(ends).all(axis=1)]
        for name, row in zip(rows["table"], rows["row"], strict=True):
            table = tables[name] if name in tables else file.table(name)
            if cells := _cells(edit, name, table.loc[row], grid, bus_named):
                earlier = table.loc[row].get("correction")
                cells["correction"] = f"{earlier};" * isinstance(earlier, str) + str(edit.number)
                tables[name] = table = table.assign(correction=table.get("correction"))
                table.loc[row, list(cells)] = list(cells.values())
                made.add(edit.number)
    for name, table in tables.items():
        file.replace(name, table)
        file.contents[name].get("dtype", {})["correction"] = "object"
    return file.text(), made


def _cells(
    edit: Edit, table: str, row: pd.Series, grid: NetGraph, bus_named: dict[str, int]
) -> dict:
    """The new values of one row."""
    if edit.kind == "wrong_place":
        return {"bus": bus_named[edit.learned]}
    if edit.kind == "wrong_feed" and table != "trafo3w":
        old, ends = bus_named[edit.from_bus], ENDS.get(table, ["from_bus", "to_bus"])
        return {end: bus_named[edit.learned] for end in ends if grid.joined[row[end]] == old}
    if (
        edit.kind == "wrong_phase"
        and table == "asymmetric_load"
        and edit.learned in ("A", "B", "C")
    ):
        drawn = np.flatnonzero(row[BY_PHASE[0]].to_numpy(float))
        if len(drawn) == 1 and (turn := "ABC".index(edit.learned) - drawn[0]):
            return {
                new: row[names[(k - turn) % 3]] for names in BY_PHASE for k, new in enumerate(names)
            }
    if edit.r_factor == 1 or table not in OHMS:
        return {}
    factors = zip(OHMS[table], (edit.r_factor, edit.x_factor), strict=True)
    cells = {c: row[c] * factor for columns, factor in factors for c in columns if row.get(c)}
    for zero in ("", "0") if table == "trafo" else ():  # its reactance stays
        if r := cells.get(f"vkr{zero}_percent"):
            squares = row[f"vk{zero}_percent"] ** 2 - row[f"vkr{zero}_percent"] ** 2 + r**2
            cells[f"vk{zero}_percent"] = squares**0.5
    return cells
