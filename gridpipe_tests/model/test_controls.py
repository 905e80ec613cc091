"""Regulators and capacitors on a long rural primary: their rules, and the answers that use them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from gridpipe.exchange.export import export_model
from gridpipe.model.answers.regulation import Regulation
from gridpipe.model.answers.source_impedance import source_impedance
from gridpipe.model.result import FeederResult
from gridpipe.simulation import equipment, simulate
from gridpipe.simulation.thevenin import open_dss
from gridpipe_tests.exchange.tools import solve_export, voltage_misses
from gridpipe_tests.likelihood.learning import learn, learn_and_score
from gridpipe_tests.report.test_report import written

pytestmark = pytest.mark.integration
CIRCUIT = {"primary": "rural", "customers": 70, "regulators": 1, "capacitors": 1, "seed": 1}


@cache
def circuit(control, **choices):
    choices = CIRCUIT | {"samples": 960, "secondary_v": 120, "capacitor_control": control} | choices
    return simulate("north-american", **choices)


@cache
def model(control):
    return learn(circuit(control))


@pytest.mark.parametrize(("control", "signal"), [("clock", "time"), ("voltage", "voltage")])
def test_the_capacitor_and_the_regulators_bands_are_learned(control, signal):
    devices = model(control).feeder.devices
    capacitor, units = devices[devices.is_capacitor], devices[~devices.is_capacitor]
    true_kvar = circuit(control).feeder.branches["capacitor_kvar"].max()
    assert capacitor.highest / 1e3 == pytest.approx([true_kvar], rel=0.1)
    assert list(capacitor.signal) == [signal]
    assert units.low == pytest.approx([equipment.SET_POINT_PU - equipment.HALF_BAND_PU] * 3, 2e-3)
    assert units.high == pytest.approx([equipment.SET_POINT_PU + equipment.HALF_BAND_PU] * 3, 2e-3)
    assert model(control).details.alerts.empty


def test_later_voltages_are_predicted_better_with_the_rules_than_without():
    later, ruled = circuit("clock", first_day=10, samples=400), model("clock")
    held = replace(ruled.feeder, devices=ruled.feeder.devices.assign(signal=""))
    true = later.flows.drop_duplicates(["timestamp", "meter_id"], keep=False)
    errors = []
    for each in (ruled, replace(ruled, feeder=held)):
        both = each.predict(later.readings).merge(true, on=["timestamp", "meter_id"])
        error = both["voltage_v_x"] - both["voltage_v_y"]
        assert (error.abs() < 2 * both["voltage_std_v"]).mean() > 0.85
        errors.append((error - error.groupby(both["meter_id"]).transform("mean")).std())
    assert errors[0] < 0.6 * errors[1]


def test_a_regulator_cancels_a_rise_but_for_its_band():
    feeder = model("clock").feeder
    regulation, devices = Regulation(feeder, source_impedance(feeder)[0]), feeder.devices
    behind = feeder.device_effects[~devices.is_capacitor][0, : len(feeder.channels)] == 1
    exported_w = np.outer([1e3, 3e5], behind / behind.sum())
    small_v, large_v = regulation.change_v(exported_w, 1)[:, behind].mean(axis=1)
    assert small_v == 0 and large_v < -1


@pytest.mark.parametrize("format", ["pandapower", "pgm", "opendss"])
def test_the_exports_have_the_capacitor(format, tmp_path):
    learned = model("clock")
    feeder = learned.feeder.with_settings_at(learned.details.snapshot_time)
    capacitor = feeder.devices.is_capacitor
    volts = []
    for q_var in (0, 3e5):
        switchings = learned.feeder.switchings.assign(q_var=q_var)
        devices = learned.feeder.devices.assign(highest=np.where(capacitor, 3e5, 0.1))
        changed = replace(learned.feeder, switchings=switchings, devices=devices)
        solved = solve_export(replace(learned, feeder=changed), format, tmp_path)
        volts.append(np.array([np.abs(solved[meter]).mean() for meter in feeder.customers]))
    rise = 3e5 * feeder.capacitor_effects.sum(axis=0)[feeder.channels.is_customer]
    rise = pd.Series(rise).groupby(feeder.channels.meter_id[feeder.channels.is_customer]).mean()
    assert np.log(volts[1] / volts[0]) == pytest.approx(
        rise[feeder.customers], abs=0.15 * rise.max()
    )


def test_opendss_gives_the_measured_voltages_and_its_controls_hold_their_bands(tmp_path):
    learned = model("voltage")
    misses = voltage_misses(learned, solve_export(learned, "opendss", tmp_path))
    misses *= learned.feeder.channels.voltage_factor
    assert np.median(np.abs(misses)) < 0.4  # of 240 V, where a tap's step is 1.5 V

    export_model(learned, "opendss", tmp_path / "m.dss")
    sag = ["BatchEdit Vsource..* pu=0.96", "Set ControlMode=Static MaxControlIter=100", "Solve"]
    with open_dss([f'Redirect "{tmp_path / "m.dss"}"', *sag]) as engine:
        assert (engine.RegControls.Count(), engine.CapControls.Count()) == (3, 1)
        engine.Circuit.SetActiveBus(learned.feeder.taps["to_bus"][0])
        assert engine.Bus.puVmagAngle()[::2] == pytest.approx([1.025] * 3, abs=0.011)


@pytest.mark.parametrize("primary", ["rural", "pairs", "earth-return"])
def test_each_small_transformer_on_a_long_primary_is_found(primary):
    learned, score = learn_and_score("north-american", primary=primary, customers=30, seed=4)
    assert learned.verdict in ("good", "fair")
    assert score.transformer_accuracy > 0.9
    assert score.path_r_error < 0.02


def test_a_bank_with_one_meter_on_each_phase_draws_no_correction():
    learned, register = model("clock"), circuit("clock").meters
    bank = register["meter_id"][register["transformer_id"] == "T4"]
    assert sorted(learned.meters.set_index("meter_id")["phase"][bank]) == list("ABC")
    assert learned.corrections.empty


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_report_gives_each_devices_rule(tmp_path):
    page = written(tmp_path / "report.html", [FeederResult("rural", model=model("clock"))])
    assert page.count("holds 1.01") == 3 and "on at 1" in page and "capacitor C1" in page
