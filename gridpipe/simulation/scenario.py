"""Everything that decides a synthetic feeder's readings."""

from pathlib import Path
from typing import Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

MeterClass = Literal["exact", "typical", "coarse"]
Wiring = Literal[
    "balanced", "three-phase", "single-phase", "mixed", "one-phase", "single-phase-transformer"
]
# What belongs to the feeder, and what happens on it from day to day.
Lasting = Literal[
    "network", "customers", "power factors", "habits", "clocks", "registers", "capacitors"
]
Stream = Lasting | Literal["loads", "source", "errors"]
FOUR_WIRE_NETWORKS = ("random-lv", "random-mv")
NORTH_AMERICAN = "north-american"
MULTI_LEVEL_NETWORKS = (NORTH_AMERICAN, "european-mv")
# The networks on which some fields have an effect, and those fields.
_NEEDED_NETWORKS = {
    FOUR_WIRE_NETWORKS: "earthing_ohm ring",
    (*FOUR_WIRE_NETWORKS, *MULTI_LEVEL_NETWORKS): "lines",
    MULTI_LEVEL_NETWORKS: "primary primary_metered between_phases regulators capacitors "
    "capacitor_control recorded_transformers wrong_transformers",
    (NORTH_AMERICAN,): "banks delta_wye",
}


class Scenario(BaseModel):
    """Equal scenarios give equal readings. docs/simulation.md describes each field."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    # The network
    network: str
    name: str = ""
    seed: int = Field(default=0, ge=0)
    customers: int = Field(default=20, ge=1, le=5000)
    depth: int | None = Field(default=None, ge=1, le=5000)
    every_bus: bool = False
    lines: Literal["overhead", "cable", "mixed"] = "mixed"
    earthing_ohm: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    ring: bool = False
    stiff_source: bool = False
    taps: bool = True
    # Its transformers and controls
    primary: Literal["suburban", "rural", "pairs", "earth-return"] = "suburban"
    banks: float = Field(default=0.1, ge=0, le=1)
    delta_wye: float = Field(default=0.5, ge=0, le=1)
    primary_metered: float = Field(default=0, ge=0, le=1)
    regulators: int = Field(default=0, ge=0, le=10)
    capacitors: int = Field(default=0, ge=0, le=10)
    capacitor_control: Literal["clock", "voltage", "fixed"] = "clock"
    # Wiring
    wiring: Wiring = "balanced"
    rotation: Literal["ABC", "ACB"] = "ABC"
    between_phases: float = Field(default=0, ge=0, le=1)
    # Loads
    loads: str | None = None
    load_model: Literal["generic", "spiky", "smooth"] = "generic"
    correlation: float = Field(default=0.3, ge=0, le=1)
    solar: float = Field(default=0.2, ge=0, le=1)
    power_factor: float | None = Field(default=None, ge=0.5, le=1)
    imbalance: float = Field(default=0, ge=0, le=1)
    other_feeders: float = Field(default=0, ge=0, le=100)
    # When meters look
    samples: int = Field(default=2880, ge=2)
    minutes: int = Field(default=15, ge=1, le=1440)
    first_day: int = Field(default=0, ge=0, le=36500)
    averaged_power: bool = False
    averaged_voltage: bool = False
    skew_minutes: int = Field(default=0, ge=0, le=15)
    # What they report
    meters: MeterClass = "typical"
    noise_v: float = Field(default=0, ge=0, le=10)
    correlated_v: float = Field(default=0, ge=0)
    secondary_v: float = Field(default=230, ge=50, le=400)
    head: bool = True
    unmetered: float = Field(default=0, ge=0, lt=1)
    voltage_only: float = Field(default=0, ge=0, le=1)
    reactive: bool = True
    reactive_share: float = Field(default=1, ge=0, le=1)
    # The register
    recorded_phases: bool = True
    wrong_phases: float = Field(default=0, ge=0, le=1)
    recorded_transformers: bool = True
    wrong_transformers: float = Field(default=0, ge=0, le=1)

    @model_validator(mode="after")
    def _refuse_what_would_be_ignored(self) -> Self:
        def chosen(*names: str) -> str:
            fields = type(self).model_fields
            return ", ".join(name for name in names if getattr(self, name) != fields[name].default)

        for networks, fields in _NEEDED_NETWORKS.items():
            if self.network not in networks and (names := chosen(*fields.split())):
                raise ValueError(f"{names} needs the network {' or '.join(networks)}")
        if self.network != NORTH_AMERICAN and self.primary in ("pairs", "earth-return"):
            raise ValueError(f"the primary {self.primary} needs the network {NORTH_AMERICAN}")
        if self.multi_level and (names := chosen("wiring", "every_bus", "correlated_v")):
            raise ValueError(f"{names} needs a network of one voltage level")
        if self.load_model == "generic" and chosen("correlation"):
            raise ValueError("correlation needs the load_model spiky or smooth")
        generated = ("load_model", "solar", "other_feeders", "averaged_voltage", "skew_minutes")
        if self.loads and (names := chosen(*generated)):
            raise ValueError(f"{names} needs generated loads. Leave out the file of loads")
        if self.skew_minutes and (self.averaged_voltage or self.skew_minutes >= self.minutes):
            raise ValueError("skew_minutes needs snapshots of voltage, and must be under minutes")
        return self

    @property
    def multi_level(self) -> bool:
        return self.network in MULTI_LEVEL_NETWORKS

    @property
    def reads_between_stamps(self) -> bool:
        return self.averaged_voltage or self.skew_minutes > 0

    @property
    def feeder_id(self) -> str:
        return self.name or Path(self.network).stem

    @property
    def noise_free(self) -> bool:
        """Whether the readings hold the whole truth, so that every branch shows."""
        hidden = self.unmetered or self.averaged_power or self.correlated_v or self.imbalance
        blurred = self.reads_between_stamps or self.noise_v or self.voltage_only
        untransposed = self.multi_level or self.network in FOUR_WIRE_NETWORKS
        seen = self.reactive and self.reactive_share == 1 and self.wiring != "one-phase"
        return self.meters == "exact" and seen and not (hidden or blurred or untransposed)

    def generator(self, stream: Stream) -> np.random.Generator:
        """Random numbers for one step, so that no step's choices disturb another's.

        The feeder and its customers are the same whatever the first day; the rest is fresh.
        """
        day = 0 if stream in get_args(Lasting) else self.first_day
        return np.random.default_rng([self.seed, day, *stream.encode()])


def paper_scenario(network: str, seed: int = 0) -> Scenario:
    """The published experiment: 200 hourly samples from perfect meters on every bus."""
    return Scenario(
        network=network, seed=seed, samples=200, minutes=60, meters="exact", every_bus=True
    )


PAPER_NETWORKS = ("ieee13", "ieee37", "ieee69")
DEMO_SCENARIOS = (
    *(paper_scenario(network) for network in PAPER_NETWORKS),
    Scenario(network="european_lv", name="noisy_lv", samples=1344),
    Scenario(
        network=NORTH_AMERICAN,
        name="north_american",
        customers=40,
        samples=1344,
        secondary_v=120,
        wrong_phases=0.1,
        wrong_transformers=0.1,
    ),
    Scenario(
        network="simbench_semiurb4",
        name="unbalanced_lv",
        samples=1344,
        wiring="single-phase",
        wrong_phases=0.1,
    ),
)
