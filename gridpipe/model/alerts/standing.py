"""Faults that are there from the window's first day, where something else makes them plain."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from gridpipe.findings import Z_95
from gridpipe.model.alerts.changes import JOINT_ADVICE, LEAD, LEAST_KWH_PER_DAY, NEUTRAL_ADVICE
from gridpipe.model.alerts.signatures import Signatures
from gridpipe.model.alerts.table import Alert, customers, describe_branch
from gridpipe.model.shunts import SwitchedLoad
from gridpipe.network.network import LINE
from gridpipe.records.naming import OnRecord
from gridpipe.sweep.history import NEUTRAL
from gridpipe.text import figure, ohms

# A neutral of half the section, or a single-phase loop, has twice a phase's resistance. Twice that
# again is no choice of conductor, and a service so much longer than nine in ten is rare.
PLAIN_FACTOR = 4.0
LEAST_SPURS = 8
# The days share some of their errors, so more than this many make a resistance no surer.
INDEPENDENT_DAYS = 9
# With no earlier days to compare, only a drop this large at a usual day's peak is called a fault.
LEAST_DROP_PU = 0.01
# Another explanation, such as a very long service or a wrong record, remains possible.
CONFIDENCE = 0.8


def high_resistances(
    signatures: Signatures, history: pd.DataFrame, on_record: OnRecord
) -> Iterator[Alert]:
    """Conductors with far more resistance than their branch's others, the records, or other spurs.

    A spur feeds one meter, or one phase.

    history: `LayerResult.history`, with the `run` of `on_record` that each row is of.
    """
    feeder, branches = signatures.feeder, signatures.feeder.branches
    wires = history.groupby(["run", "phase"])[["r_ohm", "r_std_ohm", "peak_a"]].median()
    wires = wires.reset_index()
    wires["r_std_ohm"] /= np.sqrt(min(history["timestamp"].nunique(), INDEPENDENT_DAYS))
    wires["branch"] = np.searchsorted(on_record.run, wires["run"], side="right") - 1
    # A branch with one conductor has the resistance of the final fit, which uses every meter.
    is_alone = ~wires.duplicated("run", keep=False)
    is_loop = np.isin(on_record.run, wires["run"][wires["phase"] != ""])
    loops = branches[: len(on_record)].as_loops(is_loop)
    for name, ohm in (("r_ohm", loops.z1_ohm.real), ("r_std_ohm", loops.r_std_ohm)):
        whole_run = np.bincount(on_record.run, ohm)[wires["run"]]
        wires[name] = wires[name].mask(is_alone, whole_run)
    # One of several has no more than the final fit gives them all: 3 r1 + (r0 - r1) / 3.
    together = np.bincount(on_record.run, (8 * loops.z1_ohm.real + loops.z0_ohm.real) / 3)
    wires["r_ohm"] = wires["r_ohm"].clip(upper=together[wires["run"]])
    wires["most_ohm"] = wires["r_ohm"].clip(lower=0) + Z_95 * wires["r_std_ohm"]
    fed = feeder.meters_fed[wires["branch"] + 1]
    is_line = branches.kind[wires["branch"]] == LINE
    is_spur = (fed == 1) | (wires["phase"] != "") & is_alone
    spurs = wires["most_ohm"][is_spur & is_line].dropna()
    recorded = np.bincount(on_record.run, on_record.r_ohm * on_record.ohm_factor)

    drops_enough = wires["r_ohm"] * wires["peak_a"] > LEAST_DROP_PU * feeder.reference_v
    for wire in wires[is_line & drops_enough].itertuples():
        siblings = wires[(wires["run"] == wire.run) & (wires["phase"] != wire.phase)]
        usual = {"its other conductors have at most": siblings["most_ohm"].max()}
        if recorded[wire.run] > 0:
            usual["the records give"] = recorded[wire.run]
        if wire.Index in spurs.index and len(spurs) >= LEAST_SPURS:
            usual["nine in ten spurs have under"] = spurs.drop(wire.Index).quantile(0.9)
        known = pd.Series(usual).dropna()
        least_ohm = wire.r_ohm - Z_95 * wire.r_std_ohm
        drop_pu = (least_ohm - known.min()) * wire.peak_a / feeder.reference_v
        if not (least_ohm > PLAIN_FACTOR * known.min() and drop_pu > LEAST_DROP_PU):
            continue
        is_neutral, factor = wire.phase == NEUTRAL, feeder.ohm_factor[wire.branch + 1]
        conductor = "The neutral of" if is_neutral else f"Phase {wire.phase} of"
        message = (
            f"{conductor if len(siblings) else 'The conductor of'} "
            f"{describe_branch(branches, wire.branch)} has {ohms(wire.r_ohm * factor)} throughout "
            f"the window, while {known.idxmin()} {ohms(known.min() * factor)}. "
            + (NEUTRAL_ADVICE if is_neutral else JOINT_ADVICE)
        )
        phases = [k for k, name in enumerate(feeder.rotation) if name == wire.phase] or [0, 1, 2]
        yield Alert(
            "neutral_fault" if is_neutral else "bad_joint",
            branches.name[wire.branch],
            customers(feeder, signatures.behind(wire.branch, phases)),
            history["timestamp"].min(),
            CONFIDENCE,
            message,
        )


def switched_loads(loads: Iterable[SwitchedLoad], times: pd.DatetimeIndex) -> Iterator[Alert]:
    for load in loads:
        if (kwh_per_day := 24 * load.drawn_w.mean() / 1e3) >= LEAST_KWH_PER_DAY:
            message = (
                f"Something without a meter switches about {figure(load.step_w / 1e3, 2)} kW "
                f"near {load.near}. If it is a load, it draws {figure(kwh_per_day, 2)} kWh a day. "
                f"{LEAD}, such as street lighting."
            )
            since = times[np.argmax(load.drawn_w > load.step_w / 2)].floor("D")
            yield Alert("unmetered_load", load.near, load.near, since, CONFIDENCE, message)
