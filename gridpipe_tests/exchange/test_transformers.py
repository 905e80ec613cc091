"""Exports with transformers, regulators and loads between phases, solved by each tool."""

import re
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gridpipe
from gridpipe.exchange.circuit import Circuit
from gridpipe.exchange.export import export_model
from gridpipe.network.phases import phase_impedance, phase_names, sequence_impedance
from gridpipe.simulation import Scenario, build_feeder, simulate
from gridpipe_tests.exchange.tools import reading, solve_export, voltage_misses
from gridpipe_tests.true_model import model_of, referred_truth

# Of the voltage. The tools' own default tolerances are about a hundredth of this.
SOLVER_TOLERANCE = 2e-6
MIXED = {"customers": 40, "between_phases": 0.4, "primary_metered": 0.1, "regulators": 1}
AMERICAN = {"network": "north-american", "banks": 0.5, **MIXED}
FORMATS = [pytest.param("pandapower", marks=pytest.mark.integration), "pgm", "opendss"]


def circuit_of(taps=1.1, **choices):
    feeder = build_feeder(Scenario(**choices))
    tree, terminals = feeder.tree, feeder.terminals
    shares = np.random.default_rng(0).uniform(-0.1, 0.7, (2, len(terminals)))
    return Circuit(
        "feeder",
        replace(tree, ratio=np.where((tree.kind == "regulator")[:, None], taps, 1.0)),
        tuple(None if meter == "head" else meter for meter in terminals["meter_id"]),
        1e3 * terminals["load_kw"].to_numpy() * (shares[0] + 0.4j * shares[1]),
        feeder.nominal_v * np.array([1.01, 1.02, 1.015]),
        pd.DataFrame(
            {"length_km": 0.5, "conductor": "", "placeholders": ""}, feeder.branches.index
        ),
        feeder.rotation,
    )


def exportable(circuit):
    return SimpleNamespace(circuit=circuit.with_separate_regulators)


def worst_miss(circuit, format, folder):
    solved = solve_export(exportable(circuit), format, folder)
    phases = phase_names(circuit.network.channel_phase, circuit.rotation)
    channels = zip(circuit.meter_ids, phases, strict=True)
    volts = [reading(solved[meter], phase, circuit.rotation) for meter, phase in channels]
    return np.abs(volts / circuit.flow.channel_v[0] - 1).max()


@pytest.mark.parametrize("format", FORMATS)
class TestSolvedInItsOwnTool:
    @pytest.mark.parametrize(
        "choices", [AMERICAN, AMERICAN | {"rotation": "ACB"}, {"network": "european-mv", **MIXED}]
    )
    def test_every_kind_of_transformer_and_load(self, choices, format, tmp_path):
        circuit = circuit_of(**choices)
        assert circuit.network.delta.any()
        assert circuit.network.between_phases.any()
        assert circuit.split_phase.any() == ("banks" in choices)
        assert worst_miss(circuit, format, tmp_path) < SOLVER_TOLERANCE

    def test_banks_that_lead(self, format, tmp_path):
        circuit = circuit_of(**AMERICAN)
        leading = replace(
            circuit, network=replace(circuit.network, clock=11 * circuit.network.delta)
        )
        assert np.abs(leading.flow.channel_v / circuit.flow.channel_v - 1).max() > 1e-3
        assert worst_miss(leading, format, tmp_path) < SOLVER_TOLERANCE

    def test_recorded_names_and_ratings_move_no_voltage(self, format, tmp_path):
        circuit = circuit_of(**AMERICAN)
        names = [f"Span {k}" for k in circuit.branch_data.index]
        names[:4] = "twice", "twice", circuit.network.buses[1], None
        data = circuit.branch_data.assign(line_id=names, rating_a=150.0, rating_kva=50.0)
        named = replace(circuit, branch_data=data)
        assert named.branches["name"].is_unique and named.branches["name"][4] == "Span 4"
        assert worst_miss(named, format, tmp_path) < SOLVER_TOLERANCE

    @pytest.mark.parametrize("zero_sequence", [0.6, 2.5])
    def test_transformers_that_hold_a_line_or_a_regulator(self, zero_sequence, format, tmp_path):
        circuit = circuit_of(**AMERICAN)
        network = circuit.network
        z1, z0 = sequence_impedance(network.impedance_ohm)
        impedance = phase_impedance(z1, np.where(network.kind == "line", z0, zero_sequence * z0))
        ratio = np.where((np.arange(len(z1)) % 7 == 0) | (network.kind != "line"), 1.01, 1)[:, None]
        network = replace(network, impedance_ohm=impedance, ratio=ratio)
        assert worst_miss(replace(circuit, network=network), format, tmp_path) < SOLVER_TOLERANCE

    def test_balanced_feeder(self, format, tmp_path):
        circuit = circuit_of(network="european-mv", customers=30, regulators=1)
        network = replace(circuit.network, channel_phase=np.array(-1))
        circuit = replace(circuit, network=network, source_v=circuit.source_v[[0, 0, 0]])
        assert worst_miss(circuit, format, tmp_path) < SOLVER_TOLERANCE

    def test_unequal_taps_are_held_or_their_error_is_stated(self, format, tmp_path):
        circuit = circuit_of(taps=[1.0125, 1.03125, 0.99375], **AMERICAN)
        limits = " ".join(export_model(exportable(circuit), format, tmp_path / "out"))
        miss = worst_miss(circuit, format, tmp_path)
        if format == "opendss":
            assert (limits, miss < SOLVER_TOLERANCE) == ("", True)
        else:
            stated = re.search(r"off by up to ([\d.]+)%", limits)
            assert 100 * miss == pytest.approx(float(stated[1]), rel=0.05)
            assert stated[0] in (tmp_path / "out").read_text()
            assert "no single-phase transformers" in limits
            assert ("no loads between phases" in limits) == (format == "pgm")


@cache
def learned_model(network):
    simulation = simulate(network, customers=40, samples=700, secondary_v=120)
    return gridpipe.learn(simulation.readings, simulation.meters)


@pytest.mark.integration
@pytest.mark.parametrize("format", ["pandapower", "pgm", "opendss"])
@pytest.mark.parametrize("network", ["north-american", "european-mv"])
def test_a_learned_model_gives_the_measured_voltages(network, format, tmp_path):
    model = learned_model(network)
    details = model.details
    assert not model.problems
    assert len(details.transformers) > 2
    misses = voltage_misses(model, solve_export(model, format, tmp_path))
    misses *= details.channels["voltage_factor"].to_numpy()
    assert np.sqrt(np.mean(misses**2)) < 1.5 * details.voltage_error_v


def test_european_transformers_are_delta_wye_unless_that_spoils_the_voltages():
    simulation = simulate("european-mv", customers=12, samples=40)
    model = model_of(*referred_truth(simulation))
    for error_v, delta in (10, True), (1e-3, False):
        circuit = replace(model, details=replace(model.details, voltage_error_v=error_v)).circuit()
        assert circuit.network.delta.any() == delta
        assert any("wye-wye" in note for note in circuit.notes) != delta
        levels = [0.4, simulation.feeder.branches["kv"][0]]
        assert sorted(set(circuit.base_kv)) == pytest.approx(levels, rel=0.04)
