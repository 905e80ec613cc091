"""Whether a tree explains the readings, and where load seems to be missing."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Bools
from gridpipe.findings import Check, UnmeteredLoad
from gridpipe.likelihood.fitting.fit import Fit
from gridpipe.likelihood.model.estimate import Estimate, nest, within
from gridpipe.likelihood.model.linearised import Linearised
from gridpipe.likelihood.model.noise import COLOURS, SHARED_VARIANCE
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.search.placement import drops_per_load
from gridpipe.network.phases import ALL_PHASES
from gridpipe.network.prediction import Prediction

# What the loads explain of the residuals, as a share of the noise's variance, from which a loop is
# possible, and from which the model fails. Unmetered load and uneven cables stay under the first.
LOOP_SHARES = (0.1, 0.3)
# A misfit under this share of the modelled drops does no harm, however clearly it shows. From the
# second share on it is no mere loop.
MATERIAL_SHARE = 0.02
GROSS_SHARE = 0.5
# A loop moves the meters on its two sides apart, so no one of them has this share of its misfit.
LOCAL_SHARE = 2 / 3
# Gains this wide are no meters' errors, nor unmetered load: they are hiding a misfit.
IMPLAUSIBLE_GAIN_SPREAD = 0.2
LEAST_AGREEMENT = 2 / 3
# Held-out error over the voltages' spread: a model is useless from one, noisy from the other.
USELESS_ERROR_SHARE = 0.995
NOISY_ERROR_SHARE = 0.7
# Some meter's path resistance must stand out by the first. By the second it stands even where slow
# noise, which the fit discounts, hides it in the held-out error.
LEAST_Z = 3.0
CONVINCING_Z = 6.0
# Noise points to unmetered load at a bus when this many times as much of it is like load as is
# white, and it amounts to this share of a typical customer's variation.
UNMETERED_CONTRAST = 1.0
UNMETERED_SHARE = 0.15
CLEAR_MOVE = 3.0  # times a meter's noise


def check_voltages(prediction: Prediction, clearest_z: float) -> Check:
    """clearest_z: the largest of the meters' path resistances in standard errors."""
    share = prediction.error_share
    message = (
        f"On {len(prediction.rows)} samples left out of the fit, the model misses the voltages by "
        f"{prediction.error_v:.2g} V RMS, against {prediction.spread_v:.2g} V without it."
    )
    if clearest_z < (LEAST_Z if share < USELESS_ERROR_SHARE else CONVINCING_Z):
        return Check(
            "voltage_residual",
            False,
            f"The voltages do not follow the loads. {message} Check that voltage and power share "
            "their meters and their clock, and that the voltage resolves the feeder's drops.",
        )
    if share > NOISY_ERROR_SHARE:
        message += " Most of the difference between meters is noise or load that is not metered."
    return Check("voltage_residual", share <= NOISY_ERROR_SHARE, message, blocking=False)


def check_radiality(fit: Fit, linear: Linearised) -> Check:
    """A tree is always found, so the question is whether the loads explain what it leaves over.

    That is judged in the directions that hold only the meters' own noise, and so no unseen load.

    linear: the fit's, under the noise alone.
    """
    of_drops, quiet = _misfit_share(linear), linear.noise.variance < SHARED_VARIANCE
    of_noise = (
        linear.excess[quiet].sum() / max(quiet.sum(), 1) / len(linear.rows) * linear.lacks_fit
    )
    possible, likely = (of_noise > share for share in LOOP_SHARES)
    if fit.prior.gain_spread > IMPLAUSIBLE_GAIN_SPREAD:
        message = (
            "No tree fits unless most meters' power is far off. Either voltages and powers are "
            "recorded under the wrong meters, or their scales or numbers of phases are wrong."
        )
        return Check("radiality", False, message)
    if of_drops < MATERIAL_SHARE or not possible:
        return Check("radiality", True, "The model is one tree, and the residuals show no loop.")
    if of_drops > GROSS_SHARE:
        message = (
            "The loads explain the voltages far better than any tree does. Either the grid is "
            "meshed, or voltages and powers are recorded under the wrong meters."
        )
        return Check("radiality", False, message)
    message = (
        f"The grid {'looks' if likely else 'may be'} meshed: the voltages follow the loads in a "
        f"way that no tree explains, most of all between {ends_of_misfit(linear)}. Only radial "
        "feeders can be modelled, so check for a closed tie, a second supply, or voltages under "
        "the wrong meters."
    )
    return Check("radiality", False, message, blocking=bool(likely))


def _misfit_share(linear: Linearised) -> float:
    """What the loads explain of the residuals, as a share of the modelled drops."""
    misfit = linear.moments.chi_square - linear.freedom
    modelled = linear.moments.chi_square_at(0 * linear.moments.response) - linear.freedom
    return float(np.sqrt(max(misfit, 0) / max(modelled, linear.freedom)))


def phases_stand(fit: Fit, linear: Linearised, radiality: Check) -> bool:
    """A loop leaves the phases clear, but wrong phases leave a misfit too. So they stand only if
    the misfit is no more than a loop's, and most records agree with them.
    """
    gross = _misfit_share(linear) > GROSS_SHARE or fit.prior.gain_spread > IMPLAUSIBLE_GAIN_SPREAD
    return radiality.passed or (not gross and records_agree(fit.estimate, fit.prior.records))


