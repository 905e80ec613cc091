"""The likelihood method's last stage: from the sweep's impedances to a validated model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools
from gridpipe.findings import Check, Findings
from gridpipe.likelihood import remarks
from gridpipe.likelihood.assumptions import ReactiveAssumptions
from gridpipe.likelihood.diagnostics import check_sections, check_voltages
from gridpipe.likelihood.final_fit import JointFit
from gridpipe.likelihood.fitting.fit import iterate
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.observations import NO_METER, held_out_samples, observe
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.model.priors import Prior, shows_reactance
from gridpipe.likelihood.model.recorded import RecordedBranches
from gridpipe.likelihood.model.residuals import OUTLIER_LIMIT
from gridpipe.likelihood.model.switching import Switching
from gridpipe.likelihood.reduction.sections import branch_keys, by_sections, is_large, meter_keys
from gridpipe.likelihood.tables import impedance_columns, read_estimate
from gridpipe.likelihood.threads import single_threaded
from gridpipe.network.conductors import Library
from gridpipe.network.prediction import Prediction
from gridpipe.options import LearnOptions
from gridpipe.results import FinalFit, LaplacianEstimate, MeterSamples, Topology
from gridpipe.sweep.exactness import check_relaxations
from gridpipe.sweep.layers import in_order_of

# Least absolute deviations are smoothed within this many standard deviations of zero, so that
# Newton's method applies.
RESIDUAL_LIMITS = {"ls": OUTLIER_LIMIT, "lad": 0.5}
# The most confidence in a line that the final fit leaves without resistance, or does not bear out.
DOUBTFUL = 0.5


@single_threaded
def refine_model(
    samples: MeterSamples,
    first: LaplacianEstimate,
    topology: Topology,
    swept: pd.DataFrame,
    library: Library,
    options: LearnOptions,
) -> FinalFit:
    """Fit without the held-out samples and validate on them.

    A feeder that is one section is then fitted once more, on all samples.
    """
    if not len(topology.branches):
        prediction = topology.predict(samples)
        failed = (samples.findings + first.findings).failures
        checks: tuple[Check, ...] = () if failed else (check_voltages(prediction, 0),)
        return FinalFit(topology, prediction, Findings(checks))

    samples = Switching.read(first, samples).removed_from(samples)
    assumed, records = ReactiveAssumptions.of(samples, options), PhaseRecords.of(samples)
    prior = Prior.expecting(records, assumed.x_over_r, 0)
    prior = replace(prior, gain_spread=topology.power_gain_spread)
    held_out, limit = held_out_samples(len(samples.times)), RESIDUAL_LIMITS[options.loss]
    observed = observe(samples, ~held_out, assumed.q_over_p, topology.power_lag_weights)
    # A section takes the subtrees below it as they are, and the search knew those better.
    start = topology.branches
    if not is_large(observed):
        start = start.assign(**in_order_of(topology, swept)[["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]])
    tree = read_estimate(observed, topology.root_bus, start, topology.channels, topology.rotation)
    keys = branch_keys(tree.feeds, meter_keys(observed))
    names = dict(zip(keys, topology.branches["to_bus"], strict=True))
    trained = None
    if recorded := topology.records:
        unbalanced = tree.phasing.unbalanced
        prior = replace(
            prior, recorded=RecordedBranches.of(recorded, meter_keys(observed), unbalanced)
        )
    if not is_large(observed):
        fit = iterate(tree, prior, None, limit=limit)
        observed = observe(samples, held_out | True, assumed.q_over_p, topology.power_lag_weights)
        trained, tree, prior = fit.estimate, replace(fit.estimate, observed=observed), fit.prior
    joint = JointFit(prior, library, limit, assumed.resistance_doubt, names)
    gain, best = by_sections(tree, records, joint).gain, joint.best_branches()
    tree = replace(tree, gain=gain)
    tree = tree.with_matrices(tree.feeds[~tree.is_source], np.array(list(best["impedance"])))
    prediction = _predict(samples, topology, trained or tree, held_out)

    topology = _with_estimate(topology, tree)
    branches = _final_branches(topology, tree, best, joint.unexplained)
    findings = Findings(
        checks=(
            check_sections(joint.radiality, joint.misfit_ends),
            check_relaxations(swept),
            check_voltages(prediction, max(errors.clearest_z for errors in joint.errors)),
        ),
        notes=remarks.impedance_notes(tree, assumed) + tuple(dict.fromkeys(joint.notes)),
        flags=tuple(joint.flags),
        figures={
            "power_gain_spread": float(np.median(joint.gain_spreads)),
            "objective": joint.objective,
        },
    )
    path_r_std_ohm = joint.path_r_std_ohm(tree)[observed.meter]
    return FinalFit(
        topology=replace(topology, branches=branches),
        prediction=prediction,
        findings=findings,
        path_r_std_ohm=np.where(observed.meter == NO_METER, 0, path_r_std_ohm),
        assumed_x_over_r=assumed.x_over_r if branches["x_ohm"].isna().any() else None,
        converged=joint.converged,
        source=joint.source,
        unmetered=tuple(joint.unmetered),
    )


def _predict(
    samples: MeterSamples, topology: Topology, estimate: Estimate, held_out: Bools
) -> Prediction:
    (active, reactive), read_va = estimate.gain, estimate.observed.all_power_va
    power_va = read_va.real + 1j * read_va.imag * (reactive / active)
    return _with_estimate(topology, estimate).predict(samples, power_va=power_va, held_out=held_out)


def _final_branches(
    topology: Topology, tree: Estimate, best: pd.DataFrame, unexplained: set[int]
) -> pd.DataFrame:
    """With their errors and conductors, and without the reactances that were only assumed."""
    branches, shown = topology.branches, shows_reactance(tree, tree.feeds)
    named = [each if known else None for each, known in zip(best["conductor"], shown, strict=True)]
    r_ohm = branches["r_ohm"]
    real = (r_ohm > 0) | branches["to_bus"].isin(topology.taps["to_bus"])
    real &= np.array([key not in unexplained for key in best["key"]])
    branches = branches.assign(
        **{n: best[n].to_numpy() for n in ("r_std_ohm", "x_std_ohm", "error_draws", "measured")},
        confidence=np.minimum(branches["confidence"], np.where(real, 1, DOUBTFUL)),
        conductor=[each and each.name for each in named],
        length_m=1e3 * r_ohm / np.array([each and each.r_ohm_per_km for each in named], float),
    )
    branches.loc[~shown, ["x_ohm", "x_std_ohm", "x0_ohm"]] = np.nan
    return branches


def _with_estimate(topology: Topology, estimate: Estimate) -> Topology:
    return replace(
        topology,
        branches=topology.branches.assign(**impedance_columns(estimate)),
        channels=topology.channels.assign(power_gain=estimate.gain[0]),
    )
