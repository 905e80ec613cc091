"""What a model keeps of its window of readings, so that it can answer without them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.model.answers.ratings import Loading, with_loads_and_ratings
from gridpipe.model.answers.source_impedance import estimate_source
from gridpipe.model.details import Extremes, Window
from gridpipe.network import Network
from gridpipe.network.feeder import Feeder
from gridpipe.network.loads import lagged
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.network.source import FittedSource, SourceFit
from gridpipe.results import MeterSamples

# No voltage limit may be passed in more than this share of the samples.
EXCEEDED_SHARE = 0.01
# A meter's own error is told from a real steady drop by this many neighbours on its phase. Beyond
# so many standard deviations it is no meter's error, but a tap or a fault, and is taken as read.
NEIGHBOURS, LARGEST_METER_ERROR = 7, 4.0
VALUES_AT_ONCE = 2**21  # bounds the memory of the power flow


def describe_window(
    samples: MeterSamples, feeder: Feeder, offset_v: Floats, lag_weights: tuple[float, ...]
) -> tuple[Feeder, Window, Loading]:
    """The feeder with what the window shows of its supply and its channels, and the rest.

    samples: those with a voltage.
    offset_v: (channels,), how much higher than the fit each reads; NaN without a voltage.
    lag_weights: `Topology.power_lag_weights`.
    """
    network = feeder.network
    power_va = samples.filled_power_va() * feeder.channels.power_gain
    steady_v, real_v, error_v, std_v = _split_offsets(network, offset_v)
    steps = feeder.step_factors(samples.times)
    measured_v = samples.voltage_v / steps - steady_v
    root_v, model_v = fitted_flow(network, power_va, measured_v)
    solved = np.isfinite(root_v).all(axis=1)
    root_v[~solved] = root_v[solved].mean(axis=0)

    felt_va = lagged(power_va, samples.steps, np.array(lag_weights))
    varying_v = (root_v - root_v.mean(axis=0))[:, network.phases_fed[0]]
    supply = replace(
        feeder.supply,
        mean_v=tuple(root_v.mean(axis=0).tolist()),
        spread_v=float(varying_v.mean(axis=1).std()),
        unbalance_v=float(np.sqrt(varying_v.var(axis=1).mean())),
        impedance=feeder.supply.impedance
        or estimate_source(network, samples.steps, root_v, felt_va),
    )
    feeder = replace(feeder, supply=supply).with_channels(
        mean_power_va=power_va.mean(axis=0),
        meter_error_v=error_v,
        meter_error_std_v=std_v,
        error_from_head_v=_errors_from_head(network, measured_v - model_v, feeder.channels.is_head),
    )

    true_v = np.where(np.isnan(measured_v), model_v * steps + real_v, samples.voltage_v - error_v)
    lowest_v, highest_v = phase_voltages(samples, true_v)
    hours = samples.interval_h * len(samples.times)
    excess_wh = samples.head_excess["p_w"].mean() * hours
    window = Window(
        extremes=_extremes(samples.times, lowest_v, highest_v, power_va),
        window_samples=len(samples.times),
        metered_kwh=float(power_va.real.sum() * samples.interval_h / 1e3),
        unmetered_kwh=float(excess_wh - np.nansum(feeder.branches.loss_wh)) / 1e3,
    )
    feeder, loading = with_loads_and_ratings(
        feeder, samples.times, power_va, unmetered_load(samples, power_va)
    )
    return feeder, window, loading


def terminal_shares(samples: MeterSamples, channels: Ints) -> Floats:
    """(samples, channels, 3): `MeterSamples.unbalance` of these channels, and else 0."""
    table = samples.unbalance
    meter, names = pd.factorize(table["meter_id"])
    shares = np.zeros((len(samples.times) + 1, len(names) + 1, 3))  # the last of each is for none
    shares[samples.times.get_indexer(table["timestamp"]), meter] = table[list("abc")]
    return shares[:-1, names.get_indexer(samples.channels["meter_id"].iloc[channels])]


def phase_voltages(samples: MeterSamples, voltage_v: Floats) -> Floats:
    """(2, samples, channels): the lowest and the highest of the phases behind each voltage."""
    homes = np.flatnonzero(samples.channels["meter_id"].isin(samples.unbalance["meter_id"]))
    extreme_v, shares = np.array([voltage_v] * 2), terminal_shares(samples, homes)
    extreme_v[:, :, homes] *= 1 + np.array([shares.min(axis=2), shares.max(axis=2)])
    return extreme_v


def unmetered_load(samples: MeterSamples, power_va: Complexes) -> Complexes:
    """(samples,): what the head and other meters show beyond these loads, at their power factor."""
    excess_w = samples.head_excess.set_index("timestamp")["p_w"].reindex(samples.times)
    metered_w = np.nansum(samples.filled_power_va().real, axis=1)
    excess_w = excess_w.fillna(excess_w.mean()).fillna(0) + metered_w - power_va.real.sum(axis=1)
    q_over_p = power_va.imag.sum() / max(np.abs(power_va.real).sum(), 1)
    return excess_w.to_numpy() * complex(1, q_over_p)


def _split_offsets(network: Network, offset_v: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The offsets without gaps, their real part, the meter's own error, and that one's doubt.

    Unmetered load lowers neighbours' voltages alike, while meters' errors are independent.
    """
    table = pd.DataFrame({"phase": network.channel_phase, "offset": offset_v})
    table = table.iloc[np.argsort(network.depth_first[network.channel_bus], kind="stable")]
    by_phase = table.groupby("phase")["offset"]
    usual = by_phase.transform(lambda v: v.rolling(NEIGHBOURS, 1, center=True).median()).fillna(0)
    steps = table.dropna().groupby("phase")["offset"].diff().abs().dropna()
    spread_v = 1.48 * steps.median() / np.sqrt(2) if len(steps) else 0.0
    error = (table["offset"] - usual).fillna(0)
    as_read = error.abs() > LARGEST_METER_ERROR * spread_v
    witnesses = by_phase.transform("count").clip(1, NEIGHBOURS).mask(as_read, 1)
    std_v = spread_v * np.minimum(np.sqrt(np.pi / 2 / witnesses), 1)  # that of a median
    steady, error = table["offset"].fillna(usual), error.mask(as_read, 0)
    steady_v, error_v, std_v = (each.sort_index().to_numpy() for each in (steady, error, std_v))
    return steady_v, steady_v - error_v, error_v, std_v


