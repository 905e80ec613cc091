"""The feeder in a pandapower JSON file.

pandapower's own loader imports the modules and makes the objects that a file names, whatever its
options. Here the file is read as plain data, and only the tables that a feeder needs.
"""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.simulation.networks import Network, complete_network

MAX_FILE_BYTES = 200_000_000
MAX_BUSES = 10_000  # the paths from the root take buses squared in memory
PHASE_POWERS = ["p_a_mw", "p_b_mw", "p_c_mw"]
PHASE_REACTIVE_POWERS = ["q_a_mvar", "q_b_mvar", "q_c_mvar"]
# The columns read from each table. A table or a column that the file lacks is empty.
COLUMNS = {
    "bus": ["name", "vn_kv"],
    "ext_grid": ["bus"],
    "switch": ["bus", "element", "et", "closed"],
    "line": [
        "from_bus", "to_bus", "std_type", "length_km", "parallel",
        "r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km",
    ],
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "mv_bus", "lv_bus"],
    "impedance": ["from_bus", "to_bus"],
    "load": ["name", "bus", "scaling", "p_mw", "q_mvar"],
    "asymmetric_load": ["name", "bus", "scaling", *PHASE_POWERS, *PHASE_REACTIVE_POWERS],
}  # fmt: skip
Tables = dict[str, pd.DataFrame]


class _UnusableError(Exception):
    pass


