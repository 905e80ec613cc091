"""From the final fit to the model: recorded names, voltage levels, mean ratios and the window."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gridpipe.findings import Check, Findings, Note, UnmeteredLoad
from gridpipe.model.alerts.faults import explained_by, find_faults
from gridpipe.model.alerts.limits import overloads
from gridpipe.model.alerts.table import Alert, alert_table
from gridpipe.model.answers.voltages import ready_to_predict
from gridpipe.model.answers.window import describe_window
from gridpipe.model.controls import with_regulators
from gridpipe.model.details import Details, Window
from gridpipe.model.grid_model import GridModel
from gridpipe.model.levels import with_levels, with_mean_ratios, zero_sequence_notes
from gridpipe.model.neutral import with_neutral
from gridpipe.model.register_corrections import (
    with_named_transformers,
    wrong_phases,
    wrong_transformers,
)
from gridpipe.model.shunts import (
    SwitchedLoad,
    recorded_capacitors,
    with_fixed_capacitors,
    with_switched_capacitors,
)
from gridpipe.model.surveys import as_surveyed, without_verified
from gridpipe.model.terminals import with_phase_orders
from gridpipe.network.feeder import Feeder
from gridpipe.network.prediction import Prediction
from gridpipe.records import Records
from gridpipe.records.corrections import (
    Correction,
    branch_status,
    correction_flags,
    list_corrections,
    work_list,
)
from gridpipe.records.naming import OnRecord, with_recorded_names, with_recorded_supply
from gridpipe.results import FinalFit, MeterSamples, Topology
from gridpipe.text import count, figure, some

# Predicted readings kept with a model: enough for a plot, and small beside its other tables.
MAX_PREDICTIONS = 5000
# The snapshot is this quantile of the load: heavy, yet not a freak sample.
SNAPSHOT_QUANTILE = 0.98


def assemble_model(samples: MeterSamples, topology: Topology, fit: FinalFit) -> GridModel:
    """topology: with the findings of all the stages before the fit."""
    every, samples = samples, samples if fit.used is None else samples.at(fit.used)
    records = topology.records if len(fit.feeder.branches) else None
    fit, on_record, corrections = _with_records(fit, records, topology.biased)
    feeder, level_notes = with_levels(samples, fit.feeder, fit.prediction, on_record)
    feeder = with_recorded_supply(
        with_named_transformers(samples.channels, feeder), topology.supply
    )
    findings = topology.findings + fit.findings + _check_convergence(fit.prediction)
    # The fit took every mean ratio as 1, so its offsets still hold them. The window needs those.
    prediction, window, switched = fit.prediction, Window(), list[SwitchedLoad]()
    offset_v = np.where(samples.has_voltage, prediction.offset_v, np.nan)
    unloaded_v = prediction.source_v.mean(axis=0)
    if fit.switching and len(feeder.branches):
        recorded_var = recorded_capacitors(feeder, records)
        feeder, switched, of_switched = with_switched_capacitors(
            feeder, samples, fit.switching, recorded_var
        )
        feeder, of_fixed = with_fixed_capacitors(
            feeder, np.log1p(offset_v / unloaded_v), samples.times[0], recorded_var
        )
        findings += Findings(notes=of_switched + of_fixed)
    corrections += wrong_phases(samples.channels, feeder, records)
    corrections += wrong_transformers(samples.channels, feeder)
    corrections, of_surveys = without_verified(corrections)
    findings += of_surveys + Findings(
        notes=level_notes + zero_sequence_notes(feeder) + _unmetered_notes(fit.unmetered, feeder),
        flags=correction_flags(corrections),
    )

    predicted = samples.at(np.isin(np.arange(len(samples.times)), prediction.rows))
    lag_weights, alerts = topology.power_lag_weights, list[Alert]()
    if findings.failures:
        is_transformer = feeder.branches.transformer_id != ""
        doubted = np.where(is_transformer, 0, np.nan)
        feeder = feeder.with_branches(confidence=0, transformer_confidence=doubted)
    else:
        read = samples.with_a_voltage()
        feeder, of_neutral = with_neutral(with_phase_orders(feeder, read), read)
        findings += Findings(notes=of_neutral)
        feeder, window, loading = describe_window(read, feeder, offset_v, lag_weights)
        alerts += overloads(feeder, read, loading)
    snapshot = _snapshot(predicted, prediction)
    feeder = _at_snapshot(feeder, predicted, prediction, snapshot)
    feeder = with_mean_ratios(feeder, offset_v, unloaded_v)
    feeder = with_regulators(feeder, samples.times, records)
    if not findings.failures:
        feeder = ready_to_predict(feeder, samples.with_a_voltage())

    prediction = _as_read(prediction, feeder, predicted.times)
    squares = pd.DataFrame((predicted.voltage_v - prediction.predicted_v) ** 2)
    feeder = feeder.with_channels(error_v=np.sqrt(squares.mean()))
    faults = find_faults(every, feeder, fit, lag_weights, on_record, switched)
    findings = explained_by(faults, findings, samples.times[0])
    feeder = as_surveyed(feeder, samples.channels, records)
    listed, edits, crs = _work_list(corrections, samples, records)
    details = Details(
        meter_ids=samples.meter_ids,
        start=samples.times[0],
        end=samples.times[-1],
        snapshot_time=predicted.times[snapshot],
        findings=findings,
        predictions=_prediction_table(predicted, prediction),
        nominal_v=float(np.nanmedian(predicted.voltage_v)),
        samples=len(samples.times),
        held_out_samples=len(prediction.rows) if prediction.held_out else 0,
        voltage_error_v=prediction.error_v,
        voltage_error_share=prediction.error_share,
        borne_out=fit.borne_out,
        ridge_error_v=fit.ridge_error_v,
        converged=fit.converged,
        window=window,
        corrections=listed,
        edits=edits,
        crs=crs,
        alerts=alert_table([*faults, *alerts]),
    )
    details = replace(details, findings=findings + _figures(fit, feeder, details))
    return GridModel(feeder, details, partial(replace, every))  # a lambda would not pickle


def _with_records(
    fit: FinalFit, records: Records | None, biased: bool
) -> tuple[FinalFit, OnRecord, list[Correction]]:
    """The fit under the utility's names and with each branch's status, and the corrections."""
    if not records:
        return fit, OnRecord.of(run=np.arange(len(fit.feeder.branches))), []
    feeder, on_record, names = with_recorded_names(fit.feeder, records)
    fit = replace(
        fit,
        feeder=feeder.with_branches(status=branch_status(feeder, on_record, records)),
        unmetered=tuple(replace(load, bus=names[load.bus]) for load in fit.unmetered),
    )
    poor = any(each.name == "voltage_residual" and not each.passed for each in fit.findings.checks)
    return fit, on_record, list_corrections(feeder, on_record, records, biased + poor)


def _work_list(
    corrections: list[Correction], samples: MeterSamples, records: Records | None
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """And the system of its coordinates. Those are the records', or else the meters file's."""
    if records and records.buses["x"].notna().any():
        return *work_list(corrections, records.places), next(
            iter(records.buses["crs"].dropna()), ""
        )
    meters = samples.channels.drop_duplicates("meter_id").set_index("meter_id")
    return *work_list(corrections, meters[["x", "y"]]), ""


def _figures(fit: FinalFit, feeder: Feeder, details: Details) -> Findings:
    names = ("nominal_v", "samples", "voltage_error_v", "voltage_error_share", "held_out_samples")
    figures = {name: getattr(details, name) for name in names}
    if not np.isnan(details.ridge_error_v):
        figures |= {"borne_out": details.borne_out, "ridge_error_v": details.ridge_error_v}
    if fit.assumed_x_over_r is not None:
        figures["assumed_x_over_r"] = fit.assumed_x_over_r
    figures["meter_offset_v"] = float(np.sqrt(np.mean(feeder.channels.offset_v**2)))
    return Findings(figures=figures)


def _unmetered_notes(unmetered: tuple[UnmeteredLoad, ...], feeder: Feeder) -> tuple[Note, ...]:
    loads = sorted(unmetered, key=lambda load: -load.clarity)
    places = {
        (load.bus, load.phase): f"{load.bus} ({f'phase {load.phase}, ' * bool(load.phase)}about "
        f"{figure(load.power_w / 1e3, 2)} kW)"
        for load in loads
    }
    if not places:
        return ()
    read = feeder.network.phases_fed[0]
    elsewhere = ", or load on a phase without meters," * (not read.all())
    buses = "bus" if len(places) == 1 else "buses"
    message = f"Unmetered load or generation{elsewhere} seems to be near {buses} "
    return (Note("finding", f"{message}{some(places.values(), 3)}."),)


def _check_convergence(prediction: Prediction) -> Findings:
    """A feeder that cannot carry its own measured loads is not the feeder that was measured."""
    if not prediction.unconverged:
        return Findings()
    message = (
        f"The model's power flow does not converge at {count(prediction.unconverged, 'sample')}"
        ": its impedances cannot carry the measured loads. Check the units of power, and look for "
        "readings that are far too large."
    )
    return Findings((Check("voltage_residual", False, message),))


def _snapshot(samples: MeterSamples, prediction: Prediction) -> int:
    """Of the predicted samples with the fewest gaps, a heavily loaded one."""
    gaps = np.isnan(samples.p_w).sum(axis=1)
    fullest = np.flatnonzero(gaps <= np.quantile(gaps, 0.1))
    by_load = fullest[np.argsort(prediction.power_va[fullest].real.sum(axis=1))]
    return int(by_load[int(SNAPSHOT_QUANTILE * (len(by_load) - 1))])


def _at_snapshot(feeder: Feeder, samples: MeterSamples, prediction: Prediction, row: int) -> Feeder:
    """Set the feeder's loads and voltages to those of one `row` of the predicted samples."""
    supply = replace(feeder.supply, voltage_v=tuple(prediction.phase_source_v[row].tolist()))
    return replace(feeder, supply=supply).with_channels(
        power_va=prediction.power_va[row], voltage_v=samples.voltage_v[row]
    )


