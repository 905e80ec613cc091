"""Which true branches show above the meters' noise.

An estimator that is told the tree and every R/X has one unknown a_b for each branch, its size over
the true one. On each phase, meter m reads at sample t

    v[t, m] = source[t] + offset[m] - sum_b a_b D[t, b] F[m, b] + noise,

where D is the true drop across the branch, and F says whether it feeds the meter. Centring D over
the samples and F over the meters removes the offsets and the source. The information on a is then
J = sum over the phases of (D'D) * (F'F), element by element, and a_b = 1 stands
1 / (sigma sqrt(inv(J)[b, b])) standard errors from zero.
"""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.network.phases import PHASORS
from gridpipe.simulation.run import Simulation


def z_scores(simulation: Simulation, true: pd.DataFrame) -> Floats:
    """How many standard errors from zero each true branch stands, at best.

    The noise is what the true drops leave unexplained of the readings, be it meter error,
    unmetered load or averaging.

    true: a row per branch, with `r, x` (own), `r1, x1` and `first`, its number in the feeder.
        The ohms are referred to the head's voltage.
    """
    feeder, tree = simulation.feeder, simulation.feeder.tree
    terminals = feeder.terminals[feeder.terminals["metered"]]
    phase = tree.channel_phase[terminals.index].clip(min=0)
    # A meter that averages three phases' voltages, or is between two, sees none of them alone.
    single = ~terminals.duplicated(["meter_id", "channel"], keep=False).to_numpy() & (phase < 3)
    measured_v = _referred_readings(simulation, terminals)
    feeds = tree.paths[tree.channel_bus[terminals.index]][:, true["first"]]
    current_a = _branch_currents(simulation, true["first"].to_numpy())
    z1 = (true["r1"] + 1j * true["x1"]).to_numpy()
    mutual = (true["r"] + 1j * true["x"]).to_numpy() - z1

    information, residuals_v = np.zeros((len(true), len(true))), []
    for p in np.unique(phase[single]):
        meters = single & (phase == p)
        drop_v = _centred(((z1 * current_a[p] + mutual * sum(current_a)) / PHASORS[p]).real)
        fed = _centred(feeds[meters])
        information += (drop_v.T @ drop_v) * (fed.T @ fed)
        unexplained_v = measured_v[:, meters] + drop_v @ fed.T
        residuals_v.append(_centred(_centred(unexplained_v).T).T)
    noise_v = np.hstack(residuals_v).std(axis=0)
    # Meters on other levels have other noise, so there the typical meter stands for all.
    sigma_v = np.median(noise_v) if feeder.has_transformers else np.sqrt(np.mean(noise_v**2))

    # J is inverted as a correlation matrix, since the branches' sizes span many decades.
    scale = np.sqrt(np.diag(information))
    correlation = information / np.outer(scale, scale).clip(min=np.finfo(float).tiny)
    inflation = np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(len(true))))
    return scale / np.sqrt(inflation.clip(min=1)) / sigma_v


def _referred_readings(simulation: Simulation, terminals: pd.DataFrame) -> Floats:
    """(samples, these terminals): their meters' voltages, at the head's level and without taps."""
    feeder, tree = simulation.feeder, simulation.feeder.tree
    wide = simulation.readings.pivot(
        index="timestamp", columns=["meter_id", "phase"], values="voltage_v"
    )
    voltage_v = wide[pd.MultiIndex.from_frame(terminals[["meter_id", "channel"]])].to_numpy()
    if len(feeder.regulators):
        _, (tap_ratio,) = feeder.arrays(simulation.flows, "tap_ratio")
        voltage_v = voltage_v / tap_ratio[:, terminals.index]
    return voltage_v / tree.no_load_ratio[tree.channel_bus[terminals.index], 0]


def _branch_currents(simulation: Simulation, branches: Ints) -> list[Complexes]:
    """By phase, (samples, branches): the referred currents that perfect meters would imply."""
    feeder, tree = simulation.feeder, simulation.feeder.tree
    _, (p, q, voltage) = feeder.arrays(
        simulation.flows, "metered_p_kw", "metered_q_kvar", "voltage_v"
    )
    # (terminals, 3): the way of each load's current, out on one phase and perhaps back on another.
    way = np.eye(3)[feeder.phase_index]
    way -= np.roll(way, 1, axis=1) * tree.between_phases[:, None]
    direction = np.sign(way @ PHASORS)  # the unit phasor of the voltage across it
    current_a = 1e3 * (p - 1j * q) / voltage * direction / (3 if feeder.balanced else 1)
    with_power = simulation.readings.dropna(subset="p_kw")["meter_id"].unique()
    way *= feeder.terminals["meter_id"].isin(with_power).to_numpy()[:, None]
    way *= tree.no_load_ratio[tree.channel_bus]

    def on_phase(share: Floats) -> Complexes:
        at_bus = csr_array(
            (share, (tree.channel_bus, range(len(way)))), (len(tree.buses), len(way))
        )
        return tree.subtree_sums(at_bus @ current_a.T)[branches + 1].T

    return [on_phase(share) for share in way.T[: 1 if feeder.balanced else 3]]


def _centred(values: np.ndarray) -> Floats:
    return values - values.mean(axis=0)
