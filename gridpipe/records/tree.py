"""One feeder's records, as a tree with the meters on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints, Texts
from gridpipe.network import Network
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.levels import STANDARD_TOLERANCE, nominal_voltage
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER

IMPEDANCES = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
FACTS = [
    "line_id", "kind", "base_v", "length_m", "conductor", "rating_a", "rating_kva",
    "capacitor_kvar", "set_point_v", "band_v", "verified", "crs",
]  # fmt: skip
METER_COLUMNS = ["meter_id", "bus", "phase", "verified"]
_TRUTHS = ["is_supply", "shared", "verified"]
BUS_COLUMNS = ["from_bus", "to_bus", *IMPEDANCES, *FACTS, "x", "y", "is_supply", "shared"]
SUPPLY_COLUMNS = ["from_bus", "to_bus", *IMPEDANCES, *FACTS, "shared"]
_TYPES = (
    dict.fromkeys(BUS_COLUMNS, float)
    | dict.fromkeys(["from_bus", "to_bus", "line_id", "kind", "conductor", "crs"], object)
    | dict.fromkeys(_TRUTHS, bool)
)
# A switch is on record without resistance. It gets this share of the typical branch's.
LEAST_SHARE = 1e-3
LEAST_PLACED_SHARE = 0.5  # of the meters, for the records' wiring to be of use


def bus_table(rows: pd.DataFrame) -> pd.DataFrame:
    """BUS_COLUMNS, with NaN or false for what the rows do not give."""
    table = rows.reindex(columns=BUS_COLUMNS)
    return table.assign(**table[_TRUTHS].eq(True)).astype(_TYPES)


def no_supply() -> pd.DataFrame:
    return bus_table(pd.DataFrame())[SUPPLY_COLUMNS]


@dataclass(frozen=True)
class Records:
    """buses: BUS_COLUMNS, a row for each `to_bus` and the branch into it. The root's comes first.
        is_supply: the branch lies above the feeder's root
        shared: it feeds every meter, and also branches or loads that are not this feeder's

    meters: METER_COLUMNS. It is empty if the records are of another feeder.

    `for_meters` adds what learning needs. In `buses`:
        recorded_from_bus, move_confidence: `from_bus` as it was, and how sure a change of it is
        ohm_factor: refers the ohms to the level of the samples
    and in `meters`, `recorded_bus` (None for a meter that is not on record) and `move_confidence`.
    """

    buses: pd.DataFrame
    meters: pd.DataFrame

    @classmethod
    def none(cls) -> "Records":
        """Records that have nothing of this feeder."""
        buses = bus_table(pd.DataFrame({"to_bus": [""]}))
        return cls(buses, pd.DataFrame(columns=METER_COLUMNS))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Under their names in the store."""
        return {"raw_records": self.buses, "raw_record_meters": self.meters}

    @cached_property
    def network(self) -> Network:
        """Without impedances, and with a channel for each meter."""
        ends = self.buses[["from_bus", "to_bus"]]
        network = Network.from_branches(ends["to_bus"].iloc[0], ends[1:])
        return network.with_channels(self.meters.assign(phase=""), "ABC")

    @property
    def branches(self) -> pd.DataFrame:
        return self.buses[1:]

    def phases_of(self, meter_ids: pd.Series) -> Texts:
        """On record, or ""."""
        phases = meter_ids.map(self.meters.set_index("meter_id")["phase"])
        return np.where(phases.isna(), "", phases.astype(object))

    @property
    def places(self) -> pd.DataFrame:
        """`x, y` by meter: of its recorded bus, or else of the one that it was put on."""
        bus = self.meters["recorded_bus"].where(
            self.meters["recorded_bus"].notna(), self.meters["bus"]
        )
        return self.buses.set_index("to_bus").loc[bus, ["x", "y"]].set_axis(self.meters["meter_id"])

    @property
    def trunk(self) -> Ints:
        """The branches that feed every meter, from the root down."""
        network = self.network
        at_bus = np.bincount(network.channel_bus, minlength=len(network.buses))
        feeds_all = network.subtree_sums(at_bus)[1:] == len(self.meters)
        return np.array([branch for branch in network.downward if feeds_all[branch]], np.int64)

    @property
    def supply(self) -> pd.DataFrame:
        """SUPPLY_COLUMNS: the branches from the feeder's transformer down to its root."""
        return self.buses.loc[self.buses["is_supply"], SUPPLY_COLUMNS].reset_index(drop=True)

    def from_last_transformer(self) -> "Records":
        """Without the primary, which is what lies above the last transformer of the supply."""
        supply = np.flatnonzero(self.branches["is_supply"])
        last = np.flatnonzero(self.branches["kind"].iloc[supply] == TRANSFORMER).max(initial=0)
        return self.below(supply[:last])

    def rooted(self, meter_ids: Sequence[str], has_head: bool) -> "Records":
        """With just these customers. Without a head meter, their trunk is supply too.

        A few of a feeder's meters share more than its trunk, so then that is not known.
        """
        meters = self.meters[self.meters["meter_id"].isin(meter_ids)]
        own = replace(self, meters=meters)
        if has_head or len(meters) < LEAST_PLACED_SHARE * len(meter_ids):
            return own
        buses = own.buses.copy()
        buses.loc[own.trunk + 1, "is_supply"] = True
        return Records(buses, meters).from_last_transformer()

    def below(self, branches: Ints) -> "Records":
        """What the last of these branches of the trunk feeds, or everything if there is none."""
        if not len(branches):
            return self
        top = branches[-1]
        inside = self.network.beyond(top)
        inside[top + 1] = False
        root = self.buses.iloc[top + 1][["to_bus", "base_v", "x", "y"]].to_dict()
        rows = [root, *self.buses[inside].to_dict("records")]
        return replace(self, buses=bus_table(pd.DataFrame(rows)))

    def without_supply(self) -> "Records":
        return self.below(np.flatnonzero(self.branches["is_supply"]))

    def for_meters(self, meter_ids: Sequence[str], reference_v: float, has_head: bool) -> "Records":
        """With just these customers, in this order. Those that are not on record are at the root.

        The supply is left out.
        """
        own = self.rooted(meter_ids, has_head)
        buses = own.without_supply().buses
        listed = own.meters.set_index("meter_id").reindex(meter_ids)
        recorded = listed["bus"].to_numpy(object)
        meters = pd.DataFrame(
            {"meter_id": meter_ids, "recorded_bus": recorded}, dtype=object
        ).assign(
            phase=np.where(listed["phase"].isna(), "", listed["phase"]),
            verified=listed["verified"].eq(True).to_numpy(),
        )
        level_v = buses["base_v"].where(buses["base_v"] > 0, reference_v).map(nominal_voltage)
        ratio = reference_v / level_v.astype(float)
        return Records(
            buses.assign(
                recorded_from_bus=buses["from_bus"],
                move_confidence=np.nan,
                ohm_factor=(ratio**2).mask(np.abs(np.log(ratio)) < STANDARD_TOLERANCE, 1),
            ),
            meters.assign(
                bus=meters["recorded_bus"].where(pd.notna(recorded), buses["to_bus"].iloc[0]),
                move_confidence=np.nan,
            ),
        )

    def referred_ohm(self) -> Floats:
        """(4, branches): IMPEDANCES at the level of the samples, NaN where they are not given."""
        return self.branches[IMPEDANCES].to_numpy(float).T * self.branches["ohm_factor"].to_numpy()

    def zero_sequence_ratio(self) -> Floats:
        """(branches,): r0 / r1, as given or else as usual for the branch's kind."""
        r1, _, r0, _ = self.referred_ohm()
        wound = self.branches["kind"].isin([TRANSFORMER, REGULATOR])
        usual = np.where(wound, 1.0, ASSUMED_ZERO_SEQUENCE_RATIO)
        return np.divide(r0, r1, out=usual, where=(r1 > 0) & (r0 > 0))

    def resistances(self) -> Floats:
        """(branches,): r1, referred. Where it is not given, it goes by the length, or is typical.

        If none is given, the unit is arbitrary.
        """
        r1 = pd.Series(self.referred_ohm()[0])
        length = (self.branches["length_m"].astype(float) * self.branches["ohm_factor"]).to_numpy()
        per_m = (r1 / length).replace([0, np.inf], np.nan).dropna()
        if len(per_m) or r1.isna().all():
            r1 = r1.fillna(pd.Series(length * (per_m.median() if len(per_m) else 1)))
        typical = r1[r1 > 0].median() if (r1 > 0).any() else 1
        return r1.fillna(typical).clip(lower=LEAST_SHARE * typical).to_numpy()

    def conductor_types(self) -> pd.Series:
        """(branches,): the conductor, or else the kind. One type's records tend to err alike."""
        kind, conductor = self.branches["kind"], self.branches["conductor"]
        return conductor.where(conductor.notna(), kind.where(kind.notna(), LINE)).astype(str)
