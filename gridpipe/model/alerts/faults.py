"""All the faults that a window shows, and what they mean for the other findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.findings import REWIRING, SWITCHING, Findings, Note
from gridpipe.model.alerts.changes import find_changes
from gridpipe.model.alerts.evidence import Unexplained
from gridpipe.model.alerts.signatures import Signatures
from gridpipe.model.alerts.standing import high_resistances, switched_loads
from gridpipe.model.alerts.table import Alert
from gridpipe.model.answers.window import fitted_flow
from gridpipe.model.shunts import SwitchedLoad
from gridpipe.network.feeder import Feeder
from gridpipe.network.loads import lagged
from gridpipe.records.naming import OnRecord
from gridpipe.results import FinalFit, MeterSamples


def new_faults(
    samples: MeterSamples, signatures: Signatures, lag_weights: tuple[float, ...]
) -> list[Alert]:
    """Those that began within the window."""
    feeder = signatures.feeder
    window = samples.with_earlier().with_a_voltage().without_steps(feeder)
    power_va = window.filled_power_va() * feeder.channels.power_gain
    power_va = lagged(power_va, window.steps, np.array(lag_weights))
    measured_v = window.voltage_v - feeder.channels.offset_v
    model_v = fitted_flow(feeder.network, power_va, measured_v)[1]
    residuals = Unexplained.of(window.times, 1 - measured_v / model_v, power_va)
    return list(find_changes(signatures, residuals))


def find_faults(
    samples: MeterSamples,
    feeder: Feeder,
    fit: FinalFit,
    lag_weights: tuple[float, ...],
    on_record: OnRecord,
    switched: list[SwitchedLoad],
) -> list[Alert]:
    """feeder: the model's. It may have failed its checks, since a fault can be the reason."""
    if not len(feeder.branches):
        return []
    signatures = Signatures(feeder)
    faults = new_faults(samples, signatures, lag_weights)
    standing = list(high_resistances(signatures, fit.history, on_record))
    standing += switched_loads(switched, samples.times)
    # A fault that began early in the window is in both lists.
    return faults + [alert for alert in standing if not _shares_meters(alert, faults)]


def _shares_meters(alert: Alert, others: Sequence[Alert]) -> bool:
    return any({*alert.meters.split(";")} & {*other.meters.split(";")} for other in others)


def explained_by(faults: Sequence[Alert], findings: Findings, start: pd.Timestamp) -> Findings:
    """Without the guesses at what these faults have caused. start: the first sample in use."""
    wrong = {REWIRING} if faults else set()
    wrong |= {SWITCHING for fault in faults if fault.kind == "unmetered_load"}
    notes = tuple(note for note in findings.notes if note.name not in wrong)
    if REWIRING in wrong and any(note.name == REWIRING for note in findings.notes):
        message = (
            f"The model is learned from the readings since {start:%Y-%m-%d %H:%M} UTC, as a fault "
            "has changed how the voltages depend on the loads."
        )
        notes += (Note("assumption", message),)
    return replace(findings, notes=notes)
