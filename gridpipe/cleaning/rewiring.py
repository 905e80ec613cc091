"""A lasting change, inside the window, in how the voltages depend on the loads.

One regression over the whole window then leaves a residual that follows some flow with one sign
before the change and with the other after it. The search finds the time, the pattern of voltages
and the flow for which that is most so. It does this on half of the samples and judges on the other
half, against the scatter from spell to spell, which holds whatever unmetered loads contribute.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.coverage import clear_sparse
from gridpipe.cleaning.panel import DAY_US, Panel
from gridpipe.cleaning.response import Response, by_spell, fit_response
from gridpipe.findings import Check, Findings

MIN_SAMPLES = 144
# The residual patterns searched, at most, and the samples needed for each.
PATTERNS, SAMPLES_PER_PATTERN = 16, 40
# A channel is absent if it misses one of this many parts of the window, or its first or last spell.
PARTS = 10
# Rows with a residual or a flow beyond this many times the usual are scaled down to that.
ROW_CEILING = 2.0
# A change must account for this share of its pattern's misfit, at this many standard errors.
# Unmetered loads that follow the metered ones differently by season reach about half the share.
MARKED_SHARE, MARKED_EVIDENCE = 0.3, 6.0
# Such loads also change the noise. While that stays within this factor, a smaller share counts.
STEADY_NOISE = 1.2
SLIGHT_SHARE, SLIGHT_EVIDENCE = 0.1, 9.0
# A step is judged within this time or this many samples of it, lest the seasons add up to one.
NEAR_US, NEAR_SAMPLES = 14 * DAY_US, 500
# Directions with under this share of a unit variance are rounding error.
RANK_TOLERANCE = 1e-6
# Keeps the slopes finite on a side with few samples, as a share of the whole window's information.
RIDGE = 1e-3
# The change may have come as late as any sample whose log-likelihood is within this of the best.
TIME_DOUBT = 5.0
MAX_CHANGES = 3
# What must follow a change for a model: this long, and this many samples for each channel.
ENOUGH_US, ENOUGH_PER_CHANNEL = 2 * DAY_US, 3


@dataclass(frozen=True)
class Change:
    """It came between the samples `likeliest` and `latest`. `pattern`: (channels,) volts moved."""

    likeliest: int
    latest: int
    pattern: Floats


def keep_latest_wiring(panel: Panel) -> Response | None:
    """Set aside all before the last change, and return the response of what is left."""
    response = fit_response(panel)
    changed = False
    for _ in range(MAX_CHANGES):
        if response is None or (change := _find_change(panel, response)) is None:
            break
        changed = True
        nearest = panel.meter_of[np.abs(change.pattern - np.median(change.pattern)).argmax()]
        panel.note(
            "finding",
            f"The wiring changed at about {panel.when(change.likeliest)}: the voltages have "
            f"depended differently on the loads since, most of all near meter {nearest}. Earlier "
            "readings were set aside.",
        )
        changed_at = float(panel.stamps[change.likeliest] / 1e6)
        panel.findings += Findings(figures={"wiring_changed_at": changed_at})
        panel.drop_samples(np.arange(len(panel.stamps)) < change.latest, "before a wiring change")
        clear_sparse(panel)
        response = fit_response(panel)
    needed = max(panel.samples_in(ENOUGH_US), ENOUGH_PER_CHANNEL * len(panel.channels))
    if changed and len(panel.stamps) < needed:
        message = (
            f"The wiring changed, and only {len(panel.stamps):,} samples follow the change where "
            f"{needed:,} are needed. Learn again when more readings have come in."
        )
        panel.findings += Findings(checks=(Check("sample_sufficiency", False, message),))
    return response


def _find_change(panel: Panel, response: Response) -> Change | None:
    samples, spell = len(response.residual), response.spell
    steady = ~_absent(~response.read, spell)
    if samples < MIN_SAMPLES or steady.sum() < 2:
        return None
    unseen = _absent(np.isnan(panel.power), spell) & response.current.any(axis=0)
    patterns, misfit, flows = _patterns_and_flows(response, steady, unseen)
    if not misfit.any() or not flows.size:
        return None
    # (pairs of spells, first or second of the pair, sample, column)
    x, y = (by_spell(v, 2 * spell).reshape(-1, 2, spell, v.shape[1]) for v in (flows, misfit))
    gram, cross = (np.cumsum(x.swapaxes(2, 3) @ other, axis=0) for other in (x, y))
    split, flow, pattern = _best_split(gram.sum(axis=1), cross.sum(axis=1))
    likeliest, latest = _time_of_change(flows @ flow, misfit @ pattern)

    spell_of = np.arange(samples) // spell
    held_out = np.empty((2, samples))
    for half in (0, 1):
        _, own_flow, own_pattern = _best_split(gram[[split, -1], half], cross[[split, -1], half])
        judged, sign = spell_of % 2 != half, np.sign(own_pattern @ pattern)
        held_out[:, judged] = flows[judged] @ own_flow * sign, misfit[judged] @ own_pattern * sign
    reach = max(NEAR_SAMPLES, panel.samples_in(NEAR_US))
    near = np.flatnonzero(np.abs(np.arange(samples) - likeliest) < reach)
    if not _is_convincing(held_out[0, near], held_out[1, near], near >= likeliest, spell_of[near]):
        return None
    # Errors that are correlated in time make the likelihood too sure: allow a spell more.
    return Change(likeliest, min(latest + spell, samples - 2), patterns @ pattern)


def _absent(missing: Bools, spell: int) -> Bools:
    """(channels,): missing for so long, or so near an end, that it could pass for a change."""
    parts = [*np.array_split(missing, PARTS), missing[:spell], missing[-spell:]]
    return np.any([part.all(axis=0) for part in parts], axis=0)


def _patterns_and_flows(
    response: Response, steady: Bools, unseen: Bools
) -> tuple[Floats, Floats, Floats]:
    """The residual's main patterns (channels, n), their series (samples, n), and the flows.

    The series have unit norm, less where they are as small as the model's error. The flows
    (samples, m) are orthonormal: the main drops that the loads cause, which a moved meter exchanges
    for others, and the current drawn in each pattern, which is what a changed impedance carries.
    """
    count = min(PATTERNS, len(response.read) // SAMPLES_PER_PATTERN, int(steady.sum()))
    drops = response.basis.T @ (response.voltage * steady)
    # A load that goes unseen for a time leaves its own pattern, in which no change can be trusted.
    own_drops = response.weights[:, unseen].reshape(-1, len(drops)) @ drops
    ignored = _orthonormal(np.column_stack([steady, *own_drops]))
    residual = response.residual * steady
    residual = (residual - residual @ ignored @ ignored.T) * response.read
    residual *= _row_weights(residual)
    variance, patterns = _principal(residual, count)
    misfit = residual @ patterns / np.sqrt(variance + len(residual) * response.model_error**2)

    candidates = np.hstack(
        [response.basis @ (drops @ _principal(drops, count)[1]), response.current @ patterns]
    )
    flows = _orthonormal(candidates)
    weights = _row_weights(flows)
    return patterns, misfit * weights, _orthonormal(flows * weights)


def _principal(series: Floats, count: int) -> tuple[Floats, Floats]:
    variance, directions = np.linalg.eigh(series.T @ series)
    return variance[-count:].clip(min=0), directions[:, -count:]


def _orthonormal(series: Floats) -> Floats:
    series = robust.ratio(series, np.linalg.norm(series, axis=0))
    variance, directions = _principal(series, series.shape[1])
    kept = variance > RANK_TOLERANCE
    return series @ (directions[:, kept] / np.sqrt(variance[kept]))


def _row_weights(series: Floats) -> Floats:
    size = np.linalg.norm(series, axis=1, keepdims=True)
    return robust.ratio(ROW_CEILING * np.quantile(size, 0.9), size).clip(max=1)


def _best_split(gram: Floats, cross: Floats) -> tuple[int, Floats, Floats]:
    """The pair of spells after which separate slopes explain most, with the flow and the pattern.

    gram: (pairs, m, m), cross: (pairs, m, n), both summed up to each pair.
    """
    ridge = RIDGE * np.eye(gram.shape[1]) * np.trace(gram[-1]) / gram.shape[1]
    before, after = np.linalg.inv(gram[:-1] + ridge), np.linalg.inv(gram[-1] - gram[:-1] + ridge)
    step = after @ (cross[-1] - cross[:-1]) - before @ cross[:-1]
    gain, directions = np.linalg.eigh(step.swapaxes(1, 2) @ np.linalg.solve(before + after, step))
    split = int(gain[:, -1].argmax())
    pattern = directions[split, :, -1]
    return split, step[split] @ pattern, pattern


def _time_of_change(flow: Floats, voltage: Floats) -> tuple[int, int]:
    """The likeliest first sample of the new wiring, and the latest that it may be."""
    cross, square = np.cumsum(flow * voltage), np.cumsum(flow**2)
    explained = robust.ratio(cross**2, square) + robust.ratio(
        (cross[-1] - cross) ** 2, square[-1] - square
    )
    explained = explained[:-2]
    noise = (voltage @ voltage - explained.max()) / len(voltage)
    plausible = np.flatnonzero(explained >= explained.max() - 2 * TIME_DOUBT * noise)
    return int(explained.argmax()) + 1, int(plausible[-1]) + 1


def _is_convincing(flow: Floats, voltage: Floats, after: Bools, spell_of: Ints) -> bool:
    """Whether the voltage's slope on the flow steps up, by much and beyond its scatter."""
    side = after.astype(int)
    count, square = np.bincount(side), np.bincount(side, flow**2)
    if not square.all():
        return False
    slope = np.bincount(side, flow * voltage) / square
    rest = voltage - slope[side] * flow
    noise = np.bincount(side, rest**2) / count
    step = slope[1] - slope[0]
    signal = step**2 * (square / count).min()
    share = robust.ratio(signal, signal + noise.max())
    scatter = np.bincount(2 * spell_of + side, flow * rest, 2 * spell_of[-1] + 2).reshape(-1, 2)
    error = np.sqrt(np.maximum((scatter**2).sum(axis=0), noise * square) @ square**-2.0)
    if share > MARKED_SHARE and step > MARKED_EVIDENCE * error:
        return True
    steady = noise.max() < STEADY_NOISE * noise.min()
    return bool(steady and share > SLIGHT_SHARE and step > SLIGHT_EVIDENCE * error)
