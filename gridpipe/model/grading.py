"""How far to trust a model: a grade for each thing that can be wrong, with its reason in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.findings import SURE, Z_95
from gridpipe.model.details import Details
from gridpipe.network.feeder import Feeder
from gridpipe.network.prediction import CLEAR_EXCESS, excess_error
from gridpipe.records.corrections import CONFIRMED, CORRECTED, RECORDED
from gridpipe.text import count, figure, some

VerdictLevel = Literal["failed", "weak", "fair", "good"]

# Each pair is the share past which a model is only fair, and the share past which it is weak.
# Error in the predicted voltage differences: past 0.7, half of their variance is unexplained.
VOLTAGE_ERROR = (0.4, 0.7)
# A model without error bars is good only if the error is under this: the readings are then exact.
EXACT_ERROR = 0.01
# Branches, phases or transformers in doubt, or unplaced meters: past a third, doubt is the rule.
IN_DOUBT = (0.1, 1 / 3)
# The typical 95% margin of a branch's resistance: neighbouring cable sizes differ by a quarter.
RESISTANCE_MARGIN = (0.25, 0.6)
# The same of a meter's path from the root. A voltage drop is off by the same share, and 8% of an
# allowed drop is about the error of the meters that would check it.
PATH_MARGIN = (0.08, 0.3)
# Sure claims that a half of the window contradicts. One in ten of them may be wrong.
CONTRADICTED = (0.05, 0.15)
# How much larger the voltage error is than that of a regression, which knows nothing of networks.
BEYOND_REGRESSION = (CLEAR_EXCESS, 1.0)
# The grades that a single warning gives.
FAIR, WEAK = 1.5, 2.5


class Reason(NamedTuple):
    """grade: under 1 is good, from 1 fair, and from 2 weak. The sentence may be empty."""

    grade: float
    sentence: str


@dataclass(frozen=True)
class Grading:
    """reasons: the gravest first. concern: the highest grade."""

    level: VerdictLevel
    reasons: tuple[str, ...]
    concern: float = 0


def grade(feeder: Feeder, details: Details) -> Grading:
    if details.problems:
        return Grading("failed", details.problems)
    reasons = sorted(_reasons(feeder, details), key=lambda reason: -int(reason.grade))
    concern = max(reason.grade for reason in reasons)
    level: VerdictLevel = "weak" if concern >= 2 else "fair" if concern >= 1 else "good"
    return Grading(level, tuple(sentence for _, sentence in reasons if sentence), concern)


def median_margin(std: Floats, value: Floats) -> float:
    """The typical 95% margin as a share of its value, or NaN if there is none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = Z_95 * std / value
    return float(np.nanmedian(shares)) if not np.isnan(shares).all() else np.nan


def _reasons(feeder: Feeder, details: Details) -> Iterator[Reason]:
    meters, branches = feeder.meters, feeder.branches
    warnings = [check for check in details.findings.checks if not check.passed]
    voltages = _voltages(details)
    for check in (each for each in warnings if each.name == "voltage_residual"):
        voltages = Reason(max(voltages.grade, FAIR), check.message)  # the same figure, and why
    yield voltages
    yield from _tests(details)
    yield _branches(feeder)
    yield _resistances(feeder, details)
    yield _paths(feeder)
    yield _places(feeder, details)
    if (single := meters.phase != "").any():
        yield _clear_for("phase", meters.phase_confidence[single], "single-phase meter")
    above = feeder.transformer_above[feeder.network.index(meters.bus)]
    if len(above := above[above >= 0]):
        yield _clear_for("transformer", branches.transformer_confidence[above], "meter")
    if not details.converged:
        yield Reason(FAIR, "The fit did not converge, so its error bars may be too narrow.")
    # A warning makes a model fair, but one that the feeder may be no tree puts all of it in doubt.
    for check in (each for each in warnings if each.name != "voltage_residual"):
        yield Reason(WEAK if check.name == "radiality" else FAIR, check.message)


def _scaled(share: float, limits: tuple[float, float]) -> float:
    return float(np.interp(np.nan_to_num(share, nan=1), [0, *limits, 2], [0, 1, 2, 3]))


def _voltages(details: Details) -> Reason:
    share = details.voltage_error_share
    tested = "left out of" if details.held_out_samples else "used in"
    return Reason(
        _scaled(share, VOLTAGE_ERROR),
        f"On samples {tested} the fit, its voltages are {figure(details.voltage_error_v, 2)} V "
        f"off (RMS). That is {share:.0%} of how much the meters' voltages vary against each other.",
    )


