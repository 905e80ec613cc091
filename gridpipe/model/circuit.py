"""A model as a circuit to export, with notes on what meters cannot reveal."""

from dataclasses import replace

import numpy as np

from gridpipe.exchange.circuit import Circuit, with_separate_regulators
from gridpipe.model.details import Details
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import TRANSFORMER
from gridpipe.network.phases import LAGGING
from gridpipe.records.formats.opendss_script import ROTATION_NOTE

# Transformers to these levels are delta-wye by custom. If the readings showed none as such, they
# are exported so if that moves the voltages by under this share of the model's error, which then
# grows by an eighth at most.
DELTA_WYE_KV = (0.38, 0.44)
DELTA_WYE_ERROR_SHARE = 0.5


def build_circuit(feeder: Feeder, details: Details) -> Circuit:
    """The model at its snapshot."""
    circuit = Circuit(with_separate_regulators(feeder.with_settings_at(details.snapshot_time)))
    circuit = _with_windings(circuit, details.voltage_error_v / details.nominal_v)
    notes = _notes(feeder, details) + circuit.notes
    if not circuit.flow.converged.all():
        notes = ("The power flow does not converge at these loads.", *notes)
    return replace(circuit, notes=notes)


def _with_windings(circuit: Circuit, error_pu: float) -> Circuit:
    """A winding shows only beside meters that follow the primary's own phases."""
    network = circuit.network
    banks = (network.kind == TRANSFORMER) & ~circuit.split_phase[1:]
    customary = banks & (np.searchsorted(DELTA_WYE_KV, circuit.base_kv[1:]) == 1)
    if network.delta.any() or not customary.any():
        return circuit
    delta = Circuit(circuit.feeder.with_branches(clock=LAGGING * customary), assumed_windings=True)
    moved_pu = np.sqrt(np.mean((delta.flow.channel_v / circuit.flow.channel_v - 1) ** 2))
    if circuit.balanced or moved_pu < DELTA_WYE_ERROR_SHARE * error_pu:
        return delta
    note = (
        "The transformers are wye-wye, as the model has them. The customary delta-wye would move "
        f"the voltages by {100 * moved_pu:.2g}% RMS."
    )
    return replace(circuit, notes=(note,))


def _notes(feeder: Feeder, details: Details) -> tuple[str, ...]:
    level = f" at {feeder.reference_v:g} V" if (feeder.branches.kind == TRANSFORMER).any() else ""
    notes = [f"Do not rely on this model. {problem}" for problem in details.problems]
    notes += [
        f"Learned by gridpipe from readings of {details.start:%Y-%m-%d} to {details.end:%Y-%m-%d}. "
        f"Loads and source voltage are those of {details.snapshot_time:%Y-%m-%d %H:%M} UTC.",
        f"It predicts the meters' voltages to {details.voltage_error_v:.2g} V RMS{level}, "
        "apart from each meter's own offset.",
        "Placeholders, which meters cannot reveal: the base voltage, the frequency, the source's "
        "impedance, and the values that each branch lists as placeholders.",
        *details.findings.messages("assumption"),
    ]
    if not feeder.head_meter:
        notes.append("There is no head meter, so the source stands at the first junction.")
    if feeder.rotation != "ABC":
        notes.append(
            f"{ROTATION_NOTE} The second phase here is the meters' C, and the third their B."
        )
    if unplaced := feeder.unplaced(details.meter_ids):
        notes.append(f"These meters have no bus, and so no load: {', '.join(map(repr, unplaced))}.")
    return tuple(notes)
