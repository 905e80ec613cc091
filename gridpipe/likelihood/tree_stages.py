"""The likelihood method's first two stages: the phases and a first tree, and then the tree."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.findings import DOUBTFUL, Findings, Note
from gridpipe.likelihood import remarks
from gridpipe.likelihood.as_feeder import to_estimate, to_feeder
from gridpipe.likelihood.assumptions import ReactiveAssumptions
from gridpipe.likelihood.fitting.fit import Fit
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.observations import Observations, held_out_samples, observe
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.model.recorded import RecordedBranches
from gridpipe.likelihood.model.switching import find_switching, widened, with_zones
from gridpipe.likelihood.reduction.banks import gather_banks, named_by_records, with_streets_regrown
from gridpipe.likelihood.reduction.joining import join_neighbours
from gridpipe.likelihood.reduction.sections import (
    OUTSIDE,
    SECTION_CHANNELS,
    Section,
    branch_keys,
    by_sections,
    first_section,
    is_large,
    meter_keys,
)
from gridpipe.likelihood.regulators import place_regulators
from gridpipe.likelihood.search.phase_choice import choose_phasing
from gridpipe.likelihood.search.relabel import relabellings
from gridpipe.likelihood.search.start import estimate_shared, nothing_shared
from gridpipe.likelihood.search.tree import (
    BRANCH_COST,
    FinishedTree,
    finish_tree,
    grow_tree,
    merge_doubtful,
    sketch_tree,
)
from gridpipe.likelihood.sufficiency import check_readings
from gridpipe.likelihood.threads import single_threaded
from gridpipe.likelihood.with_records import prepare_records, realign, recorded_start
from gridpipe.network.devices import no_taps
from gridpipe.network.loads import POWER_LAGS
from gridpipe.network.phases import ALL_PHASES
from gridpipe.options import LearnOptions
from gridpipe.records import Records
from gridpipe.results import FirstTree, MeterSamples, Switching, Topology

# A large feeder's first section starts from subtrees that take this many channels, and opens the
# largest of them.
FIRST_CHANNELS = 3 * SECTION_CHANNELS // 4
RECORD_SEARCHES = 2
BIASED_CONFIDENCE = 0.97


def _training(samples: MeterSamples, options: LearnOptions, switching: Switching) -> Observations:
    """The samples that are not held out, without the devices' steps."""
    q_over_p = ReactiveAssumptions.of(samples, options).q_over_p
    wanted = ~held_out_samples(len(samples.times))
    return with_zones(observe(switching.removed_from(samples), wanted, q_over_p), switching)


def _switching(observed: Observations, top: Section) -> Switching:
    part = top.estimate.observed
    return widened(find_switching(part), observed, part, top.channel)


def _expected(samples: MeterSamples, options: LearnOptions) -> Prior:
    x_over_r = ReactiveAssumptions.of(samples, options).x_over_r
    prior = Prior.expecting(PhaseRecords.of(samples), x_over_r, BRANCH_COST)
    return replace(prior, transposed=True)


@single_threaded
def find_first_tree(samples: MeterSamples, options: LearnOptions) -> FirstTree:
    findings, prior = check_readings(samples), _expected(samples, options)
    every = np.ones(len(samples.times), dtype=bool)
    observed = observe(samples, every, ReactiveAssumptions.of(samples, options).q_over_p)
    tree = Estimate.without_branches(observed, Phasing(np.full(len(observed.meter), ALL_PHASES)))
    confidence = np.full(len(observed.meter), np.nan)
    shared = nothing_shared(() if is_large(observed) else observed.meter_ids[: observed.customers])
    if findings.failures:
        still = Switching(np.zeros((len(every), 0)), np.zeros((0, len(confidence))))
        return FirstTree(to_feeder(samples, tree, confidence), shared, still, findings)

    joined, agreement = None, np.ones(len(confidence))
    if is_large(observed):
        joined = join_neighbours(observed, prior.records, FIRST_CHANNELS)
        tree = joined.tree
    top = first_section(tree, prior.records)
    switching = _switching(observed, top)
    tree = replace(tree, observed=_training(samples, options, switching))
    del observed  # a large feeder's would double the memory

    def choose_phases(section: Section) -> Estimate | None:
        if not section.is_first:
            return None
        best, chances = choose_phasing(section.estimate.observed, section.own(prior))
        confidence[:], agreement[:] = chances[:, section.channel]
        return best

    tree = by_sections(tree, prior.records, choose_phases)
    if joined:
        tree = gather_banks(joined.with_guests_restored(tree, top.real_channels))
    else:
        shared = estimate_shared(Estimate.without_branches(tree.observed, tree.phasing), prior)
    return FirstTree(
        to_feeder(samples, tree, confidence), shared, switching, findings, tuple(agreement.tolist())
    )


