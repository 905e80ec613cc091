"""The corrections as a GeoJSON layer."""

import json
from collections.abc import Iterator

import numpy as np

from gridpipe.model.grid_model import GridModel


def point_features(model: GridModel) -> Iterator[dict]:
    """Those with coordinates, in degrees if the records name their system, and else as they are."""
    rows = model.corrections.dropna(subset=["x", "y"]).assign(feeder_id=model.feeder_id)
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
    if model.details.crs and len(rows):
        from pyproj import Transformer

        x, y = Transformer.from_crs(model.details.crs, "EPSG:4326", always_xy=True).transform(x, y)
    for row, place in zip(rows.to_dict("records"), np.c_[x, y].tolist(), strict=True):
        yield {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place},
            "properties": row,
        }


def geojson(features: list[dict]) -> str:
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)
