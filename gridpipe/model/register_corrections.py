"""The transformers' names, and the meters whose record names another phase or transformer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridpipe.findings import SURE
from gridpipe.network.feeder import Feeder
from gridpipe.network.naming import name_transformers
from gridpipe.records import Records
from gridpipe.records.corrections import Correction
from gridpipe.records.edits import Edit
from gridpipe.text import some

VERIFIED_VOTES = 2
EITHER = 0.5  # the confidence where it may as well be the others' record that is wrong


def with_named_transformers(channels: pd.DataFrame, feeder: Feeder) -> Feeder:
    """With each transformer's ID. channels: `MeterSamples.channels`, here and below.

    A verified meter has more votes, which the name of a copy gives it.
    """
    ids, meters = feeder.branches.transformer_id.copy(), _served(channels, feeder)
    claims = [
        (meter.meter_id + " " * vote, meter.transformer, meter.recorded_transformer)
        for meter in meters.itertuples()
        for vote in range(VERIFIED_VOTES if meter.verified else 1)
    ]
    for branch, name in name_transformers(claims, set(channels["recorded_transformer"])).items():
        ids[branch] = name
    return feeder.with_branches(transformer_id=ids)


def _served(channels: pd.DataFrame, feeder: Feeder) -> pd.DataFrame:
    """The meters that have a transformer, with the branch that is their `transformer`."""
    above = feeder.transformer_above[feeder.network.channel_bus]
    channels = channels.assign(transformer=above, phase=feeder.channels.phase)
    return channels[channels["transformer"] >= 0].drop_duplicates("meter_id")


def wrong_phases(
    channels: pd.DataFrame, feeder: Feeder, records: Records | None
) -> Iterator[Correction]:
    """Against the meters file, or else against the records if those name most phases alike."""
    learned = feeder.channels
    single = (learned.channel == "") & (learned.phase != "")
    recorded = channels["recorded_phase"].to_numpy(object)
    if records:
        on_record = records.phases_of(channels["meter_id"])
        if np.sum((on_record == learned.phase) & single) > np.sum((on_record != "") & single) / 2:
            recorded = np.where((recorded == "") | (recorded == learned.phase), on_record, recorded)
    # The readings settle whether a meter is between two phases, and not the record.
    alike = np.char.str_len(recorded.astype(str)) == np.char.str_len(learned.phase.astype(str))
    for k in np.flatnonzero(single & alike & (recorded != learned.phase)):
        meter, phase = learned.meter_id[k], learned.phase[k]
        yield Correction(
            "wrong_phase",
            meter,
            recorded[k],
            phase,
            learned.phase_confidence[k],
            f"Recorded on phase {recorded[k]}, but its readings follow phase {phase}.",
            edits=(Edit("wrong_phase", meter, learned=phase),),
            verified=channels["verified"].iloc[k]
            and channels["recorded_phase"].iloc[k] not in ("", phase),
        )


def wrong_transformers(channels: pd.DataFrame, feeder: Feeder) -> Iterator[Correction]:
    meters = _served(channels, feeder)
    learned_on = feeder.branches[meters["transformer"].to_numpy()]
    meters = meters.assign(
        learned=learned_on.transformer_id,
        chance=learned_on.transformer_confidence,
        primary=learned_on.from_bus,
    )
    meters = meters[meters["recorded_transformer"] != ""].set_index("meter_id", drop=False)
    claims = meters.groupby(["recorded_transformer", "learned"])["meter_id"].agg(list)
    on_record, listed = set(meters["recorded_transformer"]), set[str]()
    for (recorded, learned), own in claims.items():
        holders = claims.get((recorded, recorded), [])
        is_new = learned not in on_record
        if recorded == learned or (is_new and _may_be_a_bank(meters.loc[own], meters.loc[holders])):
            continue
        is_tie = len(holders) == len(own) and is_new
        for these, those in ((own, holders), (holders, own))[: 1 + is_tie]:
            message = (
                f"It is recorded on transformer {recorded}, and its voltage puts it on {learned}."
            )
            if is_tie:
                message = (
                    f"It is recorded on transformer {recorded} with {some(those)}, but does not "
                    "share one with them. The readings cannot say whose record is wrong."
                )
            chance = meters["chance"][own + holders * is_tie].min()
            for meter in sorted(set(these) - listed):
                listed.add(meter)
                yield Correction(
                    "wrong_transformer",
                    meter,
                    recorded,
                    "" if is_tie else learned,
                    EITHER * (chance >= SURE) if is_tie else chance,
                    message,
                    edits=(Edit("wrong_transformer", meter, learned=learned),),
                    verified=meters["verified"][meter],
                    flagged=chance >= SURE,
                )


def _may_be_a_bank(own: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Units on different phases of one bus read the same, whether or not they share an ID."""
    one, other = set(own["phase"]), set(others["phase"])
    beside = set(own["primary"]) == set(others["primary"])
    return beside and one.isdisjoint(other) and one | other <= set("ABC")
