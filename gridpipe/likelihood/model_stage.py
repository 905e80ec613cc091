"""The likelihood method's last stage: from the sweep's impedances to a validated model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.findings import DOUBTFUL, SURE, Check, Findings
from gridpipe.likelihood import remarks
from gridpipe.likelihood.as_feeder import to_estimate, with_estimate
from gridpipe.likelihood.assumptions import ReactiveAssumptions
from gridpipe.likelihood.diagnostics import check_sections, check_voltages, records_agree
from gridpipe.likelihood.fitting.fit import iterate
from gridpipe.likelihood.halves import ridge_error_v
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.observations import NO_METER, held_out_samples, observe
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.model.priors import Prior, shows_reactance
from gridpipe.likelihood.model.recorded import RecordedBranches
from gridpipe.likelihood.model.residuals import OUTLIER_LIMIT
from gridpipe.likelihood.model.switching import with_closer_effects
from gridpipe.likelihood.reduction.sections import branch_keys, by_sections, is_large, meter_keys
from gridpipe.likelihood.search.confidence import bayes_factor, chance_after
from gridpipe.likelihood.section_fit import FittedBranches, SectionFit, SectionFitter, best_branches
from gridpipe.likelihood.threads import single_threaded
from gridpipe.network.conductors import Library
from gridpipe.network.feeder import Feeder
from gridpipe.network.prediction import CLEAR_EXCESS, Prediction, excess_error
from gridpipe.options import LearnOptions
from gridpipe.results import FinalFit, FirstTree, MeterSamples, Topology
from gridpipe.sweep.layers import check_relaxations, with_swept_impedances

# Least absolute deviations are smoothed within this many standard deviations of zero, so that
# Newton's method applies.
RESIDUAL_LIMITS = {"ls": OUTLIER_LIMIT, "lad": 0.5}


@single_threaded
def refine_model(
    samples: MeterSamples,
    first: FirstTree,
    topology: Topology,
    swept: pd.DataFrame,
    library: Library,
    options: LearnOptions,
) -> FinalFit:
    """Fit without the held-out samples and validate on them.

    A feeder that is one section is then fitted once more, on all samples.
    """
    feeder, lags = topology.feeder, topology.power_lag_weights
    if not len(feeder.branches):
        prediction = feeder.predict(samples.filled_power_va(), samples.voltage_v)
        failed = (samples.findings + first.findings).failures
        checks: tuple[Check, ...] = () if failed else (check_voltages(prediction, 0),)
        flags = remarks.phase_flags(feeder.channels, PhaseRecords.of(samples))
        return FinalFit(feeder, prediction, Findings(checks, flags=flags))

    read, switching = samples, first.switching
    samples = switching.removed_from(read)
    assumed, phase_records = ReactiveAssumptions.of(samples, options), PhaseRecords.of(samples)
    held_out, limit = held_out_samples(len(samples.times)), RESIDUAL_LIMITS[options.loss]
    observed = observe(samples, ~held_out, assumed.q_over_p, lags)
    if is_large(observed) and switching.states.size:
        switching = with_closer_effects(switching, to_estimate(observed, feeder))
        samples = switching.removed_from(read)
        observed = observe(samples, ~held_out, assumed.q_over_p, lags)
    prior = Prior.expecting(phase_records, assumed.x_over_r, 0)
    prior = replace(prior, gain_spread=topology.power_gain_spread)
    if topology.records:
        recorded = RecordedBranches.of(topology.records, meter_keys(observed), feeder.unbalanced)
        prior = replace(prior, recorded=recorded)

    trained = None
    if is_large(observed):  # a section takes the subtrees below it as the search left them
        tree = to_estimate(observed, feeder)
    else:
        start = to_estimate(observed, with_swept_impedances(feeder, swept))
        fit = iterate(start, prior, None, limit=limit)
        trained, prior = fit.estimate, fit.prior
        observed = observe(samples, np.ones_like(held_out), assumed.q_over_p, lags)
        tree = replace(trained, observed=observed)

    feeds = tree.feeds[~tree.is_source]
    rows = {key: row for row, key in enumerate(branch_keys(feeds, meter_keys(observed)))}
    fitter = SectionFitter(feeder, rows, prior, library, limit, assumed.resistance_doubt)
    gain, fits = by_sections(tree, phase_records, fitter).gain, fitter.fits
    best = best_branches(fits)
    tree = replace(tree.with_matrices(feeds, best.impedance_ohm), gain=gain)
    prediction = _predict(samples, feeder, trained or tree, held_out)

    contradicted = np.any([each.contradicted for each in fits], axis=0)
    sure = np.r_[feeder.branches.confidence, feeder.channels.phase_confidence] >= SURE
    holds = ~np.r_[best.contradicted, contradicted][sure]
    ridge_v = ridge_error_v(
        feeder.network, observed.all_power_va, samples.voltage_v, held_out, prediction
    )
    # An assumed reactive power explains a loss to the regression, and casts no doubt on the tree.
    excess = excess_error(prediction.error_v, prediction.error_share, ridge_v)
    if beaten := bool(excess > CLEAR_EXCESS and observed.has_reactive.any()):
        best = best.assign(unexplained=feeds.sum(axis=1) > 1)
    feeder = _with_errors(with_estimate(feeder, tree), best, shows_reactance(tree, feeds), assumed)
    voltages = check_voltages(prediction, max(each.errors.clearest_z for each in fits))
    doubted = np.any([contradicted, *(each.unearned for each in fits)], axis=0)
    doubted |= voltages.blocking and not voltages.passed
    radiality = check_sections(
        [each.radiality for each in fits], [each.misfit_ends for each in fits]
    )
    doubted |= not (radiality.passed or records_agree(tree, phase_records))
    if beaten and tree.shifted.any():  # behind a delta-wye bank, the phases rest on the tree
        doubted |= phase_records.may_shift
    feeder = feeder.with_channels(
        path_r_std_ohm=_path_errors(feeder, fits, observed.meter),
        phase_confidence=np.minimum(
            feeder.channels.phase_confidence, np.where(doubted, DOUBTFUL, 1)
        ),
    )
    notes = dict.fromkeys(note for each in fits for note in each.notes)
    findings = Findings(
        checks=(
            radiality,
            check_relaxations(swept),
            voltages,
        ),
        notes=(*remarks.impedance_notes(tree, assumed), *notes),
        flags=remarks.phase_flags(feeder.channels, phase_records)
        + tuple(flag for each in fits for flag in each.flags),
        figures={
            "power_gain_spread": float(np.median([each.gain_spread for each in fits])),
            "objective": sum(each.objective for each in fits),
        },
    )
    return FinalFit(
        feeder=replace(feeder, supply=replace(feeder.supply, impedance=fits[0].source)),
        prediction=prediction,
        findings=findings,
        assumed_x_over_r=None if feeder.branches.x_known.all() else assumed.x_over_r,
        converged=all(each.converged for each in fits),
        unmetered=tuple(load for each in fits for load in each.unmetered),
        switching=switching,
        borne_out=float(holds.mean()) if len(holds) else np.nan,
        ridge_error_v=ridge_v,
    )


def _predict(
    samples: MeterSamples, feeder: Feeder, estimate: Estimate, held_out: Bools
) -> Prediction:
    """An assumed reactive power has its fitted size."""
    (active, reactive), read_va = estimate.gain, estimate.observed.all_power_va
    power_va = read_va.real + 1j * read_va.imag * (reactive / active)
    return with_estimate(feeder, estimate).predict(power_va, samples.voltage_v, held_out)


def _with_errors(
    feeder: Feeder, best: FittedBranches, x_known: Bools, assumed: ReactiveAssumptions
) -> Feeder:
    """Attach standard errors, cap doubtful confidences, and name conductors where X is known."""
    branches, r_ohm = feeder.branches, feeder.branches.z1_ohm.real
    is_real = (r_ohm > 0) | np.isin(branches.to_bus, feeder.taps["to_bus"])
    is_sound = is_real & ~_beside_negative(feeder, ~is_real & (best.measured == 1))
    most = np.where(is_sound & ~best.unexplained & ~best.contradicted, 1, DOUBTFUL)
    # The final errors are wider than the search's, as they allow for the trees that it passed by.
    std_ohm = best.from_zero_std_ohm + TINY
    shown = chance_after(1 / 2, bayes_factor(r_ohm, std_ohm, r_ohm + std_ohm)[0])
    most = np.minimum(most, np.where(best.measured == 1, shown, 1))
    return feeder.with_branches(
        confidence=np.minimum(branches.confidence, most),
        r_std_ohm=best.r_std_ohm,
        x_std_ohm=np.where(x_known, best.x_std_ohm, assumed.x_over_r_doubt * r_ohm),
        x_known=x_known,
        errors_ohm=best.errors_ohm,
        measured=best.measured,
        conductor=np.where(x_known, best.conductor, ""),
        length_m=np.where(x_known, 1e3 * r_ohm / best.r_ohm_per_km, np.nan),
    )


def _beside_negative(feeder: Feeder, negative: Bools) -> Bools:
    """(branches,): the mains next to a main whose resistance came out negative.

    That one takes back part of their drop, as happens where the meters are in the wrong order.
    """
    above, is_main = feeder.network.parent - 1, feeder.meters_fed[1:] > 1
    takers = np.flatnonzero(negative & is_main)
    return is_main & (np.isin(above, takers) | np.isin(np.arange(len(above)), above[takers]))


def _path_errors(feeder: Feeder, fits: list[SectionFit], meter: Ints) -> Floats:
    """(channels,). Across sections, the branches' errors are taken as independent."""
    if len(fits) == 1:
        return np.where(meter == NO_METER, 0, fits[0].errors.path_r[meter])
    network = feeder.network
    return np.sqrt(network.path_sums(feeder.branches.r_std_ohm**2)[network.channel_bus])