@single_threaded
def keep_first_tree(samples: MeterSamples, kept: FirstTree, options: LearnOptions) -> FirstTree:
    """An earlier window's, with the checks and the devices' steps of these samples."""
    findings, every = check_readings(samples), np.ones(len(samples.times), dtype=bool)
    observed = observe(samples, every, ReactiveAssumptions.of(samples, options).q_over_p)
    top = first_section(to_estimate(observed, kept.feeder), PhaseRecords.of(samples))
    switching = _switching(observed, top)
    return replace(kept, switching=switching, findings=findings)


def keep_topology(samples: MeterSamples, first: FirstTree, kept: Topology) -> Topology:
    """An earlier window's, with the regulators' taps in this one."""
    feeder = place_regulators(samples, replace(kept.feeder, taps=no_taps()), first.switching)
    return replace(kept, feeder=feeder)


class _SectionSearch:
    """Searches each section, and keeps the least confidence that any had in a branch or a phase.

    A large feeder's first tree has meters in the wrong subtrees, and a section can bring one only
    as far as its own top. So its sections are sketched first, and then searched.
    """

    def __init__(self, observed: Observations, prior: Prior) -> None:
        self.prior, self.named, self.turns = prior, False, prior.records.turns
        self.confidence: dict[int, float] = {}
        self.phase_confidence: Floats = np.ones(len(observed.meter))
        self.naming: Floats = np.ones(len(observed.meter))
        self.noise: Floats = np.full(len(observed.meter), np.nan)
        self.gain_spreads: list[float] = []
        self.biases: list[bool] = []

    def run(self, tree: Estimate) -> Estimate:
        if is_large(tree.observed) or tree.shifted.any():
            tree = with_streets_regrown(self.sketch(tree), self.prior)
        return self.finish(tree)

    def sketch(self, tree: Estimate, *, judged: bool = False) -> Estimate:
        """judged: with the confidence of its branches, which is otherwise left to `finish`."""

        def sketched(section: Section) -> Estimate:
            # A misplaced subtree may fit better on a wrong phase, so only the first one turns any.
            if self.named:
                held = section.records.holding(section.estimate.phasing.phase)
                section = replace(section, records=held)
            fit = self._grow(section)
            return self._kept(section, merge_doubtful(fit)) if judged else fit.estimate

        return by_sections(tree, self.prior.records, sketched)

    def finish(self, tree: Estimate) -> Estimate:
        self.confidence, self.phase_confidence = {}, np.ones(len(self.naming))
        self.gain_spreads, self.biases = [], []
        return by_sections(tree, self.prior.records, self._finish)

    def _grow(self, section: Section) -> Fit:
        """The very first section is grown in full, and settles what the phases are called."""
        if self.named:
            section = replace(section, records=replace(section.records, turns=self.turns))
            return sketch_tree(section.estimate, section.own(self.prior))
        fit, self.named = grow_tree(section.estimate, section.own(self.prior)), True
        if fit.estimate.shifted.any():
            self.turns = (section.records.best_turn(fit.estimate.phasing.phase),)
        linear = fit.linear.as_estimated().allowing_for_lack_of_fit().beside_unseen_load()
        for lateral in relabellings(fit.estimate, linear, fit.prior):
            self.naming = self.naming * lateral.confidence(section.records)[section.channel]
        return fit

    def _finish(self, section: Section) -> Estimate:
        return self._kept(section, finish_tree(self._grow(section), section.is_whole_feeder))

    def _kept(self, section: Section, found: FinishedTree) -> Estimate:
        estimate, shown = found.fit.estimate, section.shows(found.fit.estimate)
        keys = branch_keys(estimate.feeds[shown], section.keys)
        for key, confidence in zip(keys, found.confidence[shown], strict=True):
            self.confidence[key] = min(confidence, self.confidence.get(key, 1))
        here, real = section.channel, section.real_channels
        chance = np.where(here == OUTSIDE, 1, found.phase_confidence[here])
        self.phase_confidence = np.minimum(self.phase_confidence, chance)
        self.noise[real] = found.fit.linear.noise.scale[here[real]]
        self.gain_spreads.append(found.fit.prior.gain_spread)
        unseen = found.fit.linear.as_estimated().shows_unseen_load
        self.biases.append(unseen or found.fit.snapshot_scatter > 0)
        return estimate

    @property
    def is_biased(self) -> bool:
        """As in `Topology`."""
        return 2 * sum(self.biases) > len(self.biases)

    def against_records(self, tree: Estimate) -> Floats:
        """`confidence_in`, of which a biased fit has earned only so much."""
        return np.minimum(self.confidence_in(tree), BIASED_CONFIDENCE if self.is_biased else 1)

    def confidence_in(self, tree: Estimate) -> Floats:
        """Of its branches but the source."""
        keys = branch_keys(tree.feeds[~tree.is_source], meter_keys(tree.observed))
        return np.array([self.confidence[key] for key in keys], float)


