"""Everything that decides a synthetic feeder's readings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

MeterClass = Literal["exact", "typical", "coarse"]
Wiring = Literal["balanced", "single-phase", "mixed", "one-phase", "single-phase-transformer"]
Stream = Literal["network", "customers", "loads", "source", "errors"]


@dataclass(frozen=True)
class MeterErrors:
    """Standard deviations, as shares of the reading. A gain is fixed for each channel.

    voltage_step_v: the resolution, on a 230 V scale.
    """

    voltage_gain: float = 0
    voltage_noise: float = 0
    voltage_step_v: float = 0
    power_gain: float = 0
    power_noise: float = 0


METER_ERRORS: dict[MeterClass, MeterErrors] = {
    "exact": MeterErrors(),
    "typical": MeterErrors(0.001, 0.0002, 0.1, 0.003, 0.005),
    "coarse": MeterErrors(0.002, 0.001, 1.0, 0.005, 0.01),
}


class Scenario(BaseModel):
    """Equal scenarios give equal readings. docs/simulation.md describes the choices.

    network: a bundled name, the path of a pandapower JSON file, or "random".
    name: the feeder's ID, if it is not to be the network's name.
    customers, depth: of a random network. Without a depth it grows as a street would.
    loads: the path of the user's own series, which then decide `samples` and `minutes`.
    every_bus: a customer on every bus, as the published method needs.
    unmetered: the share of customers who draw power and have no meter.
    wrong_phases: the share of single-phase meters whose recorded phase is wrong.
    averaged_power: power is the mean of the interval that ends at the stamp, while voltage is a
        snapshot at the stamp.
    correlated_v: RMS, on a 230 V scale, of a voltage error that is slow and shared by neighbours.
    imbalance: the share of a totalling three-phase meter's load that differs between its phases.
    stiff_source: no transformer impedance above an unbalanced feeder's head.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    network: str
    name: str = ""
    seed: int = Field(default=0, ge=0)
    customers: int = Field(default=20, ge=1, le=5000)
    depth: int | None = Field(default=None, ge=1, le=5000)
    loads: str | None = None
    samples: int = Field(default=2880, ge=2)
    minutes: int = Field(default=15, ge=1, le=1440)
    first_day: int = Field(default=0, ge=0, le=36500)
    meters: MeterClass = "typical"
    wiring: Wiring = "balanced"
    every_bus: bool = False
    head: bool = True
    reactive: bool = True
    taps: bool = True
    unmetered: float = Field(default=0, ge=0, lt=1)
    wrong_phases: float = Field(default=0, ge=0, le=1)
    averaged_power: bool = False
    correlated_v: float = Field(default=0, ge=0)
    imbalance: float = Field(default=0, ge=0, le=1)
    stiff_source: bool = False

    @property
    def feeder_id(self) -> str:
        return self.name or Path(self.network).stem

    @property
    def noise_free(self) -> bool:
        """Whether the readings hold the whole truth, so that every branch shows."""
        hidden = self.unmetered or self.averaged_power or self.correlated_v or self.imbalance
        seen = self.reactive and self.wiring != "one-phase"
        return self.meters == "exact" and seen and not hidden

    def generator(self, stream: Stream) -> np.random.Generator:
        """Random numbers for one step, so that no step's choices disturb another's.

        The feeder and its customers are the same whatever the first day; the rest is fresh.
        """
        day = 0 if stream in ("network", "customers") else self.first_day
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
        network="simbench_semiurb4",
        name="unbalanced_lv",
        samples=1344,
        wiring="single-phase",
        wrong_phases=0.1,
    ),
)
