"""The likelihood method's assumptions and meter flags, in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gridpipe.findings import SURE, Flag, Note
from gridpipe.likelihood.assumptions import ReactiveAssumptions
from gridpipe.likelihood.fitting.fit import Fit
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.model.priors import shows_reactance
from gridpipe.network.parts import Channels
from gridpipe.network.phases import ALL_PHASES, phase_names
from gridpipe.text import count

# A power gain is flagged from this far off, and this many standard errors: beyond any meter class.
ODD_GAIN = 0.1
ODD_GAIN_Z = 5.0
# A voltage fits poorly at this many times the usual error, taken as at least a good meter's noise.
POOR_FIT = 6.0
LEAST_USUAL_NOISE = 2e-4


def phase_flags(channels: Channels, records: PhaseRecords) -> tuple[Flag, ...]:
    flags = []
    table = channels.frame().assign(recorded=phase_names(records.recorded, "ABC"))
    surveyed = records.verified & (records.recorded != ALL_PHASES)
    for row in table[records.open & (channels.phase != "") & ~surveyed].itertuples():
        if row.phase_confidence < SURE:
            detail = f"Phase {row.phase} is only {row.phase_confidence:.0%} sure."
            flags.append(Flag(row.meter_id, "uncertain_phase", detail))
        elif row.recorded not in ("", row.phase):
            detail = f"Recorded on phase {row.recorded}, but its readings follow phase {row.phase}."
            flags.append(Flag(row.meter_id, "wrong_phase", detail))
    return tuple(flags)


def wiring_notes(estimate: Estimate, records: PhaseRecords) -> tuple[Note, ...]:
    assumed, found = [], []
    observed, phasing = estimate.observed, estimate.phasing
    phase, customers = phasing.phase, observed.is_customer
    if not observed.has_head:
        assumed.append(
            "There is no head meter, so the model starts at the first junction. The impedance "
            "above that is unknown, and path impedances are measured from it."
        )
    if unstated := int((records.undeclared & customers).sum()):
        single = int((records.undeclared & customers & (phase != ALL_PHASES)).sum())
        assumed.append(
            f"The number of phases is not given for {unstated} meters. By their voltages, {single} "
            f"were taken as single-phase and {unstated - single} as three-phase. "
            if phasing.unbalanced
            else f"The number of phases is not given for {unstated} meters, and their voltages "
            "show no separate phases, so they were taken as three-phase. If they are single-phase, "
            "the loop impedances are a third of those given. "
        )
        assumed[-1] += "The `phases` column of the meters file settles it."
    if phasing.unbalanced:
        if len(np.unique(phase[customers])) == 1:
            found.append("The readings show all these meters on one phase.")
        if not records.names_phases:
            assumed.append(
                "Neither the head meter nor any record names a phase, so A, B and C only say which "
                "meters share one."
            )
        if shifted := len(np.unique(observed.meter[estimate.shifted])):
            found.append(
                f"The voltages show a delta-wye bank above {count(shifted, 'meter')}. Phases there "
                "are those of the bank's secondary."
            )
        if phasing.rotation != "ABC":
            found.append("The phases, as named, rotate in the order A, C, B.")
    if observed.lag_weights.any():
        assumed.append(
            "Voltages seem to be snapshots, and powers interval averages. The fit allows for that, "
            "by letting each voltage follow the power of the neighbouring intervals too."
        )
    return (*(Note("assumption", m) for m in assumed), *(Note("finding", m) for m in found))


def impedance_notes(estimate: Estimate, reactive: ReactiveAssumptions) -> tuple[Note, ...]:
    observed, feeds = estimate.observed, estimate.feeds[~estimate.is_source]
    assumed = []
    if (lacking := observed.assumes_reactive).any():
        unknown = int((~shows_reactance(estimate, feeds)).sum())
        meters = count(len(np.unique(observed.meter[lacking])), "meter")
        assumed.append(
            (
                f"There is no reactive power for {meters}, so {unknown} of the {len(feeds)} "
                "branches' reactances are unknown. "
                if observed.has_reactive.any()
                else "There is no reactive power in the readings, so reactances are unknown. "
            )
            + f"Resistances assume X/R = {reactive.x_over_r:.2g}. Their error bars cover any X/R "
            + "from {:g} to {:g}, ".format(*reactive.x_over_r_range)
            + "and any power factor from {:g} to {:g}. ".format(*reactive.power_factor_range)
            + "The settings `x_over_r` and `power_factor` narrow them."
        )
    return tuple(Note("assumption", message) for message in assumed)


def residual_notes(fit: Fit) -> tuple[Note, ...]:
    assumed, linear = [], fit.linear.as_estimated()
    if linear.shows_unseen_load:
        assumed.append(
            "Some load is not metered, and is taken to vary over the day as the metered load "
            "does. So the impedances come from how the customers differ from each other, and not "
            "from their common daily pattern."
        )
    if fit.snapshot_scatter:
        assumed.append(
            "The meters seem to take their snapshots at different moments. That makes the mains "
            "look shorter and the service cables longer, and the error bars were widened for it. "
            "Averages over the same interval would not have this fault."
        )
    elif linear.lacks_fit:
        assumed.append(
            "The error bars were widened, since the model does not explain all that the loads do "
            "to the voltages. Unmetered load or meters read at different moments can cause that."
        )
    return tuple(Note("assumption", message) for message in assumed)


def meter_flags(fit: Fit) -> tuple[Flag, ...]:
    observed = fit.estimate.observed
    meter_ids = pd.Series(np.take(observed.meter_ids, observed.meter), dtype=object)
    return _gain_flags(fit, meter_ids) + _misfit_flags(fit, meter_ids)


def misplaced_flags(meter_ids: Iterable[str]) -> tuple[Flag, ...]:
    detail = "Its voltage follows the loads in a way that its place in the model does not explain."
    return tuple(Flag(meter, "poor_fit", detail) for meter in meter_ids)


def _misfit_flags(fit: Fit, meter_ids: pd.Series) -> tuple[Flag, ...]:
    observed = fit.estimate.observed
    # The noise as the fit feels it has been widened by the gaps.
    error = fit.linear.noise.scale * np.sqrt(observed.seen.mean(axis=0))
    usual = max(float(np.median(error[observed.has_voltage])), LEAST_USUAL_NOISE)
    poor = error > POOR_FIT * usual
    return tuple(
        Flag(
            meter,
            "poor_fit",
            f"The model misses its voltage {times:.0f} times as far as the others', so its place "
            "is in doubt. It may be faulty, beside unmetered load, or fed from elsewhere.",
        )
        for meter, times in zip(meter_ids[poor], error[poor] / usual, strict=True)
    )


def _gain_flags(fit: Fit, meter_ids: pd.Series) -> tuple[Flag, ...]:
    gain = fit.estimate.gain[0]
    log_std = np.sqrt(np.diag(fit.covariance)[fit.posterior.system.free.sum() :][: len(gain)])
    odd = np.abs(np.log(gain)) > np.maximum(ODD_GAIN, ODD_GAIN_Z * log_std)
    return tuple(
        Flag(
            meter,
            "power_scale",
            f"The feeder's voltages respond as if its power were {factor:.2g} times the reading. "
            "Check its current-transformer ratio and its number of phases, and for a bypass.",
        )
        for meter, factor in zip(meter_ids[odd], gain[odd], strict=True)
    )
