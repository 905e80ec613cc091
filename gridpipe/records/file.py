"""A file of records, whatever its form, and each feeder's share of it."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.records.tree import FACTS, IMPEDANCES, METER_COLUMNS, Records
from gridpipe.records.wiring import Wiring, feeder_tree
from gridpipe.text import some

BRANCH_COLUMNS = ["from_bus", "to_bus", *IMPEDANCES, *FACTS, "from_x", "from_y", "to_x", "to_y"]


@dataclass(frozen=True)
class RecordsFile:
    """What is in service, as the file gives it: with any loops, stubs and other feeders.

    name: for messages.
    branches: BRANCH_COLUMNS, NaN where not given, and `feeder_id`, or "". Lines may run either way.
        `line_id` is the utility's name, and `base_v` the voltage at which the ohms are stated.
    meters: METER_COLUMNS and `feeder_id`, for the meters that it places in so many words.
    sources: the buses that a tool's model supplies. Without any, those at which no branch ends.
    aliases: by the other names that some buses have, the name that stands for each here.
    notes: for the user, on how it was read. paths: any further files that it draws on.
    """

    name: str
    branches: pd.DataFrame
    meters: pd.DataFrame
    sources: frozenset[str] = frozenset()
    aliases: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    paths: tuple[Path, ...] = ()

    def for_feeder(
        self, feeder_id: str, meter_ids: Collection[str], register: pd.DataFrame | None
    ) -> Records:
        """The paths to these meters. Raises `InputError` unless those make a tree with one source.

        register: the feeder's rows of the meters file, which may name the head meter.
        """
        own = self.part(feeder_id)
        if own is None or (places := own.places(feeder_id, meter_ids)).empty:
            return Records.none()
        heads = () if register is None else register["meter_id"][register["is_head"].isin([True])]
        area = self._area if self._ambiguous_buses.isdisjoint(own.wiring.graph) else own
        others = own.meters["bus"][~own.meters["meter_id"].isin(places["on_record_as"])]
        head_meter = next(iter(heads), "")
        records = feeder_tree(own.wiring, places["bus"], head_meter, area.wiring, set(others))
        facts = places[["phase", "verified"]].astype({"verified": bool})
        return replace(records, meters=records.meters.join(facts, on="meter_id"))

    @cached_property
    def feeder_rows(self) -> dict[Any, Any]:
        """By `feeder_id`, the numbers of its branches."""
        return self.branches.groupby("feeder_id").indices

    def part(self, feeder_id: str) -> "RecordsFile | None":
        """The feeder's rows, with one spelling of each bus. None if the file has only others."""
        if len(self.feeder_rows) <= 1:  # records of one feeder may call it what they like
            return self._area
        if feeder_id not in self.feeder_rows:
            return None
        branches = self.branches.iloc[self.feeder_rows[feeder_id]]
        meters = self.meters[self.meters["feeder_id"].isin([feeder_id, ""])]
        return replace(self, branches=branches, meters=meters)._respelled()

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.name, self.branches, self.sources, self.meters["bus"])

    def places(self, feeder_id: str, meter_ids: Collection[str]) -> pd.DataFrame:
        """`bus, phase, verified, on_record_as` by meter that it places, or names a bus after."""
        meter_of, stated = self._spellings_of(meter_ids), self.meters
        if (ours := stated["feeder_id"] == feeder_id).any():
            stated = stated[ours]
        stated = stated.loc[stated["meter_id"].isin(meter_of), METER_COLUMNS].drop_duplicates()
        buses = stated.groupby("meter_id")["bus"].nunique()
        if twice := list(buses.index[buses > 1]):
            raise InputError(f"The records have {some(twice)} on several buses. Keep one for each.")
        # A meter that is listed on several phases has none of its own.
        stated["phase"] = stated["phase"].mask(stated["meter_id"].duplicated(keep=False), "")
        named = [
            (name, self._bus_named[name], "", False) for name in meter_of if name in self._bus_named
        ]
        found = [*named, *stated.itertuples(index=False)]
        rows = {meter_of[name]: (*facts, name) for name, *facts in found}
        return pd.DataFrame.from_dict(rows, "index", object, [*METER_COLUMNS[1:], "on_record_as"])

    def _spellings_of(self, meter_ids: Collection[str]) -> dict[str, str]:
        """The meter that each name stands for: itself, or the one of another case or width."""
        meter_of = {meter: meter for meter in meter_ids}
        for folded, meters in _by_folded(meter_ids).items():
            names = set(self._meter_names.get(folded, ()))
            unknown, unplaced = names - set(meters), set(meters) - names
            if len(unknown) == len(unplaced) == 1:
                meter_of[unknown.pop()] = unplaced.pop()
        return meter_of

    @cached_property
    def _bus_named(self) -> dict[str, str]:
        return {bus: bus for bus in self.wiring.graph} | self.aliases

    @cached_property
    def _meter_names(self) -> dict[str, list[str]]:
        """The names that may be a meter's, by their folded form."""
        buses = self._bus_named.keys() - self.respellings.keys()
        return _by_folded({*self.meters["meter_id"], *buses})

    @cached_property
    def _area(self) -> "RecordsFile":
        """All the feeders together. A branch that several of them list is there once."""
        copy = self.branches.groupby([*BRANCH_COLUMNS, "feeder_id"], dropna=False).cumcount()
        repeated = self.branches[BRANCH_COLUMNS].assign(copy=copy).duplicated()
        return replace(self, branches=self.branches[~repeated])._respelled()

    @cached_property
    def _ambiguous_buses(self) -> set[str]:
        """Names that stand for another bus in each feeder, such as gridpipe's own J1, J2 and so on.

        Several feeders have a branch to each, and those differ or lead no further.
        """
        rows = self.branches
        distinct = rows[~rows.duplicated(BRANCH_COLUMNS) | ~rows["to_bus"].isin(rows["from_bus"])]
        feeders = distinct.groupby("to_bus")["feeder_id"].nunique()
        return set(feeders.index[feeders > 1])

    def _respelled(self) -> "RecordsFile":
        """Names that differ only by case or width are one bus, unless branches connect them."""
        branches, meters = self.branches, self.meters
        buses = list(dict.fromkeys([*branches["to_bus"], *branches["from_bus"], *meters["bus"]]))
        connected, same = nx.utils.UnionFind(buses), {}
        for ends in zip(branches["from_bus"], branches["to_bus"], strict=True):
            connected.union(*ends)
        for first, *others in _by_folded(buses).values():
            for other in others:
                if connected[first] != connected[other]:
                    connected.union(first, other)
                    same[other] = first

        def respell(bus: str) -> str:
            return same.get(bus, bus)

        return RecordsFile(
            self.name,
            branches.assign(**{end: branches[end].map(respell) for end in ("from_bus", "to_bus")}),
            meters.assign(bus=meters["bus"].map(respell)),
            frozenset(map(respell, self.sources)),
            {name: respell(bus) for name, bus in self.aliases.items()} | same,
        )

    @property
    def respellings(self) -> dict[str, str]:
        """The aliases that differ from their bus's name only by case or width."""
        return {name: bus for name, bus in self.aliases.items() if _fold(name) == _fold(bus)}


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _by_folded(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[_fold(name)].append(name)
    return dict(groups)