def records_agree(estimate: Estimate, records: PhaseRecords) -> bool:
    on_record = records.open & (records.recorded != ALL_PHASES)
    agree = (records.as_wound(estimate.phasing, estimate.shifted)[1] == records.recorded)[on_record]
    return bool(agree.sum() >= LEAST_AGREEMENT * len(agree))


def check_sections(checks: list[Check], ends: list[str]) -> Check:
    """The feeder's radiality, from that of each section. ends: their `ends_of_misfit`.

    A subtree that the search has put in the wrong section leaves the same misfit as a loop. So the
    model stands unless most sections fail.
    """
    worst = max(range(len(checks)), key=lambda k: (not checks[k].passed, checks[k].blocking))
    misfits = sum(not check.passed for check in checks)
    failures = sum(not check.passed and check.blocking for check in checks)
    if not misfits or len(checks) == 1 or 2 * failures > len(checks):
        return checks[worst]
    message = (
        f"In {misfits} of the feeder's {len(checks)} sections the tree does not explain the "
        f"voltages, as between {ends[worst]}. Either some meters there are misplaced, or there is "
        "a loop, so check for a closed tie. The mains of those sections are marked as unsure."
    )
    return Check("radiality", False, message, blocking=False)


def without_local_misfits(linear: Linearised) -> tuple[Linearised, Bools]:
    """Without the misfits that lie at one meter, and (meters,) those that have one.

    In a large feeder they are no reason to reject the rest. An equivalent's is an error inside its
    subtree, which is judged in a section of its own.
    """
    observed = linear.estimate.observed
    own = observed.meter == np.arange(len(observed.meter_ids))[:, None]
    terms, meters = [], np.zeros(len(own), dtype=bool)
    for term in linear.terms:
        misfit, vectors = term.principal_misfits
        energy = (term.whitening @ vectors * linear.noise.scale[:, None]) ** 2
        local = (own @ energy > LOCAL_SHARE * energy.sum(axis=0)) & (misfit > term.by_chance)
        meters |= (local & (misfit > len(linear.rows))).any(axis=1)  # more than its noise
        dropped = vectors[:, local.any(axis=0)]
        part = np.linalg.pinv(term.whitening.T) @ dropped @ dropped.T @ term.whitening.T
        terms.append(replace(term, products=term.products - part @ term.products))
    return replace(linear, terms=tuple(terms)), meters


def ends_of_misfit(linear: Linearised) -> str:
    """The two meters whose voltages the strongest misfit moves furthest apart."""
    observed = linear.estimate.observed
    term = max(linear.terms, key=lambda term: term.principal_misfits[0][-1])
    pattern = term.whitening @ term.principal_misfits[1][:, -1] * linear.noise.scale**2
    meters = observed.meter[[pattern.argmax(), pattern.argmin()]]
    return " and ".join(
        f"meter {observed.meter_ids[meter]}" if 0 <= meter < observed.customers else "the head"
        for meter in dict.fromkeys(meters)
    )


def locate_unmetered(fit: Fit, buses: list[str], real: Bools) -> list[UnmeteredLoad]:
    """Buses at which a load would explain the noise that is like load (Capon's estimator).

    buses: the end of each branch but the source's.
    real: (meters,), those that are no equivalents. An equivalent has so little noise that the
        model's own errors stand out in it, so beside any, the load must move a meter clearly.
    """
    estimate, noise = fit.estimate, fit.linear.noise
    observed, phasing = estimate.observed, estimate.phasing
    feeds, used = estimate.feeds[~estimate.is_source], phasing.in_use
    drops = drops_per_load(estimate).real[:3, ~estimate.is_source]
    # By phase and bus: the precision of a load there, under all the noise and its white part.
    drops = within(feeds, feeds) @ drops
    effect = (drops @ noise.whitening) ** 2
    total, white = effect.sum(axis=2) + TINY, effect @ (1 + COLOURS[noise.colour]) + TINY
    contrast, phase = (white / total).max(axis=0) - 1, (white / total).argmax(axis=0)
    load = np.sqrt(np.maximum(1 / total - 1 / white, 0))[phase, np.arange(len(phase))]
    power_w = load * np.median(observed.voltage_v) ** 2 * (1 if phasing.unbalanced else 3)

    parent, below = nest(feeds)[0], np.zeros(len(feeds) + 1)
    np.maximum.at(below, parent, contrast)
    peak = contrast >= np.maximum(below[:-1], np.append(contrast, 0)[parent])
    typical_w = np.sqrt(np.median(observed.load_variance[observed.load_variance > 0]))
    if not real.all():
        moved = load * np.ptp(drops, axis=2)[phase, np.arange(len(phase))]
        peak &= moved > CLEAR_MOVE * np.median(
            noise.scale[real[observed.meter]] if real.any() else np.inf
        )
    found = np.flatnonzero(
        peak & (power_w > UNMETERED_SHARE * typical_w) & (contrast > UNMETERED_CONTRAST)
    )
    return [
        UnmeteredLoad(buses[e], "ABC"[phase[e]] * (len(used) >= 3), power_w[e], contrast[e])
        for e in found
    ]
