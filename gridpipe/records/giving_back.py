"""The utility's own model, in its own form, with the sure corrections."""

from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.findings import SURE
from gridpipe.readings import ReadOptions
from gridpipe.records.edits import Edit
from gridpipe.records.file import RecordsFile
from gridpipe.records.formats import open_records, write_corrected
from gridpipe.text import count, some


def give_back(
    source: Path,
    options: ReadOptions,
    feeder_id: str,
    corrections: pd.DataFrame,
    edits: pd.DataFrame,
    out: Path,
) -> list[str]:
    """Write it, and return what there is to say. corrections, edits: as in a model's `Details`."""
    file = open_records(source, options)
    for path in (source, *file.paths):
        parts = (
            path.resolve(),
            path.resolve().with_suffix(out.suffix) if path.suffix == ".shp" else None,
        )
        if out.resolve() in parts or out.resolve().is_relative_to(path.resolve()):
            raise InputError(
                f"--out would write over the records in {path}. Give it another place."
            )
    own = _as_on_record(file.part(feeder_id) or file, feeder_id, edits)
    try:
        made = write_corrected(source, options, feeder_id, own, out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Name another file.") from None
    sure = corrections[corrections["confidence"] >= SURE]
    lines = [
        f"It has {len(made)} of the {count(len(sure), 'sure correction')}, under their numbers."
    ]
    for kind, left in sure[~sure["number"].isin(made)].groupby("kind")["number"]:
        lines.append(
            f"Not made, as they {_NOT_MADE.get(str(kind), _OTHER)}: {kind} {some(map(str, left))}."
        )
    return lines


_OTHER = "need a new route or element, or this form has no place for them"
_NOT_MADE = dict.fromkeys(
    ["wrong_phase", "wrong_transformer"],
    "are of the meters file, or need more than one meter changed",
)


def _as_on_record(file: RecordsFile, feeder_id: str, edits: pd.DataFrame) -> list[Edit]:
    """With the file's spelling of each meter. Raises `InputError` if the file has changed since."""
    rows = [Edit(**row) for row in edits[list(Edit._fields)].to_dict("records")]
    places = file.places(feeder_id, {edit.meter_id for edit in rows} - {""})
    graph = file.wiring.graph
    for edit in rows:
        if edit.kind == "wrong_place":
            is_same = places["bus"].get(edit.meter_id) == edit.to_bus and edit.learned in graph
        else:
            is_same = bool(edit.meter_id) or graph.has_edge(edit.from_bus, edit.to_bus)
        if is_same and edit.r_ohm:
            now_ohm = file.wiring.branch(edit.from_bus, edit.to_bus)["r_ohm"]
            is_same = np.isclose(now_ohm, edit.r_ohm, atol=0)
        if not is_same:
            raise InputError(
                f"{file.name} has changed since the model was learned from it, as at correction "
                f"{edit.number}. Learn the feeder again with these records."
            )
    names = places["on_record_as"].to_dict() | {"": ""}
    return [edit._replace(meter_id=names[edit.meter_id]) for edit in rows if edit.meter_id in names]
