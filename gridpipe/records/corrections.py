"""What the readings change in the utility's records, as a list to work through."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gridpipe.findings import SURE, Z_95, Flag
from gridpipe.network.feeder import Feeder
from gridpipe.records.edits import MOVES, Edit
from gridpipe.records.naming import OnRecord
from gridpipe.records.tree import Records
from gridpipe.text import count, figure, some

CONFIRMED, CORRECTED, RECORDED = "confirmed", "corrected", "recorded"
# The readings show a resistance if they give this share of what is known of it, and so halve the
# error of its record.
MEASURED_SHARE = 0.75
# Right records hold catalogue values, and resistance at 70 °C is a fifth above that at 20 °C.
RESISTANCE_TOLERANCE = 0.2
TYPE_TOLERANCE = 0.1  # for the mean of a whole conductor type
# The readings show only the sum of a run in series. It speaks for a type with this share of it.
TYPE_SHARE = 0.5
IN_DOUBT = 0.8
# What the fit misses elsewhere can add this share of a typical meter's resistance to any branches.
SOAKED_SHARE = 0.005


class Correction(NamedTuple):
    """A row of corrections.csv. name: of the meter, the line or the conductor type.

    edits: what it changes in the records. verified: it is at odds with a survey.
    flagged: its meter gets the flag of its kind, even if the correction is not sure.
    """

    kind: str
    name: str
    recorded: str
    learned: str
    confidence: float
    message: str
    x: float = np.nan
    y: float = np.nan
    edits: tuple[Edit, ...] = ()
    verified: bool = False
    flagged: bool = False

    @property
    def is_of_meter(self) -> bool:
        return self.kind in ("wrong_place", "missing_meter", "wrong_phase", "wrong_transformer")


CORRECTION_COLUMNS = (*Correction._fields[:8], "number")


def no_corrections() -> pd.DataFrame:
    return work_list([], pd.DataFrame(columns=["x", "y"]))[0]


def work_list(
    corrections: list[Correction], places: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those that are likelier right than wrong, the surest first, and the edits of the sure ones.

    places: `x, y` by meter.
    """
    listed = [
        each._replace(confidence=round(float(each.confidence), 2))
        for each in corrections
        if each.confidence >= 1 / 2 or each.kind == "missing_meter"
    ]
    listed.sort(key=lambda each: -each.confidence)
    table = pd.DataFrame(listed, columns=list(Correction._fields))
    table = table.astype(dict.fromkeys(["confidence", "x", "y"], float))
    of_meters = np.array([each.is_of_meter for each in listed], bool)
    table.loc[of_meters, ["x", "y"]] = places.reindex(table["name"][of_meters]).to_numpy(float)
    edits = [
        edit._replace(number=number)
        for number, each in enumerate(listed, 1)
        for edit in each.edits * (each.confidence >= SURE)
    ]
    table = table.assign(number=table.index + 1)[list(CORRECTION_COLUMNS)]
    return table, pd.DataFrame(edits, columns=list(Edit._fields))


def _beside_records(feeder: Feeder, on_record: OnRecord) -> pd.DataFrame:
    """A row for each branch, as learned and as recorded."""
    branches, network = feeder.branches, feeder.network
    path_ohm = network.path_sums(branches.z1_ohm.real)[network.channel_bus]
    return branches.frame().assign(
        r_ohm=branches.z1_ohm.real,
        r_draws_ohm=list(branches.errors_ohm[:, :, 0].real),
        soaked_ohm=SOAKED_SHARE * np.median(path_ohm),
        run=on_record.run,
        rewired=on_record.rewired,
        conductor_type=on_record.conductor_type,
        recorded_r_ohm=on_record.r_ohm,
        x_ohm=branches.z1_ohm.imag,
        recorded_x_ohm=on_record.x_ohm,
        ohm_factor=on_record.ohm_factor,
        recorded_from_bus=on_record.from_bus,
        verified=on_record.verified,
        x=(branches.from_x + branches.to_x) / 2,
        y=(branches.from_y + branches.to_y) / 2,
    )


def branch_status(feeder: Feeder, on_record: OnRecord, records: Records) -> pd.Series:
    """feeder, on_record: as `with_recorded_names` gives them."""
    branches = _beside_records(feeder, on_record)
    measured = branches["measured"] >= MEASURED_SHARE
    differs = branches["run"].map(_runs(branches)["differs"]) >= SURE
    moved = branches["to_bus"].isin(_moved_laterals(records)["to_bus"])
    status = np.select(
        [
            branches["rewired"] | moved | (measured & differs),
            measured & (branches["confidence"] >= SURE),
        ],
        [CORRECTED, CONFIRMED],
        RECORDED,
    )
    return pd.Series(status, index=branches.index, dtype=object)


