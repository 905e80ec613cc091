"""The learned transformers' names and loads, and the meters whose record names another."""

import numpy as np
import pandas as pd

from gridpipe.findings import SURE, Flag
from gridpipe.model.grid_model import TRANSFORMER_COLUMNS
from gridpipe.model.levels import feeding_transformers
from gridpipe.model.ratios import Ratios
from gridpipe.results import MeterSamples, Topology
from gridpipe.text import some


def describe_transformers(
    samples: MeterSamples, topology: Topology, branches: pd.DataFrame, ratios: Ratios
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Details.transformers`, and a row for each meter that has one."""
    network = topology.network()
    channels = samples.channels[["meter_id", "recorded_transformer"]].assign(transformer=-1)
    feeding = feeding_transformers(network, branches["kind"])
    channels.loc[topology.placed, "transformer"] = feeding[network.channel_bus]
    meters = channels[channels["transformer"] >= 0].drop_duplicates("meter_id")
    names = _name_transformers(meters, set(channels["recorded_transformer"]))
    at, columns = names.index.to_numpy(np.int64), channels.groupby("transformer").indices

    def peak_kva(own: np.ndarray) -> float:
        p_w, q_var = (np.nansum(power[:, own], axis=1) for power in (samples.p_w, samples.q_var))
        return float(np.hypot(p_w, q_var).max() / 1e3)

    letters = np.array(list(topology.rotation))
    phases = [
        "".join(sorted(letters[fed])).replace("AC", "CA") for fed in network.phases_fed[at + 1]
    ]
    table = {
        "transformer_id": names.to_numpy(),
        "to_bus": branches["to_bus"].to_numpy()[at],
        "phase": np.array(phases, object),
        "meters": meters.groupby("transformer").size().to_numpy(),
        "peak_kva": np.array([peak_kva(columns[branch]) for branch in at]),
        "ratio": ratios.branch[at, 0],
        "clock": network.clock[at],
    }
    served = meters.assign(
        transformer_id=meters["transformer"].map(names),
        transformer_confidence=meters["transformer"].map(branches["transformer_confidence"]),
    )
    return pd.DataFrame(table, columns=list(TRANSFORMER_COLUMNS)), served


def _name_transformers(meters: pd.DataFrame, taken: set[str]) -> pd.Series:
    """By `transformer`, the ID that most of its meters have on record, or else a made one.

    meters: `meter_id, transformer, recorded_transformer`, for those that have a transformer.
    taken: every ID on record. Of two transformers with a claim to one, the stronger claim holds.
    """
    recorded = meters[meters["recorded_transformer"] != ""]
    claims = (
        recorded.groupby(["transformer", "recorded_transformer"]).size().reset_index(name="votes")
    )
    # Of equal claims, that of the transformer with fewer others comes first.
    claims["rivals"] = claims.groupby(["transformer", "votes"])["votes"].transform("size")
    claims = claims.sort_values(["votes", "rivals"], ascending=[False, True])
    names: dict[int, str] = {}
    given: set[str] = set()
    for transformer, name in zip(
        claims["transformer"], claims["recorded_transformer"], strict=True
    ):
        if transformer not in names and name not in given:
            names[transformer] = name
            given.add(name)
    taken = set(taken)
    for transformer, meter in meters.groupby("transformer")["meter_id"].min().items():
        if transformer not in names:
            name = f"T-{meter}"
            while name in taken:
                name += "+"
            names[transformer] = name
            taken.add(name)
    return pd.Series(names, dtype=object).sort_index()


def flag_wrong_transformers(meters: pd.DataFrame) -> tuple[Flag, ...]:
    """meters: `meter_id, transformer_id, transformer_confidence, recorded_transformer`."""
    meters = meters[
        (meters["recorded_transformer"] != "") & (meters["transformer_confidence"] >= SURE)
    ]
    claims = meters.groupby(["recorded_transformer", "transformer_id"])["meter_id"].agg(list)
    on_record = set(meters["recorded_transformer"])
    details: dict[str, str] = {}
    for (recorded, learned), own in claims.items():
        if recorded == learned:
            continue
        holders = claims.get((recorded, recorded), [])
        if len(holders) == len(own) and learned not in on_record:
            for these, those in ((own, holders), (holders, own)):
                details |= dict.fromkeys(
                    these,
                    f"It is recorded on transformer {recorded} with {some(those)}, but does not "
                    "share one with them. The readings cannot say whose record is wrong.",
                )
        else:
            detail = (
                f"It is recorded on transformer {recorded}, and its voltage puts it on {learned}."
            )
            details |= dict.fromkeys(own, detail)
    return tuple(Flag(meter, "wrong_transformer", details[meter]) for meter in sorted(details))
