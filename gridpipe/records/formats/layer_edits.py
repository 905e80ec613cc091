"""A GIS's layers, given back with the sure corrections."""

import shutil
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.atomic import drafting
from gridpipe.errors import InputError
from gridpipe.readings.tables.table import Table
from gridpipe.records.edits import Edit
from gridpipe.records.formats.layers import Layer, Layers
from gridpipe.records.formats.table import NUMBERS, scaled_cells


def write_corrected_layers(
    layers: Layers, feeder_id: str, edits: list[Edit], out: Path
) -> set[int]:
    """A meter that moves gets its point at the new bus. A cable's route is never drawn anew."""
    changes: dict[tuple[Layer, int], dict] = defaultdict(dict)
    numbers: dict[tuple[Layer, int], list[int]] = defaultdict(list)
    scales: dict[tuple[Layer, int], np.ndarray] = defaultdict(lambda: np.ones(2))
    pieces = layers.joints.pieces
    for edit in edits:
        if edit.meter_id:
            rows = layers.points[layers.points["meter_id"] == edit.meter_id]
        else:
            ends = [edit.from_bus.removesuffix(" primary"), edit.to_bus.removesuffix(" primary")]
            own = pieces[pieces[["from_bus", "to_bus"]].isin(ends).all(axis=1)]
            rows = layers.cables.loc[own["cable"]].assign(share=own["share"].to_numpy())
        for row in rows[
            rows["feeder_id"].isin([feeder_id, ""]) | (rows["feeder_id"].nunique() < 2)
        ].itertuples():
            key = row.layer, row.feature
            if edit.r_factor != 1:
                scales[key] += row.share * (np.array([edit.r_factor, edit.x_factor]) - 1)
                table = layers.tables[row.layer, "LineString"]
                cells = scaled_cells(table, row.layer.features.loc[row.feature], *scales[key])
            else:
                cells = _cells(layers, edit, row)
            if cells:
                changes[key] |= cells
                numbers[key].append(edit.number)
    edited = {layer: layer.features.copy() for layer, _ in changes}
    for (layer, feature), cells in changes.items():
        features = edited[layer]
        listed = ";".join(map(str, dict.fromkeys(numbers[layer, feature])))
        for column, value in (cells | {NUMBERS: listed}).items():
            if column not in features:
                features[column] = None
            elif column != features.geometry.name and features[column].dtype.kind in "iu":
                value = float(value)
                features[column] = features[column].astype(
                    features[column].dtype if value.is_integer() else float
                )
            features.loc[feature, column] = value
    _write(layers, edited, out)
    return {number for own in numbers.values() for number in own}


def _cells(layers: Layers, edit: Edit, row: pd.Series) -> dict:
    """By column, the new values of one feature, for an edit that is not of an impedance."""
    features = row.layer.features
    table: Table = layers.tables[row.layer, "Point" if edit.meter_id else "LineString"]

    def cells(*fields: str) -> dict:
        return {column.header: edit.learned for f in fields for column in table.having(f)[:1]}

    if edit.kind == "wrong_place":
        place = layers.from_metres(layers.joints.places[[edit.learned]].to_numpy(), features.crs)
        return cells("bus") | {features.geometry.name: place.iloc[0]}
    if edit.kind == "wrong_feed":
        return cells(*(end for end in ("from_bus", "to_bus") if getattr(row, end) == edit.from_bus))
    if edit.kind == "wrong_phase":
        is_other = row.phase not in ("", edit.learned)
        return (
            {header: table.spelled_phase(edit.learned) for header in cells("phase")}
            if is_other
            else {}
        )
    return cells("transformer_id")


def _write(layers: Layers, edited: dict[Layer, pd.DataFrame], out: Path) -> None:
    """One file comes back as one. Several go into a folder, or into a ZIP file."""
    with (
        tempfile.TemporaryDirectory(prefix="gridpipe-") as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        folder = Path(scratch, "layers")
        folder.mkdir()
        for path in {layer.file.path for layer in layers.layers}:
            is_shapefile = path.suffix.lower() == ".shp"
            parts = (
                [p for p in path.parent.iterdir() if p.stem == path.stem]
                if is_shapefile
                else [path]
            )
            for part in parts:
                shutil.copyfile(part, folder / part.name)
        for layer, features in edited.items():
            path = folder / layer.file.path.name
            if path.suffix.lower() == ".gpkg":
                features.to_file(path, layer=layer.name, index=True)
            else:
                features.to_file(
                    path,
                    layer=layer.name,
                    index=False,
                    driver=None if path.suffix.lower() == ".shp" else "GeoJSON",
                )
        files = list(folder.iterdir())
        if out.suffix.lower() == ".zip":
            files = [Path(shutil.make_archive(str(folder), "zip", folder))]
        if len(files) == 1:
            with drafting(out) as draft:
                shutil.copyfile(files[0], draft)
        elif out.exists():
            raise InputError(f"{out} exists already. Give --out a new folder, or a ZIP file.")
        else:
            shutil.move(folder, out)