def list_corrections(
    feeder: Feeder, on_record: OnRecord, records: Records, doubts: int
) -> list[Correction]:
    """doubts: one if the fit is biased, and one if it predicts the voltages poorly.

    With one, only a move can be sure, since several branches vote for it. With two, nothing can.
    """
    branches = _beside_records(feeder, on_record)
    types = _conductor_types(branches)
    types = types[(types["differs"] >= SURE) & (types["lines"] > 1)]
    single = list(_resistances(branches, types["factor"]))
    own = branches["to_bus"].isin([edit.to_bus for each in single for edit in each.edits])
    found = [
        *_meters(feeder, records),
        *_wiring(feeder, branches, records),
        *_types(types, branches[~own & ~branches["verified"]]),
        *single,
    ]
    return [
        each._replace(confidence=min(each.confidence, IN_DOUBT), flagged=False)
        if doubts > (each.kind in MOVES)
        else each
        for each in found
    ]


def correction_flags(corrections: list[Correction]) -> tuple[Flag, ...]:
    """Of the meters in a wrong place or on a wrong transformer."""
    return tuple(Flag(each.name, each.kind, each.message) for each in corrections if each.flagged)


def _meters(feeder: Feeder, records: Records) -> Iterator[Correction]:
    bus = dict(zip(feeder.channels.meter_id, feeder.channels.bus, strict=True))
    above = dict(zip(feeder.branches.to_bus, feeder.branches.confidence, strict=True))
    for meter in records.meters.itertuples():
        name, place = str(meter.meter_id), bus[meter.meter_id]
        if pd.isna(meter.recorded_bus):
            message = f"It is not on record, and its readings put it at bus {place}."
            yield Correction("missing_meter", name, "", place, above.get(place, 0.0), message)
        elif meter.recorded_bus not in (meter.bus, place):
            place = place if place in records.network.buses else meter.bus
            yield Correction(
                "wrong_place",
                name,
                meter.recorded_bus,
                place,
                meter.move_confidence,
                f"Recorded at bus {meter.recorded_bus}, but its readings put it at {place}.",
                edits=(Edit("wrong_place", name, to_bus=meter.recorded_bus, learned=place),),
                verified=meter.verified,
                flagged=meter.move_confidence >= SURE,
            )


def _moved_laterals(records: Records) -> pd.DataFrame:
    return records.branches[records.branches["from_bus"] != records.branches["recorded_from_bus"]]


def _wiring(feeder: Feeder, branches: pd.DataFrame, records: Records) -> Iterator[Correction]:
    branches = branches.set_index("to_bus", drop=False)
    for line in _moved_laterals(records).itertuples():
        start = branches["from_bus"].get(line.to_bus, line.from_bus)
        start = start if start in records.network.buses else line.from_bus
        message = (
            f"Bus {line.to_bus} is recorded as fed from {line.recorded_from_bus}, but the "
            f"readings put all that it feeds beyond {start}."
        )
        facts = _name(line), line.recorded_from_bus, start, line.move_confidence, message
        edit = Edit("wrong_feed", "", line.recorded_from_bus, line.to_bus, start)
        yield Correction("wrong_feed", *facts, line.x, line.y, (edit,), line.verified)
    network, meters = feeder.network, pd.Series(feeder.channels.meter_id)
    for branch in np.flatnonzero(branches["rewired"] & ~branches["run"].duplicated()):
        line = branches.iloc[branch]
        below = network.beyond(int(branch))[network.channel_bus]
        message = f"The readings show a branch that feeds just {some(meters[below].unique())}. "
        message += "The records have none."
        ends = f"{line.from_bus} → {line.to_bus}"
        facts = _name(line), "", ends, line.confidence, message
        yield Correction("missing_branch", *facts, line.x, line.y, verified=line.verified)


def _name(line: pd.Series) -> str:
    named = isinstance(line.line_id, str) and line.line_id
    return named or f"{line.from_bus} → {line.to_bus}"


