"""Where the utility's records disagree with a model."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.compare.differences import Difference, compare
from gridpipe.compare.pair import Pair, Part, by_meter, common_bus, has_named_phases, with_meters
from gridpipe.compare.stretches import NEW_BRANCH_STDS
from gridpipe.errors import InputError
from gridpipe.model.grid_model import GridModel
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import TRANSFORMER
from gridpipe.network.parts import Branches, Channels
from gridpipe.readings import ReadOptions
from gridpipe.records.corrections import RESISTANCE_TOLERANCE
from gridpipe.records.formats import RecordsFile, open_records
from gridpipe.records.tree import IMPEDANCES
from gridpipe.records.wiring import feeder_tree
from gridpipe.text import count, some

# Reactance depends on how the conductors lie, which records seldom say.
TOLERANCES: dict[Part, float] = {"r": RESISTANCE_TOLERANCE, "x": 0.5}
# Single-phase meters may show only (2 z1 + z0) / 3. If the records give no z0, z1 rests on the
# assumed z0 / z1 of 4, and is off by up to this if the true ratio is between 2.3 and 6.4.
SPLIT_TOLERANCE = 0.4


@dataclass(frozen=True)
class RecordsCheck:
    """scope: what could be compared, without which an empty list says little."""

    differences: list[Difference]
    scope: str


def compare_records(
    model: GridModel, path: Path, *, options: ReadOptions | None = None
) -> RecordsCheck:
    """What the readings contradict in the records, the surest first."""
    learned = by_meter(model.feeder)
    file = open_records(Path(path), options or ReadOptions()).part(learned.feeder_id)
    if file is None:
        raise InputError(
            f"{path} has several feeders, and none is {learned.feeder_id!r}. Give records that "
            "have it in their feeder_id column, or that hold this feeder alone."
        )
    places = _places(file, learned)
    recorded, with_zero_sequence = _as_feeder(file, places, learned)
    own = with_zero_sequence if model.feeder.unbalanced else []
    tolerances = {
        part: max(share, SPLIT_TOLERANCE) if model.feeder.unbalanced and part not in own else share
        for part, share in TOLERANCES.items()
    }
    recorded = _with_head(recorded, learned)
    pair = Pair(recorded, learned, tolerances, own, True, has_named_phases(model.feeder))
    pair = pair.of_meters(set(recorded.channels.meter_id))
    differences = compare(pair)
    meters = with_meters(learned, set(learned.channels.meter_id) - set(pair.meter_ids)).channels
    for meter, bus in zip(meters.meter_id, meters.bus, strict=True):
        message = f"Meter {meter} is on this feeder, at the model's bus {bus}, but the records "
        if meter in places.index:
            message += f"have it at bus {places['bus'][meter]}, which is not connected to it."
        else:
            message += "do not have it."
        differences.append(Difference("unrecorded", (meter,), message, 0))
    return RecordsCheck(differences, _scope(pair, file, places))


def _has_transformers(feeder: Feeder) -> bool:
    return TRANSFORMER in feeder.branches.kind


def _places(file: RecordsFile, learned: Feeder) -> pd.DataFrame:
    """`RecordsFile.places` of the model's meters."""
    meters, buses = learned.channels, file.wiring.graph
    if file.meters.empty and all(bus in buses for bus in meters.bus):
        # Our own branches.csv without its meters.csv: a bus is named after only one of its meters.
        named = zip(meters.meter_id, meters.bus, strict=True)
        file = replace(file, aliases=file.aliases | {m: bus for m, bus in named if m not in buses})
    places = file.places(learned.feeder_id, list(meters.meter_id))
    if places.drop(learned.head_meter, errors="ignore").empty:
        raise InputError(
            f"{file.name} places none of this feeder's meters ({some(meters.meter_id, 3)}). "
            "Name buses or a tool's loads after their meters, add a meter_id column, or put a "
            "meters.csv with meter_id and bus beside the file."
        )
    return places


