"""Exports with transformers, regulators and loads between phases, solved by each tool."""

import re
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import gridpipe
from gridpipe.exchange.circuit import Circuit, with_separate_regulators
from gridpipe.exchange.export import export_model
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches, Channels, Supply
from gridpipe.network.phases import phase_names
from gridpipe.simulation import Scenario, build_feeder, simulate
from gridpipe_tests.exchange.tools import reading, solve_export, voltage_misses
from gridpipe_tests.true_model import model_of, referred_truth

# Of the voltage. The tools' own default tolerances are about a hundredth of this.
SOLVER_TOLERANCE = 2e-6
REFERENCE_V = 240
MIXED = {"customers": 40, "between_phases": 0.4, "primary_metered": 0.1, "regulators": 1}
AMERICAN = {"network": "north-american", "banks": 0.5, **MIXED}
FORMATS = [pytest.param("pandapower", marks=pytest.mark.integration), "pgm", "opendss"]


def circuit_of(taps=1.1, **choices):
    feeder = build_feeder(Scenario(**choices))
    tree, terminals = feeder.tree, feeder.terminals
    shares = np.random.default_rng(0).uniform(-0.1, 0.7, (2, len(terminals)))
    r, x, r0, x0 = feeder.branches[["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]].to_numpy(float).T
    referred = (REFERENCE_V / tree.base_v[1:]) ** 2
    branches = Branches.of(
        **feeder.branches[["from_bus", "to_bus"]],
        base_v=tree.base_v[1:],
        z1_ohm=(r + 1j * x) * referred,
        z0_ohm=(r0 + 1j * x0) * referred,
        kind=tree.kind,
        ratio=np.where((tree.kind == "regulator")[:, None], taps, 1.0),
        clock=tree.clock,
        length_m=500,
    )
    channels = Channels.of(
        **terminals[["meter_id", "bus", "is_head"]],
        phase=phase_names(tree.channel_phase, feeder.rotation),
        power_va=1e3 * terminals["load_kw"].to_numpy() * (shares[0] + 0.4j * shares[1]),
    )
    supply = Supply(tree.base_v[0], tuple(REFERENCE_V * np.array([1.01, 1.02, 1.015])))
    return Circuit(
        Feeder("feeder", tree.buses[0], REFERENCE_V, supply, branches, channels, feeder.rotation)
    )


def exportable(circuit):
    return SimpleNamespace(circuit=lambda: Circuit(with_separate_regulators(circuit.feeder)))


def worst_miss(circuit, format, folder):
    solved = solve_export(exportable(circuit), format, folder)
    volts = [
        reading(solved[None if c.is_head else c.meter_id], c.phase, circuit.feeder.rotation)
        for c in circuit.feeder.channels.frame().itertuples()
    ]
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
        leading = Circuit(circuit.feeder.with_branches(clock=11 * circuit.network.delta))
        assert np.abs(leading.flow.channel_v / circuit.flow.channel_v - 1).max() > 1e-3
        assert worst_miss(leading, format, tmp_path) < SOLVER_TOLERANCE

    def test_recorded_names_and_ratings_move_no_voltage(self, format, tmp_path):
        circuit = circuit_of(**AMERICAN)
        names = [f"Span {k}" for k in circuit.branches.index]
        names[:4] = "twice", "twice", circuit.network.buses[1], ""
        named = Circuit(circuit.feeder.with_branches(line_id=names, rating_a=150, rating_va=50e3))
        assert named.branches["name"].is_unique and named.branches["name"][4] == "Span 4"
        assert worst_miss(named, format, tmp_path) < SOLVER_TOLERANCE

    @pytest.mark.parametrize("zero_sequence", [0.6, 2.5])
    def test_transformers_that_hold_a_line_or_a_regulator(self, zero_sequence, format, tmp_path):
        feeder = circuit_of(**AMERICAN).feeder
        is_line, z0_ohm = feeder.branches.kind == "line", feeder.branches.z0_ohm
        feeder = feeder.with_branches(
            z0_ohm=np.where(is_line, z0_ohm, zero_sequence * z0_ohm),
            ratio=np.where((np.arange(len(is_line)) % 7 == 0) | ~is_line, 1.01, 1)[:, None],
        )
        assert worst_miss(Circuit(feeder), format, tmp_path) < SOLVER_TOLERANCE

    def test_balanced_feeder(self, format, tmp_path):
        feeder = circuit_of(network="european-mv", customers=30, regulators=1).feeder
        supply = replace(feeder.supply, voltage_v=feeder.supply.voltage_v[:1] * 3)
        circuit = Circuit(replace(feeder.with_channels(phase=""), supply=supply))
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
    assert len(model.transformers) > 2
    misses = voltage_misses(model, solve_export(model, format, tmp_path))
    misses *= model.feeder.channels.voltage_factor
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