def _compared(branches: pd.DataFrame, by: str, tolerance: float) -> pd.DataFrame:
    """By group, its summed resistance as a `factor` on the recorded, with a `std`.

    differs: the chance that the true factor is beyond the tolerance.
    """
    branches = branches[(branches["recorded_r_ohm"] > 0) & ~branches["rewired"]]
    groups = branches.assign(
        recorded=branches["recorded_r_ohm"] * branches["ohm_factor"],
        variance=branches["r_std_ohm"] ** 2,
    ).groupby(by)
    sums = groups[["r_ohm", "recorded", "variance"]].sum().astype(float)
    drawn = [np.mean(np.sum(list(group["r_draws_ohm"]), axis=0) ** 2) for _, group in groups]
    factor = sums["r_ohm"] / sums["recorded"]
    soaked = groups["soaked_ohm"].first() ** 2
    std = np.sqrt(np.maximum(sums["variance"], drawn) + soaked) / sums["recorded"]
    differs = ndtr(((factor - 1).abs() - tolerance) / std)
    return pd.DataFrame({"factor": factor, "std": std, "differs": differs, "lines": groups.size()})


def _runs(branches: pd.DataFrame) -> pd.DataFrame:
    return _compared(branches, "run", RESISTANCE_TOLERANCE)


def _conductor_types(branches: pd.DataFrame) -> pd.DataFrame:
    recorded = branches["recorded_r_ohm"] * branches["ohm_factor"]
    of_type = recorded.groupby([branches["run"], branches["conductor_type"]]).transform("sum")
    shown = of_type > TYPE_SHARE * recorded.groupby(branches["run"]).transform("sum")
    return _compared(branches[shown], "conductor_type", TYPE_TOLERANCE)


def _edits(kind: str, lines: pd.DataFrame, factor: float) -> tuple[Edit, ...]:
    """Their reactance gets the same factor, unless the readings show it nearer to its record."""
    lines = lines[lines["recorded_r_ohm"] > 0]
    known = lines[lines["x_known"] & (lines["recorded_x_ohm"] > 0)]
    recorded_ohm, shown_ohm = (
        (known["recorded_x_ohm"] * known["ohm_factor"]).sum(),
        known["x_ohm"].sum(),
    )
    x_factor = (
        factor if abs(shown_ohm - factor * recorded_ohm) <= abs(shown_ohm - recorded_ohm) else 1
    )
    return tuple(
        Edit(
            kind, "", line.recorded_from_bus, line.to_bus, "", line.recorded_r_ohm, factor, x_factor
        )
        for line in lines.itertuples()
    )


def _types(types: pd.DataFrame, others: pd.DataFrame) -> Iterator[Correction]:
    """others: the branches that have no correction of their own."""
    for row in types.itertuples():
        message = (
            f"Together, its {count(row.lines, 'branch', 'branches')} have {figure(row.factor, 2)} "
            f"± {figure(Z_95 * row.std, 1)} times their recorded resistance. Check the type's "
            "ohms per km, and the units of length."
        )
        if edits := _edits("conductor", others[others["conductor_type"] == row.Index], row.factor):
            facts = str(row.Index), "1", figure(row.factor), row.differs, message
            yield Correction("conductor", *facts, edits=edits)


def _resistances(branches: pd.DataFrame, type_factor: pd.Series) -> Iterator[Correction]:
    """Those that the row of their conductor type does not account for."""
    runs, groups = _runs(branches), branches.groupby("run")
    for row in runs[runs["differs"] >= SURE].itertuples():
        lines = groups.get_group(row.Index).dropna(subset="recorded_r_ohm")
        factors = lines["conductor_type"].map(type_factor).fillna(1)
        usual = np.average(factors, weights=lines["recorded_r_ohm"] * lines["ohm_factor"])
        own = abs(row.factor - usual) > max(RESISTANCE_TOLERANCE * usual, Z_95 * row.std)
        if lines["measured"].iloc[0] >= MEASURED_SHARE and (own or usual == 1):
            recorded = lines["recorded_r_ohm"].sum()
            message = (
                f"Its resistance is {figure(row.factor, 2)} ± {figure(Z_95 * row.std, 1)} times "
                "the recorded one. Check its length, its conductor and its joints."
            )
            yield Correction(
                "resistance",
                some([_name(line) for line in lines.itertuples()]),
                figure(recorded),
                figure(recorded * row.factor),
                row.differs * lines["confidence"].iloc[0],
                message,
                lines["x"].iloc[len(lines) // 2],
                lines["y"].iloc[len(lines) // 2],
                _edits("resistance", lines, row.factor),
                lines["verified"].all(),
            )
