"""What perfect stages would make of a simulation, for testing the stages that follow them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.cleaning import clean_readings
from gridpipe.findings import Check, Findings
from gridpipe.model.assembly import assemble_model
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.levels import nominal_voltage
from gridpipe.results import FinalFit, MeterSamples, Topology
from gridpipe.stages import layer_branches

OHMS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]


def sample_channels(given, voltage_v):
    """`MeterSamples.channels` of one level, with the usual values in the columns not given."""
    usual = {
        "channel": "", "is_head": False, "phases": 3, "recorded_phase": "",
        "recorded_transformer": "", "fuse_a": np.nan, "power_labels": "", "voltage_factor": 1.0,
        "base_v": nominal_voltage(np.nanmedian(voltage_v)), "zero_reactive": False,
        "between_phases": False, "verified": False, "x": np.nan, "y": np.nan,
    }  # fmt: skip
    return given.assign(**{name: value for name, value in usual.items() if name not in given})


def true_samples(simulation):
    """The readings as they are, without any cleaning."""
    channels = _channels(simulation)
    wide = simulation.readings.pivot(index="timestamp", columns=["meter_id", "phase"])
    order = pd.MultiIndex.from_frame(channels[["meter_id", "channel"]])
    voltage, p, q = (wide[name][order].to_numpy() for name in ("voltage_v", "p_kw", "q_kvar"))
    rows = simulation.readings.groupby("meter_id").size().rename("rows").reset_index()
    return MeterSamples(
        feeder_id=simulation.scenario.feeder_id,
        times=wide.index,
        channels=sample_channels(
            channels[["meter_id", "channel", "is_head", "phases", "recorded_phase"]], voltage
        ),
        voltage_v=voltage,
        p_w=1e3 * p,
        q_var=1e3 * q,
        meter_ids=tuple(rows["meter_id"]),
        accounting=rows.assign(outcome="used", reason="")[
            ["meter_id", "outcome", "reason", "rows"]
        ],
        findings=Findings(),
    )


def true_feeder(simulation, samples=None, *, std_share=0.02):
    """The layered tree that the meters can show, with the true impedances.

    Dead ends are gone, and branches in series with no meter between them are joined. Every
    standard error is `std_share` of its value. samples: the cleaned ones, if they are referred.
    """
    feeder, channels = simulation.feeder, _channels(simulation)
    feeds = feeder.tree.paths[feeder.tree.index(channels["bus"])]
    above = feeder.branches[feeds.all(axis=0)]  # without a head meter, down to the first junction
    root = above["to_bus"].iloc[-1] if len(above) else feeder.tree.buses[0]
    shown = feeds.any(axis=0) & ~feeds.all(axis=0)
    table = feeder.branches.copy()
    if samples:
        table[OHMS] = table[OHMS].mul((samples.reference_v / table["base_v"]) ** 2, axis=0)
    series = table[shown].groupby(pd.factorize(_keys(feeds[:, shown]))[0])
    r, x, r0, x0, length_m = series[[*OHMS, "length_m"]].sum(min_count=1).to_numpy(float).T
    conductor = series["conductor"].first().where(series["conductor"].nunique() == 1)
    ends = series["from_bus"].first(), series["to_bus"].last()
    tree = (samples or true_samples(simulation)).on_tree(root, *ends, channels["bus"])
    tree = tree.with_branches(
        z1_ohm=r + 1j * x,
        z0_ohm=ASSUMED_ZERO_SEQUENCE_RATIO * (r + 1j * x) if feeder.balanced else r0 + 1j * x0,
        r_std_ohm=std_share * r,
        x_std_ohm=std_share * x,
        conductor=[name if isinstance(name, str) else "" for name in conductor],
        length_m=length_m,
        confidence=1,
    )
    network = tree.network
    tree = tree.with_channels(
        phase=channels["phase"],
        phase_confidence=np.where(channels["phase"] == "", np.nan, 1.0),
        path_r_std_ohm=np.sqrt(network.path_sums((std_share * r) ** 2))[network.channel_bus],
    )
    return layer_branches(Topology(tree, Findings())).feeder


def true_model(simulation, *, std_share=0.02, findings=None):
    """The model of `true_feeder`. `findings` replace its one passed check."""
    passed = Findings(checks=(Check("voltage_residual", True, "The model fits the voltages."),))
    samples = replace(true_samples(simulation), findings=passed if findings is None else findings)
    return model_of(samples, true_feeder(simulation, std_share=std_share))


def referred_truth(simulation, *, std_share=0.02):
    """The cleaned samples of a feeder with transformers, and its tree at their voltage."""
    samples = clean_readings(simulation.scenario.feeder_id, simulation.readings, simulation.meters)
    return samples, true_feeder(simulation, samples, std_share=std_share)


def model_of(samples, feeder):
    prediction = feeder.predict(samples.filled_power_va(), samples.without_steps(feeder).voltage_v)
    fit = FinalFit(feeder, prediction, Findings())
    return assemble_model(samples, Topology(feeder, samples.findings), fit)


def changed(model, **fields):
    """The model with other fields in its feeder."""
    return replace(model, feeder=replace(model.feeder, **fields))


def changed_branches(model, **columns):
    return changed(model, branches=model.feeder.branches.assign(**columns))


def changed_channels(model, **columns):
    return changed(model, channels=model.feeder.channels.assign(**columns))


def with_resistances(model, factor):
    z1_ohm, z0_ohm = model.feeder.branches.z1_ohm, model.feeder.branches.z0_ohm
    z1_ohm, z0_ohm = (factor * z.real + 1j * z.imag for z in (z1_ohm, z0_ohm))
    return changed_branches(model, z1_ohm=z1_ohm, z0_ohm=z0_ohm)


def renamed(model, meters=None, buses=None):
    meters, feeder, details = meters or {}, model.feeder.renamed(buses or {}), model.details
    details = replace(
        details,
        meter_ids=tuple(meters.get(each, each) for each in details.meter_ids),
        predictions=details.predictions.replace({"meter_id": meters}),
    )
    ids = [meters.get(each, each) for each in feeder.channels.meter_id]
    return replace(model, feeder=feeder.with_channels(meter_id=ids), details=details)


def _keys(feeds):
    return pd.Series([fed.tobytes() for fed in feeds.T], dtype=object)


def _channels(simulation):
    terminals = simulation.feeder.terminals.query("metered").copy()
    terminals.loc[terminals.duplicated(["meter_id", "channel"], keep=False), "phase"] = ""
    terminals.loc[terminals["channel"] != "", "phases"] = 1
    channels = terminals.drop_duplicates(["meter_id", "channel"])
    return channels.sort_values(["meter_id", "channel"], ignore_index=True)