def _tests(details: Details) -> Iterator[Reason]:
    if not np.isnan(details.ridge_error_v):
        errors = details.voltage_error_v, details.voltage_error_share, details.ridge_error_v
        yield Reason(
            _scaled(excess_error(*errors), BEYOND_REGRESSION),
            f"A ridge regression on the loads is {figure(details.ridge_error_v, 2)} V off on the "
            "same samples.",
        )
    if not np.isnan(share := details.borne_out):
        yield Reason(
            _scaled(1 - share, CONTRADICTED),
            f"Both halves of the window bear out {share:.0%} of what the search was sure of.",
        )


def _branches(feeder: Feeder) -> Reason:
    confidence = feeder.branches.confidence
    total, doubtful = len(confidence), int((confidence < SURE).sum())
    branches = count(total, "branch", "branches")
    if not total:
        return Reason(2, "It has no branches: the readings cannot tell the meters' places apart.")
    if np.isnan(confidence).all():
        return Reason(0, f"It has {branches}, with no measure of confidence.")
    if feeder.from_records:
        confirmed, corrected, recorded = (
            int((feeder.branches.status == each).sum()) for each in (CONFIRMED, CORRECTED, RECORDED)
        )
        sentence = (
            f"Of its {branches}, the readings confirm {confirmed:,} and correct {corrected:,}, "
            f"while {recorded:,} rest on the records."
        )
        if doubtful:
            sentence += f" In all, {doubtful:,} are in doubt."
        return Reason(_grade_with_records(feeder), sentence)
    grade = _scaled(doubtful / total, IN_DOUBT)
    shown = f"{total - doubtful:,} of its" if doubtful else "all" if total > 1 else "its"
    sentence = f"The readings clearly show {shown} {branches}."
    on_bus = np.bincount(feeder.network.index(feeder.meters.bus))
    if sharing := int(on_bus[on_bus > 1].sum()):
        sentence += f" {sharing} meters share a bus with others too close to tell apart."
    return Reason(grade, sentence)


def _grade_with_records(feeder: Feeder) -> float:
    """Records add branches too short to show, so each counts by its resistance.

    A model that is mostly the records' word is at best fair, however likely that word is.
    """
    branches = feeder.branches
    share = branches.z1_ohm.real.clip(min=0) / (branches.z1_ohm.real.clip(min=0).sum() or 1)
    grade = _scaled(share @ (branches.confidence < SURE), IN_DOUBT)
    return max(grade, FAIR) if share @ branches.measured < 1 / 2 else grade


def _resistances(feeder: Feeder, details: Details) -> Reason:
    branches = feeder.branches
    shown = branches.status != RECORDED
    branches = branches[shown] if shown.any() else branches
    if np.isnan(share := median_margin(branches.r_std_ohm, branches.z1_ohm.real)):
        exact = details.voltage_error_share < EXACT_ERROR
        return Reason(
            float(not exact), "Its impedances have no error bars." if len(branches) else ""
        )
    sentence = f"A typical branch's resistance is known to {_margin(share)}."
    return Reason(_scaled(share, RESISTANCE_MARGIN), sentence)


def _paths(feeder: Feeder) -> Reason:
    meters, network = feeder.meters, feeder.network
    path_ohm = network.path_sums(feeder.branches.z1_ohm.real)[network.index(meters.bus)]
    below = path_ohm > 0
    if np.isnan(share := median_margin(meters.path_r_std_ohm[below], path_ohm[below])):
        return Reason(0, "")
    origin = "head" if feeder.head_meter else "first junction"
    sentence = f"The resistance from the {origin} to a typical meter is known to {_margin(share)}."
    return Reason(_scaled(share, PATH_MARGIN), sentence)


def _margin(share: float) -> str:
    return "better than 1%" if share < 0.01 else f"±{share:.0%}"


def _places(feeder: Feeder, details: Details) -> Reason:
    unplaced, total = feeder.unplaced(details.meter_ids), len(details.meter_ids)
    sentence = f"It has no place for {len(unplaced)} of the {total} meters: {some(unplaced)}."
    return Reason(_scaled(len(unplaced) / total, IN_DOUBT), sentence if unplaced else "")


def _clear_for(what: str, confidence: Floats, whom: str) -> Reason:
    total, doubtful = len(confidence), int((confidence < SURE).sum())
    sentence = f"The {what} is clear for {total - doubtful:,} of {count(total, whom)}."
    return Reason(_scaled(doubtful / total, IN_DOUBT), sentence)
