"""Each conductor's resistance by day, against planted faults."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridpipe.network.phases import PHASE_PAIRS, POWER_SHARES
from gridpipe.options import LearnOptions
from gridpipe.simulation import simulate
from gridpipe.simulation.rewiring import read_again
from gridpipe.sweep.layers import sweep_layers
from gridpipe.sweep.lines import Line
from gridpipe_tests.simulation.faults import plant
from gridpipe_tests.true_model import referred_truth, true_feeder, true_samples


def changes(history, since):
    """By branch and conductor: the rise of the mean resistance, and that in standard errors."""
    means = history.groupby([history["timestamp"] >= since, "to_bus", "phase"]).mean()
    rise = means.loc[True, "r_ohm"] - means.loc[False, "r_ohm"]
    return rise.dropna(), (rise / means.loc[True, "r_std_ohm"]).dropna()


@pytest.mark.parametrize(
    ("kind", "on_main"), [("neutral_fault", False), ("bad_joint", True), ("bad_joint", False)]
)
def test_a_fault_shows_in_its_own_conductor_from_its_day(kind, on_main):
    choices = {"wiring": "single-phase", "load_model": "spiky", "samples": 96 * 6, "seed": 1}
    sound = simulate("random-lv", customers=24, **choices)
    planted = plant(sound, kind, 0.1, 3, on_main=on_main)
    feeder = true_feeder(sound)
    history = sweep_layers(true_samples(planted.simulation), feeder, (), LearnOptions())[1]
    rise = changes(history, planted.since)[0]
    bus, phase = rise.idxmax()
    assert rise.max() == pytest.approx(0.1, rel=0.25)
    assert rise.drop((bus, phase)).abs().max() < 0.03
    assert (phase == "N") == (kind == "neutral_fault")
    behind = feeder.network.beyond(feeder.network.buses.index(bus) - 1)[feeder.network.channel_bus]
    assert set(feeder.channels.meter_id[behind]) >= planted.meters


def test_the_errors_cover_the_days_scatter_and_a_transformer_has_a_history():
    sound = simulate("north-american", customers=30, samples=96 * 8, load_model="spiky", seed=3)
    samples, feeder = referred_truth(sound)
    history = sweep_layers(samples, feeder, (), LearnOptions())[1].dropna()
    wires = history.groupby(["to_bus", "phase"])["r_ohm"]
    z = (history["r_ohm"] - wires.transform("median")) / history["r_std_ohm"]
    assert (z.abs() < 1.96).mean() > 0.93

    branches = sound.feeder.branches.copy()
    row = branches.index[
        (branches["kind"] == "transformer") & (branches["winding"] == "split-phase")
    ][0]
    branches.loc[row, ["r11_ohm", "r22_ohm", "r33_ohm"]] += 0.05
    faulty, since = read_again(sound, replace(sound.feeder, branches=branches)), samples.times[384]
    readings = sound.readings.where(sound.readings["timestamp"] < since, faulty.readings)
    samples = referred_truth(replace(sound, readings=readings))[0]
    rise = changes(sweep_layers(samples, feeder, (), LearnOptions())[1], pd.Timestamp(since))[0]
    assert rise.max() == pytest.approx(0.05, rel=0.2) and np.sort(rise)[-2] < 0.02


def test_loads_between_phases_show_no_neutral():
    rng = np.random.default_rng(0)
    level_v = rng.normal(230, 0.5, (3, 100))
    between_va = POWER_SHARES[list(PHASE_PAIRS)].T @ rng.gamma(1, 1e3, (3, 100))
    assert Line.carrying(between_va, level_v, level_v).zero_current_a is None
    assert Line.carrying(np.abs(between_va) + 0j, level_v, level_v).zero_current_a is not None