def read_pandapower(path: Path) -> Network:
    """What the file's one external grid supplies, below its transformer if it has one."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES // 10**6} MB. Save one feeder alone.")
    try:
        return _network(_in_service(_read_tables(path)))
    except _UnusableError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path} is not a pandapower JSON file, or is damaged. "
            "Save the network with pandapower.to_json."
        ) from None


def _read_tables(path: Path) -> Tables:
    net = json.loads(path.read_bytes())["_object"]
    net = json.loads(net) if isinstance(net, str) else net
    tables = {}
    for name, columns in COLUMNS.items():
        parts = json.loads(net[name]["_object"]) if name == "bus" or name in net else {}
        table = pd.DataFrame(parts.get("data"), parts.get("index"), parts.get("columns"), object)
        tables[name] = table.reindex(columns=[*columns, "in_service"])
    return tables


def _in_service(tables: Tables) -> Tables:
    """The parts that are in service and switched in, with buses joined where nothing parts them."""
    tables = {name: table[table["in_service"].ne(False)] for name, table in tables.items()}
    switches = tables["switch"]
    closed = switches["closed"].ne(False)
    for name, kind in (("line", "l"), ("trafo", "t"), ("trafo3w", "t3")):
        opened = switches["element"][~closed & (switches["et"] == kind)]
        tables[name] = tables[name].drop(opened, errors="ignore")
    couplers = switches[closed & (switches["et"] == "b")]
    tables["switch"] = pd.DataFrame({"from_bus": couplers["bus"], "to_bus": couplers["element"]})
    for name, table in tables.items():
        tables[name] = table[table.filter(like="bus").isin(tables["bus"].index).all(axis=1)]

    lines = tables["line"]
    km = lines["length_km"].astype(float) / lines["parallel"].astype(float).fillna(1)
    lines = lines.assign(
        **{f"{z}_ohm": lines[f"{z}_ohm_per_km"].astype(float) * km for z in ("r", "x", "r0", "x0")}
    )
    ideal = (lines["r_ohm"] == 0) & (lines["x_ohm"] == 0)
    tables["line"] = lines[~ideal]
    links = _neighbours(tables.pop("switch"), lines[ideal])
    joined: dict[int, int] = {}
    for bus in tables["bus"].index:
        if bus not in joined:
            joined |= dict.fromkeys(_reach(bus, links), bus)
    return {
        name: table.assign(**{end: table[end].map(joined) for end in table.filter(like="bus")})
        for name, table in tables.items()
    }


def _neighbours(*tables: pd.DataFrame) -> dict[int, list[int]]:
    neighbours = defaultdict(list)
    for table in tables:
        for one, other in zip(table["from_bus"], table["to_bus"], strict=True):
            neighbours[one].append(other)
            neighbours[other].append(one)
    return neighbours


def _reach(start: int, neighbours: dict[int, list[int]]) -> dict[int, int]:
    """The buses connected to `start`, each with the one from which it was reached."""
    source, queue = {start: start}, [start]
    for bus in queue:
        for other in neighbours[bus]:
            if other not in source:
                source[other] = bus
                queue.append(other)
    return source


def _network(tables: Tables) -> Network:
    loads = _loads(tables)
    upstream = _feeder_buses(tables, loads)
    buses = tables["bus"].loc[list(upstream)]
    if len(buses) > MAX_BUSES:
        raise _UnusableError(f"the feeder has over {MAX_BUSES:,} buses. Save a part of it.")
    kv = buses["vn_kv"].astype(float)
    if not (kv > 0).all() or not np.allclose(kv, kv.iloc[0], rtol=0.1):
        raise _UnusableError("the feeder's buses do not share one positive vn_kv. Correct them.")
    names = _unique_names(buses["name"], buses.index.astype(str))

    lines = tables["line"]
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

    no_zero_sequence = ~(lines["r0_ohm"] + lines["x0_ohm"] > 0)
    branches = lines.assign(
        from_bus=lower.map(upstream).map(names),
        to_bus=lower.map(names),
        kv=kv.iloc[0],
        r0_ohm=lines["r0_ohm"].mask(no_zero_sequence),
        x0_ohm=lines["x0_ohm"].mask(no_zero_sequence),
        conductor=lines["std_type"].map(str, na_action="ignore"),
        length_m=1e3 * lines["length_km"].astype(float),
    )
    meter_ids = _unique_names(loads["name"], loads.index)
    return complete_network(branches, loads.assign(meter_id=meter_ids, bus=loads["bus"].map(names)))


def _feeder_buses(tables: Tables, loads: pd.DataFrame) -> dict[int, int]:
    """The feeder's buses from the root down, each with the one above it."""
    sources = set(tables["ext_grid"]["bus"])
    if len(sources) != 1:
        raise _UnusableError(
            f"external grids supply {len(sources)} buses, and a feeder has one source. "
            "Have exactly one ext_grid in service."
        )
    neighbours, trafos = _neighbours(tables["line"]), tables["trafo"]
    buses = _reach(sources.pop(), neighbours)
    for _ in range(len(trafos) + 1):
        for name in ("trafo3w", "impedance"):
            if tables[name].filter(like="bus").isin(list(buses)).any(axis=None):
                raise _UnusableError(
                    f"a {name} element cannot be simulated. Take it out of service, or put the "
                    "ext_grid below it."
                )
        below = set(trafos["lv_bus"][trafos["hv_bus"].isin(buses)])
        if not below:
            return buses
        if len(below) > 1 or loads["bus"].isin(buses).any():
            break
        buses = _reach(below.pop(), neighbours)
    raise _UnusableError(
        "the loads lie on several voltage levels or behind several transformers, and a feeder has "
        "one. Put the ext_grid on the feeder's first bus, and take the rest out of service."
    )


def _loads(tables: Tables) -> pd.DataFrame:
    """Both kinds of load, as `name, bus, load_kw, load_kvar, phase`, under labels of their own."""
    asymmetric = tables["asymmetric_load"]
    powers = asymmetric[PHASE_POWERS].astype(float)
    drawn = (powers != 0).to_numpy()
    asymmetric = asymmetric.assign(
        p_mw=powers.sum(axis=1, skipna=False),
        q_mvar=asymmetric[PHASE_REACTIVE_POWERS].astype(float).sum(axis=1, skipna=False),
        phase=["ABC"[phases.argmax()] if phases.sum() == 1 else "" for phases in drawn],
    )
    rows = {
        f"{kind}_{index}": load
        for kind, table in (("load", tables["load"].assign(phase="")), ("asymmetric", asymmetric))
        for index, load in table.to_dict("index").items()
    }
    loads = pd.DataFrame.from_dict(rows, "index", object).reindex(columns=asymmetric.columns)
    kilo = 1e3 * loads["scaling"].astype(float).fillna(1)
    return loads.assign(
        load_kw=kilo * loads["p_mw"].astype(float), load_kvar=kilo * loads["q_mvar"].astype(float)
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