def _as_read(prediction: Prediction, feeder: Feeder, times: pd.DatetimeIndex) -> Prediction:
    """With the devices' steps, and with the mean ratios in the voltages without load."""
    steps, by_ratios_v = feeder.step_factors(times), prediction.offset_v - feeder.channels.offset_v
    return replace(
        prediction,
        predicted_v=prediction.predicted_v * steps,
        source_v=(prediction.source_v + by_ratios_v) * steps,
    )


def _prediction_table(samples: MeterSamples, prediction: Prediction) -> pd.DataFrame:
    """`Details.predictions`, from the samples that were predicted."""
    row, channel = np.nonzero(~np.isnan(samples.voltage_v - prediction.predicted_v))
    kept = np.sort(np.random.default_rng(0).permutation(len(row))[:MAX_PREDICTIONS])
    row, channel = row[kept], channel[kept]
    factor = samples.channels["voltage_factor"].to_numpy()[channel]
    return pd.DataFrame(
        {
            "timestamp": samples.times[row],
            "meter_id": samples.channels["meter_id"].to_numpy()[channel],
            "channel": samples.channels["channel"].to_numpy()[channel],
            "measured_v": samples.voltage_v[row, channel] / factor,
            "predicted_v": prediction.predicted_v[row, channel] / factor,
            "source_v": prediction.source_v[row, channel] / factor,
        }
    )
