"""What a survey has verified stands in the model, whatever the readings say.

Until now it was only a strong prior. So it has helped to place its neighbours, and where the fit
still differs from it, the readings contradict it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.findings import SURE, Findings, Flag, Note
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches
from gridpipe.records import Records
from gridpipe.records.corrections import RECORDED, Correction
from gridpipe.text import some


def without_verified(corrections: list[Correction]) -> tuple[list[Correction], Findings]:
    """Those that are left to do, and what there is to say of the others."""
    disputed = [each for each in corrections if each.verified and each.confidence >= SURE]
    flags = (Flag(each.name, "contradicts_survey", each.message) for each in disputed)
    message = (
        "The readings clearly contradict what a survey has verified, which was kept. Check whether "
        f"it has changed since, or a meter's ID was mixed up: {some(c.name for c in disputed)}. "
    )
    notes = (Note("advice", message + disputed[0].message),) if disputed else ()
    of_meters = tuple(flag for flag, c in zip(flags, disputed, strict=True) if c.is_of_meter)
    return [c for c in corrections if not c.verified], Findings(notes=notes, flags=of_meters)


def as_surveyed(feeder: Feeder, channels: pd.DataFrame, records: Records | None) -> Feeder:
    """channels: `MeterSamples.channels`."""
    verified, own = channels["verified"].to_numpy(bool), feeder.channels
    held = verified & (channels["recorded_phase"] != "") & (own.channel == "") & (own.phase != "")
    feeder = feeder.with_channels(
        phase=np.where(held, channels["recorded_phase"], own.phase),
        phase_confidence=np.where(held, 1, own.phase_confidence),
        verified_transformer=np.where(verified, channels["recorded_transformer"], ""),
    )
    if not (records and feeder.from_records):
        return feeder
    laterals = records.branches[records.branches["verified"]]
    for start, end in zip(laterals["recorded_from_bus"], laterals["to_bus"], strict=True):
        if end in feeder.branches.to_bus and end not in _above(
            feeder := _with_bus(feeder, records, start), start
        ):
            starts = np.where(feeder.branches.to_bus == end, start, feeder.branches.from_bus)
            feeder = feeder.with_branches(from_bus=starts)
    meters = records.meters[records.meters["verified"]]
    for meter, bus in zip(meters["meter_id"], meters["recorded_bus"], strict=True):
        feeder = _with_bus(feeder, records, bus)
        feeder = feeder.with_channels(bus=np.where(own.meter_id == meter, bus, feeder.channels.bus))
    return feeder


def _above(feeder: Feeder, bus: str) -> list[str]:
    """It, and those on its path to the root."""
    start = dict(zip(feeder.branches.to_bus, feeder.branches.from_bus, strict=True))
    path = [bus]
    while path[-1] in start:
        path.append(start[path[-1]])
    return path


def _with_bus(feeder: Feeder, records: Records, bus: str) -> Feeder:
    """With the recorded branches that lead to it, if the fit has left them out."""
    if bus == feeder.root_bus or bus in feeder.branches.to_bus:
        return feeder
    row = records.network.buses.index(bus)
    line = records.buses.iloc[row]
    feeder = _with_bus(feeder, records, line["recorded_from_bus"])
    branch = Branches.of(
        from_bus=[line["recorded_from_bus"]],
        to_bus=bus,
        base_v=feeder.base_v[feeder.network.buses.index(line["recorded_from_bus"])],
        z1_ohm=line["expected_ohm"],
        z0_ohm=line["expected_ohm"] * records.zero_sequence_ratio()[row - 1],
        x_known=False,
        confidence=1,
        status=RECORDED,
        line_id=line["line_id"] if isinstance(line["line_id"], str) else "",
    )
    return replace(feeder, branches=feeder.branches + branch)
