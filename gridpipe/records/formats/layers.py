"""A GIS's layers of cables, service points and transformers, as a table of branches."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pyogrio
import shapely

from gridpipe.errors import InputError
from gridpipe.network.levels import MEDIUM_FROM_V
from gridpipe.network.network import TRANSFORMER
from gridpipe.readings import ReadOptions
from gridpipe.readings.files.listing import File
from gridpipe.readings.tables.branches import branch_rows, point_rows
from gridpipe.readings.tables.table import Show, Table
from gridpipe.records.file import BRANCH_COLUMNS, METER_COLUMNS, RecordsFile
from gridpipe.records.formats.joints import Joints
from gridpipe.records.formats.layer_files import beside
from gridpipe.records.formats.table import of_parallel_units
from gridpipe.records.tree import IMPEDANCES
from gridpipe.text import count, some

CABLES = re.compile(r"(?i)cable|kabel|line|leitung|conductor|wire|service|main|segment|span|branch")
SOURCES = re.compile(r"(?i)transformer|trafo|xfmr|station|source")
# What a GIS works out from the geometry, in the layer's own units.
_MEASURED = re.compile(r"(?i)(shape|st)_*(st)?len(gth|g)?\W*")


@dataclass(frozen=True, eq=False)
class Layer:
    """features: as in the file, by their IDs there."""

    file: File
    name: str
    features: gpd.GeoDataFrame

    def of_type(self, kind: str) -> gpd.GeoDataFrame:
        return self.features[self.features.geom_type.isin([kind, f"Multi{kind}"])]


class Layers:
    """cables, points: a row for each feature that is in service, as `branch_rows` and `point_rows`
    give it. They gain `layer`, `feature` (its ID there), and `shape`, in metres.

    tables: by layer and type of shape, how its attributes were read.
    """

    def __init__(
        self, name: str, files: list[File], options: ReadOptions, show: Show | None
    ) -> None:
        self.name, self.options, self._show = name, options, show
        self.layers = [layer for file in files for layer in _read(file)]
        if len(files) == 1 and not any(len(layer.of_type("Point")) for layer in self.layers):
            others = (layer for file in beside(files[0]) for layer in _read(file))
            self.layers += [layer for layer in others if len(layer.of_type("Point"))]
        lines = [layer for layer in self.layers if len(layer.of_type("LineString"))]
        if not (lines := [layer for layer in lines if CABLES.search(layer.name)] or lines):
            raise InputError(f"{name} has no layer of lines. Give the cables too.")
        self.crs = lines[0].features.crs
        self.metric = _metric(lines[0].of_type("LineString"), name)
        self.tables: dict[tuple[Layer, str], Table] = {}
        self.cables = pd.concat(
            [self._rows(layer, "LineString") for layer in lines], ignore_index=True
        )
        points = [
            self._rows(layer, "Point") for layer in self.layers if len(layer.of_type("Point"))
        ]
        self.points = pd.concat(points, ignore_index=True) if points else self._no_points()
        if self.cables.empty:
            raise InputError(f"{name} has no cable that is in service.")
        self.joints = Joints(self.cables, self.points, options.join_distance_m)

    def _no_points(self) -> pd.DataFrame:
        columns = [*METER_COLUMNS, "feeder_id", "kind", "line_id", "rating_kva", "shape"]
        return pd.DataFrame(columns=columns)

    def in_metres(self, shapes: gpd.GeoSeries) -> gpd.GeoSeries:
        shapes = shapes if shapes.crs else shapes.set_crs(self.crs)
        return shapes.to_crs(self.metric) if self.metric else shapes

    def from_metres(self, points: np.ndarray, crs: object) -> gpd.GeoSeries:
        shapes = gpd.GeoSeries(points, crs=self.metric)
        return shapes.to_crs(crs or self.crs) if self.metric else shapes

    def _rows(self, layer: Layer, kind: str) -> pd.DataFrame:
        features = layer.of_type(kind)
        shapes = self.in_metres(features.geometry).force_2d()
        frame = pd.DataFrame(features.drop(columns=features.geometry.name)).dropna(
            axis=1, how="all"
        )
        frame = frame.drop(columns=[name for name in frame if _MEASURED.fullmatch(name)])
        name = f"{layer.file.name}, layer {layer.name!r}"
        frame = frame.assign(fid=features.index).reset_index(drop=True)
        self.tables[layer, kind] = table = Table(frame, "records", self.options, name=name)
        feature = features.index[table.row_numbers - 1]
        if kind == "Point":
            rows = point_rows(table, self._show).assign(shape=shapes[feature].centroid.to_numpy())
            rows.loc[bool(SOURCES.search(layer.name)) & (rows["kind"] == ""), "kind"] = TRANSFORMER
            rows = rows[(rows["meter_id"] != "") | (rows["kind"] == TRANSFORMER)]
        else:
            drawn = shapes[feature].line_merge()
            rows = branch_rows(table, self._show, drawn.length.to_numpy())
            rows = of_parallel_units(rows).assign(shape=drawn.to_numpy())
        feature = pd.Series(feature)[rows.index]
        rows["line_id"] = rows["line_id"].mask(
            rows["line_id"].isna(), f"{layer.name} " + feature.astype(str)
        )
        return rows.assign(layer=layer, feature=feature)[rows["in_service"]]

    def records(self) -> RecordsFile:
        pieces, joints = self.joints.pieces, self.joints
        branches = self.cables.loc[pieces["cable"]].reset_index(drop=True)
        branches = branches.assign(from_bus=pieces["from_bus"], to_bus=pieces["to_bus"])
        scaled = [*IMPEDANCES, "length_m"]
        branches[scaled] = branches[scaled].mul(pieces["share"], axis=0)
        points = self.points.assign(bus=joints.point_bus)
        units = points[(points["kind"] == TRANSFORMER) & points["bus"].notna()]
        units = units.assign(from_bus=units["bus"] + " primary", to_bus=units["bus"])
        for end in ("from_bus", "to_bus"):  # cables of both levels end at a transformer
            on_primary = branches[end].isin(units["bus"]) & (branches["base_v"] > MEDIUM_FROM_V)
            branches.loc[on_primary, end] += " primary"
        sources = set(units["from_bus"]) - {*branches["from_bus"], *branches["to_bus"]}
        listed = branches[branches["meter_id"] != ""].assign(bus=lambda rows: rows["to_bus"])
        meters = pd.concat([listed, points[points["meter_id"] != ""]])
        meters = meters.assign(meter_id=meters["meter_id"].str.split(";")).explode("meter_id")
        meters["meter_id"] = meters["meter_id"].str.strip()

        both = [part.dropna(axis=1, how="all") for part in (branches, units) if len(part)]
        branches = pd.concat(both, ignore_index=True).reindex(
            columns=[*BRANCH_COLUMNS, "feeder_id"]
        )
        places = self.from_metres(joints.places.to_numpy(), self.crs).set_axis(joints.places.index)
        for end in ("from", "to"):
            own = places.reindex(branches[f"{end}_bus"].str.removesuffix(" primary"))
            branches[f"{end}_x"], branches[f"{end}_y"] = own.x.to_numpy(), own.y.to_numpy()
        branches["crs"] = self.crs.to_string() if self.metric else None
        return RecordsFile(
            self.name,
            branches[branches["from_bus"] != branches["to_bus"]],
            meters.dropna(subset="bus")[[*METER_COLUMNS, "feeder_id"]],
            frozenset(sources),
            notes=tuple(self._notes(branches, points)),
            paths=tuple(layer.file.path for layer in self.layers),
        )

    def _notes(self, branches: pd.DataFrame, points: pd.DataFrame) -> Iterator[str]:
        yield (
            f"{self.name}: what has no node IDs is joined within {self.options.join_distance_m:g} "
            "m. That is the setting join_distance_m of [input]."
        )
        for layer in self.layers:
            if unplaced := int(layer.features.geometry.isna().sum()):
                yield f"Left out of {layer.name!r}, without a place: {count(unplaced, 'feature')}."
        names = points["meter_id"].where(points["meter_id"] != "", points["line_id"])
        if len(alone := names[points["bus"].isna()]):
            yield f"No cable reaches {count(len(alone), 'point')}: {some(alone)}."
        graph = nx.from_pandas_edgelist(branches, "from_bus", "to_bus")
        parts = sorted(nx.connected_components(graph), key=len, reverse=True)
        supplied = set(points["bus"][points["kind"] == TRANSFORMER]) or parts[0]
        islands = set().union(*(part for part in parts if part.isdisjoint(supplied)))
        if len(cables := branches["line_id"][branches["to_bus"].isin(islands)].unique()):
            cut_off = names[points["bus"].isin(islands)]
            yield f"Not connected to the rest: {some([*cables, *cut_off])}."


def _read(file: File) -> Iterator[Layer]:
    try:
        with warnings.catch_warnings(action="ignore"):
            for name, shapes in pyogrio.list_layers(file.path):
                if shapes is not None:
                    features = gpd.read_file(file.path, layer=name, fid_as_index=True)
                    is_placed = np.isfinite(features.bounds).all(axis=1)
                    features.geometry = features.geometry.where(is_placed)
                    yield Layer(file, name, features)
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{file.name} cannot be read: {error}. Save the layer again.") from None


def _metric(lines: gpd.GeoDataFrame, name: str) -> object:
    """A system in true metres. A layer without one is taken to be in metres already.

    GeoJSON is in degrees by default, but a file may well hold other coordinates.
    """
    if lines.crs is None or (lines.crs.is_geographic and np.abs(lines.total_bounds).max() > 360):
        return None
    try:
        return lines.estimate_utm_crs()
    except (RuntimeError, ValueError):  # a local grid, or coordinates outside the system
        if lines.crs.is_geographic:
            raise InputError(
                f"{name}: its coordinates are not on the earth. Set its CRS."
            ) from None
        return None
