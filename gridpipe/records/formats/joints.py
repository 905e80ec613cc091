"""Where the cables and points of a GIS meet: by their nodes' IDs, or else by their distance."""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridpipe.arrays import Ints

NONE = -1


class Joints:
    """Ends that lie within the distance are one bus. A point, or an end that meets nothing else,
    joins the nearest cable within it, and cuts that in two.

    cables: `from_bus, to_bus` or "", `line_id, shape`. points: `bus` or "", `shape`.

    pieces: `cable, from_bus, to_bus`, and the `share` of its length.
    point_bus: each point's, or None. places: a point for each bus.
    """

    def __init__(self, cables: pd.DataFrame, points: pd.DataFrame, distance_m: float) -> None:
        self._lines, self._distance_m = cables["shape"].to_numpy(), distance_m
        count, ids = len(cables), cables["line_id"].to_numpy(object)
        ends = shapely.line_interpolate_point(self._lines, [[0], [1]], normalized=True).ravel()
        given = np.r_[cables["from_bus"], cables["to_bus"]]
        bus = self._buses(ends, given, np.r_[ids + " start", ids + " end"])

        at, named = points["shape"].to_numpy(), points["bus"].to_numpy(object)
        point_bus = np.r_[bus, [None]][self._nearest(ends, at)]
        point_bus = np.where(pd.Index(named).isin(bus), named, point_bus)
        is_loose = (given == "") & ~pd.Index(bus).duplicated(False) & ~pd.Index(bus).isin(point_bus)
        loose, free = np.flatnonzero(is_loose), np.flatnonzero(pd.isna(point_bus))
        taps = np.r_[ends[loose], at[free]]
        cut = self._cuts(taps, np.r_[loose % count, np.full(len(free), NONE)])
        cut["bus"] = (
            ids[cut["cable"]] + " at " + cut["metres"].map("{:.1f} m".format).astype(object)
        )
        joined = pd.Series(cut["bus"], range(len(taps))).to_numpy(object)
        bus[loose] = np.where(pd.isna(joined[: len(loose)]), bus[loose], joined[: len(loose)])
        point_bus[free] = [None if pd.isna(name) else name for name in joined[len(loose) :]]

        own = {"cable": np.tile(range(count), 2), "along": np.repeat([0, 1], count), "bus": bus}
        stops = pd.DataFrame(own)
        stops = pd.concat([stops, cut[list(stops)]]) if len(cut) else stops
        stops = stops.sort_values(["cable", "along"], kind="stable", ignore_index=True)
        following = stops.groupby("cable").shift(-1)
        pieces = stops.assign(
            from_bus=stops["bus"],
            to_bus=following["bus"],
            share=following["along"] - stops["along"],
        )
        self.pieces = pieces.dropna().reset_index(drop=True)
        self.point_bus = point_bus
        first = stops.drop_duplicates("bus")
        places = shapely.line_interpolate_point(
            self._lines[first["cable"]], first["along"], normalized=True
        )
        self.places = pd.Series(np.asarray(places), first["bus"])

    def _nearest(self, shapes: np.ndarray, to: np.ndarray) -> Ints:
        found = np.full(len(to), NONE)
        if len(shapes) and len(to):
            tree = shapely.STRtree(shapes)
            which, nearest = tree.query_nearest(to, self._distance_m, all_matches=False)
            found[which] = nearest
        return found

    def _buses(self, ends: np.ndarray, given: np.ndarray, names: np.ndarray) -> np.ndarray:
        """A bus without an ID is named after the first cable that ends there."""
        bus, known = given.astype(object), given != ""
        bus[~known] = np.append(given[known], "")[self._nearest(ends[known], ends[~known])]
        rest = np.flatnonzero(bus == "")[::-1]
        rest = rest[np.argsort(rest % (len(ends) // 2) - len(ends) * (2 * rest >= len(ends)))]
        pairs = shapely.STRtree(ends[rest]).query(ends[rest], "dwithin", self._distance_m)
        near = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(rest),) * 2)
        group = connected_components(near)[1]
        first = pd.Series(names[rest[np.unique(group, return_index=True)[1]]], dtype=object)
        copy = first.groupby(first).cumcount()  # several features may have one ID
        bus[rest] = first.mask(copy > 0, first + " " + (copy + 1).astype(str)).to_numpy()[group]
        return bus

    def _cuts(self, taps: np.ndarray, own: Ints) -> pd.DataFrame:
        """By tap that has a cable in reach: `cable, along, metres`. own: the one that it is of."""
        tap, cable = shapely.STRtree(self._lines).query(taps, "dwithin", self._distance_m)
        tap, cable = tap[cable != own[tap]], cable[cable != own[tap]]
        lines = self._lines[cable]
        metres = shapely.line_locate_point(lines, taps[tap]).round(1)
        cuts = pd.DataFrame(
            {"cable": cable, "along": metres / shapely.length(lines), "metres": metres}, tap
        )
        cuts = cuts.iloc[np.argsort(shapely.distance(lines, taps[tap]), kind="stable")]
        return cuts[~cuts.index.duplicated()]