def _as_feeder(
    file: RecordsFile, places: pd.DataFrame, learned: Feeder
) -> tuple[Feeder, list[Part]]:
    """The records, and the parts of the impedance whose zero sequence they give throughout.

    A resistance that they do not give has an infinite error, and any other none.
    """
    head, levels = learned.head_meter, _has_transformers(learned)
    # A model of one level is compared with one transformer's network, however few meters that has.
    enough = np.inf if levels else 0
    records = feeder_tree(file.wiring, places["bus"], head, file.wiring, set(), enough)
    if head in places.index or not levels:
        records = records.without_supply()
    rows = records.branches
    factor = (learned.reference_v / rows["base_v"].where(rows["base_v"] > 0)) ** 2 if levels else 1
    ohms = rows[IMPEDANCES].mul(factor, axis=0)
    r1, x1, r0, x0 = ohms.fillna(0).to_numpy().T
    branches = Branches.of(
        from_bus=rows["from_bus"],
        to_bus=rows["to_bus"],
        base_v=learned.reference_v,
        z1_ohm=r1 + 1j * x1,
        z0_ohm=r0 + 1j * x0,
        confidence=1,
        r_std_ohm=np.where(ohms["r_ohm"].isna(), np.inf, 0),
        x_std_ohm=0,
        x_known=ohms["x_ohm"].notna(),
    )
    places = places[places["bus"].isin(records.buses["to_bus"])]
    channels = _exact_channels(list(places.index), places["bus"], head).assign(
        phase=places["phase"]
    )
    parts = [p for p in TOLERANCES if (ohms[f"{p}0_ohm"].notna() | ~ohms[f"{p}_ohm"].gt(0)).all()]
    root_bus = records.buses["to_bus"][0]
    return replace(learned, root_bus=root_bus, branches=branches, channels=channels), parts


def _exact_channels(meter_ids: list[str], buses: pd.Series | list[str], head: str) -> Channels:
    is_head = [meter == head for meter in meter_ids]
    exact = {"phase_confidence": 1, "path_r_std_ohm": 0, "error_v": 0}
    return Channels.of(meter_id=meter_ids, bus=buses, is_head=is_head, **exact)


def _with_head(recorded: Feeder, learned: Feeder) -> Feeder:
    """The records with the head meter on their trunk where it fits best, if they do not place it.

    What lies above it, such as a transformer, is then left out of the comparison.
    """
    head, network = learned.head_meter, recorded.network
    if recorded.head_meter or not head:
        return recorded
    bus, path_ohm, recorded_reach = _trunk(recorded)
    junction, learned_ohm, learned_reach = _trunk(with_meters(learned, recorded.channels.meter_id))
    trunk_std = np.sqrt(learned.network.path_sums(learned.branches.r_std_ohm**2)[junction])
    trunk_ohm = max(learned_ohm[junction], trunk_std)
    every_bus = np.arange(len(path_ohm))
    on_trunk = network.common_ancestor(bus, every_bus) == every_bus
    above = np.flatnonzero(on_trunk & (path_ohm < path_ohm[bus]))
    if junction and len(above):
        # Records in other units are wrong on the trunk by the same factor as beyond it.
        scale = learned_reach / recorded_reach if learned_reach * recorded_reach > 0 else 1
        ratios = scale * (path_ohm[bus] - path_ohm[above]) / trunk_ohm
        nearest = np.argmin(np.abs(np.log(ratios)))
        # A trunk that the model barely shows may be none, with only a transformer on record.
        if trunk_ohm > NEW_BRANCH_STDS * trunk_std or ratios[nearest] < 2:
            bus = int(above[nearest])
    elif junction:
        bus = 0
    added = _exact_channels([head], [network.buses[bus]], head)
    return replace(recorded, channels=recorded.channels + added)


def _trunk(feeder: Feeder) -> tuple[int, Floats, float]:
    """The first junction, each bus's path resistance, and the meters' median beyond it."""
    network = feeder.network
    path_ohm = network.path_sums(feeder.branches.z1_ohm.real)
    junction = common_bus(network, network.channel_bus)
    return junction, path_ohm, float(np.median(path_ohm[network.channel_bus]) - path_ohm[junction])


def _scope(pair: Pair, file: RecordsFile, places: pd.DataFrame) -> str:
    customers = ~pair.model.channels.is_head
    phased = customers & (pair.reference.channels.phase != "") & (pair.model.channels.phase != "")
    known = np.isfinite(pair.reference.branches.r_std_ohm)
    scope = (
        f"Compared the places of {count(customers.sum(), 'meter')}, "
        f"{count(phased.sum(), 'phase')}, and the impedances of {known.sum()} of the "
        f"{count(len(known), 'branch', 'branches')} on record that lead to them."
    )
    if _has_transformers(pair.model):
        scope += (
            f" All ohms are referred to {pair.model.reference_v:g} V, so those on record count "
            "only where their voltage is given, in a table by the column base_v."
        )
    spellings = file.respellings | dict(zip(places["on_record_as"], places.index, strict=True))
    if pairs := [f"{one!r} as {other!r}" for one, other in spellings.items() if one != other]:
        scope += f" Names that differ only by case or width were taken as one: {some(pairs)}."
    return scope
