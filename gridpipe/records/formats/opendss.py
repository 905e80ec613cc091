"""The branches, loads and coordinates of an OpenDSS model."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.network.network import TRANSFORMER
from gridpipe.records.file import BRANCH_COLUMNS, RecordsFile
from gridpipe.records.formats.elements import model_records
from gridpipe.records.formats.opendss_elements import loop_impedances, terminals
from gridpipe.records.formats.opendss_model import (
    Level,
    Place,
    ScriptModel,
    Unit,
    nameplate,
    phases_at,
)
from gridpipe.records.parallel import Row, in_parallel

# A winding without an earthed star point has next to no zero sequence, or a huge one.
ZERO_SEQUENCE_RANGE = (1e-4, 1e3)


def from_opendss(path: Path, announce: Callable[[str], None]) -> RecordsFile:
    model = ScriptModel(path, announce)
    rank, earthing_ohm = {place: k for k, place in enumerate(model.levels)}, _star_points(model)
    capacitor_kvar, rows = _capacitors(model), []
    for ends in model.graph.edges:
        upper, lower = sorted(ends, key=lambda place: (rank.get(place, -1), place))
        if not model.by_phases(upper, lower):
            continue
        try:
            row = branch_row(model, upper, lower)
        except np.linalg.LinAlgError:
            name = model.units(upper, lower)[0][0].name
            raise InputError(f"{path}: {name} has no impedance. Give it one.") from None
        if row["kind"] == TRANSFORMER and (z_ohm := earthing_ohm.get(lower.bus)):
            row["r0_ohm"] += 3 * z_ohm.real
            row["x0_ohm"] += 3 * z_ohm.imag
        rows.append(row | {"capacitor_kvar": capacitor_kvar.get(lower, np.nan)})
    meters = [
        (meter_name(model, name), model.name(model.place(end)), load_phase(model, name))
        for name, end in model.loads.items()
    ]
    known = model.script.coordinates
    places = {model.name(place): known[place.bus] for place in model.levels if place.bus in known}
    records = model_records(
        path,
        pd.DataFrame(rows, columns=[*BRANCH_COLUMNS, "placeholders"]),
        pd.DataFrame(meters, columns=["meter_id", "bus", "phase"]),
        map(model.name, model.sources),
        pd.DataFrame.from_dict(places, "index", float, ["x", "y"]),
        {},
    )
    return replace(records, paths=tuple(model.script.paths))


def meter_name(model: ScriptModel, load: str) -> str:
    """gridpipe's own exports have a load for each phase of a meter."""
    return unquote(re.sub("@[ABC]+$", "", model.script.spellings.get(f"load.{load}", load)))


def load_phase(model: ScriptModel, load: str) -> str:
    end = model.loads[load]
    nodes = model.levels.get(model.place(end), Level()).phases or end.phases
    name = "".join(sorted({model.rotation[node - 1] for node in nodes}))
    return {"AC": "CA", "ABC": ""}.get(name, name)


def branch_row(model: ScriptModel, upper: Place, lower: Place) -> Row:
    """Units on the same phases are in parallel, and those on different ones make a bank."""
    level, groups = model.levels.get(lower, Level()), model.by_phases(upper, lower).values()

    def ohms(units: list[Unit]) -> Row:
        elements = tuple(chain(*units))
        phases = list(phases_at(elements, lower))
        return _sequence(loop_impedances(elements, upper.bus, lower.bus, phases), level.split)

    bank = [
        in_parallel([nameplate(u, upper, lower) | (ohms([u]) if units[1:] else {}) for u in units])
        for units in groups
    ]
    # With the phases loaded alike, the smallest unit is the first to reach its rating.
    ratings = {
        "rating_a": np.fmin.reduce([unit["rating_a"] for unit in bank]),
        "rating_kva": len(bank) * np.fmin.reduce([unit["rating_kva"] for unit in bank]),
    }
    ends = {"from_bus": model.name(upper), "to_bus": model.name(lower), "base_v": level.base_v}
    return bank[0] | ratings | ohms(model.units(upper, lower)) | ends


def _sequence(loop_ohm: np.ndarray, split: bool) -> Row:
    """From the means over the phases. Of a split phase, what a meter across both legs sees."""
    phases = len(loop_ohm)
    own = loop_ohm.trace() / phases
    mutual = (loop_ohm.sum() - loop_ohm.trace()) / max(phases**2 - phases, 1)
    if split:
        own, mutual = 2 * (own - mutual) if phases == 2 else 4 * own, 0
    z1, z0 = own - mutual, own + 2 * mutual
    if not ZERO_SEQUENCE_RANGE[0] * abs(z1) < abs(z0) < ZERO_SEQUENCE_RANGE[1] * abs(z1):
        z0 = complex(np.nan, np.nan)
    return {"r_ohm": max(z1.real, 0), "x_ohm": z1.imag, "r0_ohm": z0.real, "x0_ohm": z0.imag}


def _capacitors(model: ScriptModel) -> dict[Place, float]:
    kvar = Counter[Place]()
    for each in model.engine.Capacitors:
        first, *others = terminals(model.engine)
        if all(end.bus == first.bus for end in others):
            kvar[model.place(first)] += each.kvar()
    return dict(kvar)


def _star_points(model: ScriptModel) -> dict[str, complex]:
    """By bus, the reactor that earths node 4, if no neutral conductor or load bypasses it."""
    lines = (end for element in model.elements if not element.volts for end in element.terminals)
    bypassed = {end.bus for end in (*lines, *model.loads.values()) if 4 in end.nodes}
    return {
        ends[0].bus: complex(each.R(), each.X())
        for each in model.engine.Reactors
        for ends in [terminals(model.engine)]
        if [end.nodes for end in ends] == [(4,), (0,)] and ends[0].bus not in bypassed
    }