def _search_from_records(
    records: Records, tree: Estimate, search: _SectionSearch
) -> tuple[Records, Estimate]:
    """From the records, and once more if that finds further meters out of place."""
    keys = meter_keys(tree.observed)
    for _ in range(RECORD_SEARCHES):
        recorded = RecordedBranches.of(records, keys, tree.phasing.unbalanced)
        search.prior = replace(search.prior, recorded=recorded)
        tree = search.finish(
            recorded_start(records, tree, search.confidence_in(tree), search.prior)
        )
        before, records = records.network, realign(records, tree, search.against_records(tree))
        after = records.network
        if np.array_equal(*(np.r_[each.parent, each.channel_bus] for each in (before, after))):
            break
    return records, tree


def _kept_together(tree: Estimate, agreement: tuple[float, ...]) -> Floats:
    """(branches,): the chance that no other way to form phases parts the meters that it joins."""
    feeds, chance = tree.feeds[~tree.is_source], np.array(agreement)
    return np.array([1 - np.ptp(chance[channels]) for channels in tree.observed.by_channel(feeds)])


@single_threaded
def search_topology(
    samples: MeterSamples,
    first: FirstTree,
    options: LearnOptions,
    records: Records | None = None,
) -> Topology:
    observed = _training(samples, options, first.switching)
    tree = to_estimate(observed, first.feeder)
    search = _SectionSearch(observed, _expected(samples, options))
    notes: tuple[Note, ...] = ()
    usable = None
    if not first.findings.failures:
        if records:  # a sketch from the readings alone tests them, and mends what is plainly wrong
            named = samples.with_phases_of(records, first.feeder)
            trial = _SectionSearch(observed, _expected(named, options))
            sketch = trial.sketch(tree, judged=True)
            usable, notes = prepare_records(records, samples, sketch, trial.against_records(sketch))
        if usable:
            usable, tree = _search_from_records(usable, sketch, search := trial)
        else:
            tree = search.run(tree)
        notes += remarks.wiring_notes(tree, search.prior.records)

    of_phasing = np.nan_to_num(first.feeder.channels.phase_confidence, nan=1)
    phase_confidence = search.phase_confidence * search.naming * of_phasing
    renamed, of_names = named_by_records(tree, search.prior)
    if is_large(observed):
        tree = renamed
    else:  # one section shows a bank's names, but too faintly to be sure against all its records
        of_names = np.where(renamed.phasing.phase == tree.phasing.phase, 1, DOUBTFUL)
    phase_confidence = np.minimum(phase_confidence, of_names)
    feeder = (
        to_feeder(samples, tree, phase_confidence)
        .with_branches(
            confidence=search.confidence_in(tree) * _kept_together(tree, first.agreement)
        )
        .with_channels(noise_v=search.noise * observed.voltage_v.mean(axis=0))
    )
    lag_weights = tuple(tree.observed.lag_weights.tolist())
    gain_spread = float(np.median(search.gain_spreads or search.prior.gain_spread))
    figures = {
        f"power_lag_{lag}": weight for lag, weight in zip(POWER_LAGS, lag_weights, strict=True)
    }
    findings = Findings(
        notes=notes,
        figures=figures | {"power_gain_spread": gain_spread},
    )
    feeder = place_regulators(samples, feeder, first.switching)
    return Topology(feeder, findings, lag_weights, gain_spread, usable, biased=search.is_biased)
