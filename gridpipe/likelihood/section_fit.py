"""The joint fit of one section of a given tree, and all that is reported of it."""

# ruff: noqa: RUF009 (`column` is `dataclasses.field`)

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.findings import Check, Flag, Note, UnmeteredLoad
from gridpipe.likelihood import remarks
from gridpipe.likelihood.diagnostics import (
    check_radiality,
    ends_of_misfit,
    locate_unmetered,
    phases_stand,
    without_local_misfits,
)
from gridpipe.likelihood.fitting.fit import Fit, iterate
from gridpipe.likelihood.fitting.joint import joint_step
from gridpipe.likelihood.fitting.library import choose_conductors
from gridpipe.likelihood.halves import borne_out
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.reduction.sections import Section, branch_keys
from gridpipe.likelihood.search.local import survey
from gridpipe.likelihood.uncertainty import StandardErrors, block_crosses, standard_errors
from gridpipe.network.columns import Columns, column
from gridpipe.network.conductors import Conductor, Library
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import ERROR_DRAWS
from gridpipe.network.phases import physical, sequence_impedance
from gridpipe.network.source import SourceImpedance

LIBRARY_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class FittedBranches(Columns):
    """row: each one's place among the feeder's branches. The rest is as in `Branches`.

    unexplained: it is a main of a section whose tree does not explain its voltages.
    contradicted: by a half of the window. from_zero_std_ohm: `StandardErrors.r_from_zero`.
    """

    row: Ints = column(int)
    impedance_ohm: Complexes = column(complex, shape=(3, 3))
    r_std_ohm: Floats = column(float)
    from_zero_std_ohm: Floats = column(float)
    x_std_ohm: Floats = column(float)
    errors_ohm: Complexes = column(complex, shape=(ERROR_DRAWS, 2))
    measured: Floats = column(float)
    conductor: Texts = column(str)
    r_ohm_per_km: Floats = column(float)
    unexplained: Bools = column(bool)
    contradicted: Bools = column(bool)


@dataclass(frozen=True)
class SectionFit:
    """branches: those that the section shows. misfit_ends: as `ends_of_misfit` names them.

    source: the impedance above the root, if this section holds the root and shows it.
    contradicted, unearned: (the feeder's channels,), those whose phase a half of the window
        contradicts, and those whose phase rests on a tree that does not fit.
    """

    branches: FittedBranches
    errors: StandardErrors
    radiality: Check
    misfit_ends: str
    notes: tuple[Note, ...]
    flags: tuple[Flag, ...]
    unmetered: tuple[UnmeteredLoad, ...]
    source: SourceImpedance | None
    contradicted: Bools
    unearned: Bools
    gain_spread: float
    objective: float
    converged: bool


@dataclass(frozen=True)
class SectionFitter:
    """Call it on each section. It gathers their `fits`.

    rows: each of the feeder's branches, by `branch_keys`.
    limit: where residuals are clipped. reactive_doubt: as `standard_errors` takes it.
    """

    feeder: Feeder
    rows: Mapping[int, int]
    prior: Prior
    library: Library
    limit: float
    reactive_doubt: float
    fits: list[SectionFit] = field(default_factory=list)

    def __call__(self, section: Section) -> Estimate:
        fit = iterate(section.estimate, section.own(self.prior), None, limit=self.limit)
        fit, conductors = _with_library(fit, self.library)
        estimate, tree, blocks = fit.estimate, fit.tree_fit(), block_crosses(fit)
        around, (early, late) = survey(tree), np.split(blocks, 2)
        errors = standard_errors(fit, tree, around, blocks, self.reactive_doubt)
        holds, phase_holds = borne_out(fit, tree, around, (early - late).sum(axis=0))
        linear, misplaced = fit.linear.as_estimated(), np.zeros_like(section.real)
        if not section.is_whole_feeder:
            linear, misplaced = without_local_misfits(linear)
        radiality, meter_ids = check_radiality(fit, linear), estimate.observed.meter_ids

        keys = branch_keys(estimate.feeds, section.keys)
        is_main = estimate.feeds.sum(axis=1) > 1
        branches = FittedBranches.of(
            row=[self.rows.get(key, -1) for key in keys],  # the source has none
            impedance_ohm=estimate.matrices(),
            r_std_ohm=errors.r,
            from_zero_std_ohm=errors.r_from_zero,
            x_std_ohm=errors.x,
            errors_ohm=errors.draws,
            measured=fit.posterior.measured,
            conductor=[each.name if each else "" for each in conductors],
            r_ohm_per_km=[(each and each.r_ohm_per_km) or np.nan for each in conductors],
            unexplained=is_main & (not radiality.passed),
            contradicted=~holds,
        )
        ends = self.feeder.branches.to_bus[branches.row[~estimate.is_source]]
        real = set(compress(meter_ids, section.real))
        flags = remarks.misplaced_flags(compress(meter_ids, misplaced)) + remarks.meter_flags(fit)
        self.fits.append(
            SectionFit(
                branches=branches[section.shows(estimate)],
                errors=errors,
                radiality=radiality,
                misfit_ends=ends_of_misfit(linear),
                notes=remarks.residual_notes(fit),
                flags=tuple(flag for flag in flags if flag.meter_id in real),
                unmetered=tuple(locate_unmetered(fit, list(ends), section.real)),
                source=_source(estimate, errors) if section.is_first else None,
                contradicted=~phase_holds[section.channel] & section.real_channels,
                unearned=section.real_channels & (not phases_stand(fit, linear, radiality)),
                gain_spread=fit.prior.gain_spread,
                objective=fit.objective,
                converged=fit.converged,
            )
        )
        return estimate


def best_branches(fits: list[SectionFit]) -> FittedBranches:
    """In the feeder's order, each from the section that shows it most clearly."""
    every = FittedBranches.joined([fit.branches for fit in fits])
    every = every[np.argsort(every.r_std_ohm, kind="stable")]
    best = every[np.unique(every.row, return_index=True)[1]]
    return best.assign(unexplained=np.isin(best.row, every.row[every.unexplained]))


def _source(estimate: Estimate, errors: StandardErrors) -> SourceImpedance | None:
    if not estimate.is_source.any():
        return None
    branch = estimate.is_source.argmax()
    z1_ohm, z0_ohm = (complex(physical(z)) for z in sequence_impedance(estimate.impedance[branch]))
    return SourceImpedance(z1_ohm, z0_ohm, complex(errors.r[branch], errors.x[branch]))


def _with_library(fit: Fit, library: Library) -> tuple[Fit, list[Conductor | None]]:
    """The fit with X/R drawn to the library's conductors, and each branch's conductor if known."""
    if not library:
        return fit, [None] * len(fit.estimate.feeds)
    for _ in range(LIBRARY_ROUNDS):
        choice = choose_conductors(fit.posterior, library)
        prior = replace(fit.prior, conductor_x_over_r=choice.x_over_r)
        fit = replace(fit, posterior=joint_step(fit.estimate, fit.linear.moments, prior))
    return fit, choice.conductors(library)
