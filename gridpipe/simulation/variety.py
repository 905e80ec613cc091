"""Whole scenarios at random, with the conditions that a utility's fleet holds."""

from typing import Any

import numpy as np

from gridpipe.simulation.scenario import NORTH_AMERICAN, Scenario

CUSTOMERS = (15, 70)
DAYS = (7, 30)


def random_scenario(seed: int) -> Scenario:
    """A four-wire feeder, its loads and its meters. docs/simulation.md lists the chances.

    The hardships are drawn independently, so most feeders have one or two.
    """
    rng = np.random.default_rng([seed, *b"scenario"])

    def pick(*chances: tuple[Any, float]) -> Any:
        values, weights = zip(*chances, strict=True)
        return values[rng.choice(len(values), p=weights)]

    def sometimes(chance: float, low: float, high: float, otherwise: float | None = 0) -> Any:
        return pick((round(rng.uniform(low, high), 2), chance), (otherwise, 1 - chance))

    medium = pick((True, 0.2), (False, 0.8))
    minutes = pick((15, 0.55), (30, 0.25), (60, 0.2))
    timing = pick(
        ({"averaged_power": True, "averaged_voltage": True}, 0.55),
        ({}, 0.2),
        ({"averaged_power": True}, 0.1),
        ({"skew_minutes": int(rng.integers(1, 6))}, 0.15),
    )
    reactive = pick(
        ({}, 0.7),
        ({"reactive": False}, 0.2),
        ({"reactive_share": round(rng.uniform(0.1, 0.8), 2)}, 0.1),
    )
    records = pick(
        ({}, 0.2),
        ({"wrong_phases": round(rng.uniform(0.05, 0.25), 2)}, 0.45),
        ({"recorded_phases": False}, 0.35),
    )
    return Scenario(
        network="random-mv" if medium else "random-lv",
        name=f"random-{seed}",
        seed=seed,
        customers=int(rng.integers(*CUSTOMERS, endpoint=True)),
        samples=int(rng.integers(*DAYS, endpoint=True)) * 1440 // minutes,
        minutes=minutes,
        lines=pick(("overhead", 0.3), ("cable", 0.35), ("mixed", 0.35)),
        earthing_ohm=sometimes(0.8 if medium else 0.5, 5, 50, None),
        ring=pick((True, 0.06), (False, 0.94)),
        other_feeders=sometimes(0.8, 0.5, 5),
        wiring=pick(("single-phase", 0.65), ("mixed", 0.3), ("balanced", 0.05)),
        imbalance=sometimes(0.7, 0.1, 0.8),
        rotation=pick(("ABC", 0.8), ("ACB", 0.2)),
        load_model="smooth" if medium else pick(("spiky", 0.7), ("smooth", 0.3)),
        correlation=round(rng.uniform(0.02, 0.9), 2),
        solar=sometimes(0.5, 0.1, 0.5),
        power_factor=round(rng.uniform(0.88, 0.99), 3),
        meters="typical" if medium else pick(("typical", 0.8), ("coarse", 0.2)),
        noise_v=sometimes(0.6, 0.02, 0.1),
        secondary_v=pick((100, 0.3), (110, 0.3), (120, 0.4)) if medium else 230,
        head=pick((True, 0.75), (False, 0.25)),
        unmetered=sometimes(0.3, 0.05, 0.7),
        voltage_only=sometimes(0.15, 0.1, 0.6),
        **timing,
        **reactive,
        **records,
    )


def random_circuit(seed: int) -> Scenario:
    """A primary with transformers and controls, or one time in five three-phase homes."""
    rng = np.random.default_rng([seed, *b"circuit"])
    common = {
        "name": f"circuit-{seed}",
        "seed": seed,
        "samples": 96 * int(rng.integers(*DAYS, endpoint=True)),
        "load_model": "spiky",
        "correlation": round(rng.uniform(0.02, 0.6), 2),
        "customers": int(rng.integers(*CUSTOMERS, endpoint=True)) + 15,
    }
    if rng.random() < 0.2:
        return Scenario.model_validate(common | {"network": "random-lv", "wiring": "three-phase"})
    circuit = {
        "network": NORTH_AMERICAN,
        "primary": str(rng.choice(["suburban", "rural", "pairs", "earth-return"])),
        "regulators": int(rng.integers(2)),
        "capacitors": int(rng.integers(3)),
        "capacitor_control": str(rng.choice(["clock", "voltage", "fixed"])),
        "recorded_transformers": bool(rng.random() < 0.7),
        "wrong_phases": round(rng.uniform(0, 0.2), 2),
        "secondary_v": 120,
    }
    if circuit["primary"] in ("suburban", "rural") and rng.random() < 0.4:
        circuit["network"] = "european-mv"
    return Scenario.model_validate(common | circuit)
