"""A feeder's verdict: its grading, and what to do and to look at, in plain words."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.findings import SURE, Findings
from gridpipe.model.alerts.table import FAULTS
from gridpipe.model.grading import (
    IN_DOUBT,
    RESISTANCE_MARGIN,
    Grading,
    VerdictLevel,
    grade,
    median_margin,
)
from gridpipe.model.grid_model import GridModel
from gridpipe.model.result import FeederResult
from gridpipe.text import count, figure, some

HEADLINES: dict[VerdictLevel, str] = {
    "failed": "These readings give no model that can be trusted.",
    "weak": "Treat this model as a sketch, and check it before deciding anything on it.",
    "fair": "This model is usable, but some of its details are uncertain.",
    "good": "This model can be trusted, as far as these meters can see.",
}
MOST_ACTIONS = 3
# The flags that call for something to be done, the most pressing first.
FLAG_ACTIONS = {
    "wrong_feeder": "Correct the feeder on record for",
    "wrong_transformer": "Correct the transformer on record for",
    "wrong_phase": "Correct the phase on record for",
    "power_scale": "Check the current-transformer ratio, and for a bypass, at",
    "reversed_power": "Check the sign of the power, or the wiring, at",
    "poor_fit": "Check for a fault or for unmetered load at",
    "duplicate": "Remove the repeated readings of",
    "voltage_scale": "Correct the voltage's unit or ratio for",
    "clock_shift": "Correct the clock of",
    "stuck": "Check the stuck readings of",
}


@dataclass(frozen=True)
class Verdict:
    """actions: the first things to do. `look_at` and `advice` hold the rest.

    work: those of the actions, and of `look_at`, that mend a record or a meter.
    concern: how much worse than perfect, by which feeders of one level are ordered.
    """

    level: VerdictLevel
    reasons: tuple[str, ...]
    actions: tuple[str, ...]
    look_at: tuple[str, ...]
    assumptions: tuple[str, ...]
    advice: tuple[str, ...]
    concern: float = 0
    work: tuple[str, ...] = ()

    @property
    def headline(self) -> str:
        return HEADLINES[self.level]


def judge(result: FeederResult) -> Verdict:
    findings, model = result.all_findings, result.usable_model
    grading = grade(model.feeder, model.details) if model else Grading("failed", result.problems)
    urgent, (to_mend, other_flags) = findings.messages("advice"), _flag_summary(findings)
    to_mend = (*_corrections(model), *to_mend) if model else to_mend
    advice = _advice(model, grading.level, " ".join(urgent).lower()) if model else ()
    actions = (*urgent, *to_mend, *advice)[:MOST_ACTIONS]
    look_at = (
        *to_mend,
        *findings.messages("finding"),
        *other_flags,
        *(_doubts(model) if model else ()),
    )
    return Verdict(
        grading.level,
        grading.reasons,
        actions,
        tuple(each for each in look_at if each not in actions),
        findings.messages("assumption"),
        tuple(each for each in (*urgent, *advice) if each not in actions),
        grading.concern,
        to_mend,
    )


def doubtful_branches(model: GridModel) -> pd.DataFrame:
    return model.branches[model.branches["confidence"] < SURE].sort_values("confidence")


def clear_phases(result: FeederResult) -> pd.DataFrame:
    """`meter_id, phase, phase_confidence`, which stand even if the tree fails, if most are sure."""
    columns = ["meter_id", "phase", "phase_confidence"]
    if result.model is None:
        return pd.DataFrame(columns=columns)
    meters = result.model.meters[columns].dropna()
    return meters if (meters["phase_confidence"] < SURE).mean() <= IN_DOUBT[1] else meters[:0]


def _flag_summary(findings: Findings) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A sentence for each kind of flag: those that call for action, and the others."""
    flagged: dict[str, dict[str, None]] = defaultdict(dict)
    for flag in findings.flags:
        flagged[flag.name][flag.meter_id] = None

    def meters(name: str) -> str:
        return f"{count(len(flagged[name]), 'meter')} flagged {name}: {some(flagged[name])}."

    actions = (
        f"{action} {meters(name)}" for name, action in FLAG_ACTIONS.items() if name in flagged
    )
    return tuple(actions), tuple(meters(name) for name in flagged if name not in FLAG_ACTIONS)


def _corrections(model: GridModel) -> tuple[str, ...]:
    sure = model.corrections["kind"][model.corrections["confidence"] >= SURE]
    sentence = f"Make the {count(len(sure), 'sure correction')} in corrections.csv to your records."
    return () if sure.isin(FLAG_ACTIONS).all() else (sentence,)


def _doubts(model: GridModel) -> tuple[str, ...]:
    branches = doubtful_branches(model)
    names = list(branches["from_bus"] + " → " + branches["to_bus"])
    number = count(len(names), "doubtful branch", "doubtful branches")
    return (f"{number}, dashed in the diagram: {some(names, 3)}.",) if names else ()


def _advice(model: GridModel, level: VerdictLevel, already: str) -> tuple[str, ...]:
    """What the model itself shows to be lacking, but for topics that a stage has advised on."""
    branches, advice = model.feeder.branches, {}
    has_fault = model.details.alerts["kind"].isin(FAULTS).any()  # which more days would not cure
    if (level != "good" or len(doubtful_branches(model))) and not has_fault:
        days = (model.details.end - model.details.start) / pd.Timedelta(days=1)
        advice["days"] = (
            f"Use more days of readings. With four times these {figure(days, 2)}, the error bars "
            "would be about half as wide, and shorter branches would show."
        )
    steps = np.diff(np.unique(model.details.predictions["measured_v"]))
    error_v = model.details.voltage_error_v
    # Rounding to a step adds a twelfth of its square to the error's.
    if level != "good" and len(steps) > 1 and steps.min() ** 2 / 12 > error_v**2 / 3:
        advice["resol"] = (
            "Export the voltages with another decimal. These are rounded to "
            f"{figure(steps.min(), 2)} V, which is much of the error."
        )
    if not model.feeder.head_meter:
        place = "substation" if len(model.transformers) else "transformer's secondary"
        advice["head meter"] = (
            f"Add a head meter. A voltage reading at the {place} would give the impedance above "
            "the first junction."
        )
    known = branches[branches.x_known]
    x_margin = median_margin(known.x_std_ohm, known.z1_ohm.imag)
    if len(branches) and not len(known):
        advice["reactive"] = "Add reactive power readings, which would give the reactances."
    elif x_margin > RESISTANCE_MARGIN[0] and (branches.conductor == "").all():
        advice["conductor"] = (
            "List the conductors in use (--conductors), which would pin down the reactances and, "
            "with ohms per km, give lengths."
        )
    return tuple(sentence for topic, sentence in advice.items() if topic not in already)
