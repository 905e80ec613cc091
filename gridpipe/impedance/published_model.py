"""The published method's model: the sweep's impedances as they stand, and how well they fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.findings import Check, Findings
from gridpipe.impedance.exactness import check_relaxations
from gridpipe.network.assembly import assemble_model
from gridpipe.network.conductors import Library
from gridpipe.network.model import GridModel
from gridpipe.network.prediction import Prediction, predict_voltages
from gridpipe.options import LearnOptions
from gridpipe.results import LaplacianEstimate, MeterSamples, Topology
from gridpipe.topology.conditions import REMEDY

# The method takes its readings as exact, so a right model leaves far less than this share.
MAX_ERROR_SHARE = 0.01


def published_model(
    samples: MeterSamples,
    estimate: LaplacianEstimate,
    topology: Topology,
    swept: pd.DataFrame,
    library: Library,
    options: LearnOptions,
) -> GridModel:
    fitted = swept.set_index("to_bus").loc[topology.branches["to_bus"]]
    branches = topology.branches.assign(
        **{name: fitted[name].to_numpy() for name in ("r_ohm", "x_ohm", "conductor")}
    )
    r_ohm_per_km = {c.name: c.r_ohm_per_km or np.nan for c in library}
    per_km = np.array([r_ohm_per_km.get(name, np.nan) for name in branches["conductor"]])
    topology = replace(
        topology, branches=branches.assign(length_m=1e3 * branches["r_ohm"] / per_km)
    )
    prediction = predict_voltages(samples, topology)
    own = Findings((check_relaxations(swept), _check_voltages(prediction)))
    findings = samples.findings + estimate.findings + topology.findings + own
    return assemble_model(samples, topology, prediction, findings)


def _check_voltages(prediction: Prediction) -> Check:
    message = (
        f"The model misses the measured voltages by {prediction.error_v:.2g} V RMS, which is "
        f"{100 * prediction.error_share:.2g}% of how they differ between meters."
    )
    if prediction.error_share <= MAX_ERROR_SHARE:
        return Check("voltage_residual", True, message)
    advice = (
        f"The published method allows {MAX_ERROR_SHARE:.0%}. With meter noise, unmetered junctions "
        f"or unmetered loads, {REMEDY}."
    )
    return Check("voltage_residual", False, f"{message} {advice}")