def fitted_flow(network: Network, power_va: Complexes, measured_v: Floats) -> tuple[Floats, Floats]:
    """(samples, 3) and (samples, channels): the root's voltages that fit best, and the meters'.

    Both are NaN at a sample whose loads the feeder cannot carry.
    """
    root_v, model_v = np.empty((len(power_va), 3)), np.empty(measured_v.shape)
    for rows in np.array_split(np.arange(len(power_va)), 1 + measured_v.size // VALUES_AT_ONCE):
        source = FittedSource.of(network.source_response, measured_v[rows])
        flow = solve_power_flow(
            network, power_va[rows], source, tolerance=SINGLE_PRECISION_TOLERANCE
        )
        solved = np.where(flow.converged, 1, np.nan)[:, None]
        root_v[rows], model_v[rows] = flow.source_v * solved, flow.channel_v * solved
    return root_v, model_v


def _errors_from_head(network: Network, residual_v: Floats, is_head: Bools) -> Floats:
    """(channels,): the RMS error if the root's voltage comes from the head's readings alone."""
    seen, response = ~np.isnan(residual_v[:, is_head]), network.source_response
    if seen.any():
        root_v = SourceFit(response[is_head], seen * 1.0)(np.nan_to_num(residual_v[:, is_head]))
        residual_v = residual_v - root_v @ response.T
    rms_v = np.sqrt(pd.DataFrame(residual_v**2).mean())
    return rms_v.fillna(rms_v.max()).to_numpy()


def _extremes(
    times: pd.DatetimeIndex, lowest_v: Floats, highest_v: Floats, power_va: Complexes
) -> Extremes:
    """Under a load that keeps the limits, no meter passes them more often than is allowed. So only
    that many of its highest and lowest voltages, and one more, can decide its headroom.
    """
    kept, channels = int(EXCEEDED_SHARE * len(times)) + 1, power_va.shape[1]
    # An unknown voltage sorts last either way.
    sample = np.vstack(
        [np.argpartition(v, kept - 1, axis=0)[:kept] for v in (lowest_v, -highest_v)]
    )
    sample, channel = sample.T.ravel(), np.repeat(np.arange(channels), 2 * kept)
    is_high = np.tile(np.arange(2 * kept) >= kept, channels)
    return Extremes(
        channel,
        is_high,
        times.tz_convert(None).to_numpy()[sample],
        np.where(is_high, highest_v[sample, channel], lowest_v[sample, channel]),
        power_va[sample, channel],
    )
