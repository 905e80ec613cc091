"""A street at medium voltage whose customers are transformers, each with an LV network.

Neutrals are reduced into the phases' matrices. A split-phase secondary is the 240 V loop that its
meters see, since the balance of its two legs does not move the voltage between them.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.errors import InputError
from gridpipe.network import Network
from gridpipe.network.network import REGULATOR, TRANSFORMER
from gridpipe.simulation.construction import (
    Construction,
    at_frequency,
    kron_reduced,
    loop_impedances,
)
from gridpipe.simulation.feeder import DELTA_WYE, SPLIT_PHASE, WYE
from gridpipe.simulation.networks import Q_OVER_P, Customer, GeneratedNetwork, TrueBranch
from gridpipe.simulation.scenario import Scenario
from gridpipe.simulation.streets import LOW_VOLTAGE, MEDIUM_VOLTAGE, Practice, lay_street


@dataclass(frozen=True)
class Region:
    """How a part of the world builds its feeders.

    american: 60 Hz, a primary with an earthed neutral, and service drops from small transformers.
        Otherwise the primary has three wires, and each transformer is a delta-wye with a street.
    customers: the fewest and the most on one transformer.
    home_kw: a home's median rating.
    three_phase_share: of the customers on a bank or on the primary.
    """

    primary: Practice
    american: bool
    customers: tuple[int, int]
    home_kw: float
    three_phase_share: float


_PRIMARY = replace(MEDIUM_VOLTAGE, planned_phases=True)
AMERICA = Region(replace(_PRIMARY, kv=(12.47, 13.2, 13.8, 24.94)), True, (1, 9), 8.0, 0.4)
EUROPE = Region(replace(_PRIMARY, kv=(10, 11, 20)), False, (10, 70), 4.0, 0.15)
RURAL = Region(replace(_PRIMARY, kv=(12.47,), span_m=(800, 2500)), True, (1, 3), 8.0, 0.4)
RURAL_EUROPE = replace(EUROPE, primary=replace(RURAL.primary, kv=(11, 22)), customers=(1, 8))
AMERICAN_HZ = 60
# The transformer that feeds a single wire with an earth return, referred to the primary.
ISOLATOR_OHM = 3 + 8j
# A three-phase or an MV customer is so many homes.
THREE_PHASE_HOMES = 4
MV_HOMES = 8
# A transformer is the least size, per phase, that carries this share of its customers' ratings.
SIZES_KVA = np.array([10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500])
DIVERSITY = 0.6
R_PERCENT = (0.9, 1.6)
X_PERCENT = {SPLIT_PHASE: (1.3, 2.6), WYE: (1.8, 4.5), DELTA_WYE: (3.0, 5.0)}
SECONDARY_AREAS_MM2 = (85, 107, 177)
DROP_AREAS_MM2 = (34, 53, 67)
SERVICE_M = (12, 45)
# The primary is sized for this multiple of its load, which leaves most of the drop to the LV.
PRIMARY_MARGIN = 2
REGULATOR_OHM = 0.01 + 0.03j
# The capacitors together, over the reactive ratings. Loads peak at about half of those.
COMPENSATION = 0.3
PAIR_V = 240 / np.sqrt(3)
PAIRS = {"A": "AB", "B": "BC", "C": "CA"}

# A site's lines, and each of its customers' bus and phase.
Secondary = tuple[list[TrueBranch], list[tuple[str, str]]]


@dataclass(frozen=True)
class Site:
    """A transformer and its customers, or without a name one customer on the primary.

    A single-phase transformer between two phases is two legs of a wye, each with half of its loop.
    """

    name: str
    winding: str
    base_v: float
    three_phase: Bools
    load_kw: Floats

    @property
    def on_pair(self) -> bool:
        return self.base_v == PAIR_V


def lay_primary(region: Region, scenario: Scenario, rng: np.random.Generator) -> GeneratedNetwork:
    if scenario.primary != "suburban":
        region = RURAL if region.american else RURAL_EUROPE
    on_primary = round(scenario.primary_metered * scenario.customers)
    sizes = _split(scenario.customers - on_primary, region, rng)
    sites = [_site(f"T{i + 1}", size, region, scenario, rng) for i, size in enumerate(sizes)]
    sites += [_site("", 1, region, scenario, rng) for _ in range(on_primary)]

    # A feeder is longer than a street: its trunk grows with the root of its size.
    deep = scenario.model_copy(update={"depth": scenario.depth or round(1.5 * len(sites) ** 0.5)})
    site_kw = np.array([site.load_kw.sum() for site in sites])
    primary = lay_street(region.primary, deep, rng, PRIMARY_MARGIN * site_kw)
    lines = [replace(b, z_ohm=_primary_phases(b.z_ohm, region)) for b in primary.branches]
    if scenario.primary == "earth-return":  # each of two phases stands for half of the one loop
        loops = [line.z_ohm[0, 0] + ISOLATOR_OHM * (line is lines[0]) for line in lines]
        lines = [replace(b, z_ohm=z / 2 * np.eye(3)) for b, z in zip(lines, loops, strict=True)]
    branches = _with_controls(lines, primary.customers, scenario, rng)

    customers = []
    for site, tap in zip(sites, primary.customers, strict=True):
        places = [(tap.bus, tap.phase)]
        if site.name:
            branches.append(_transformer(site, tap.bus, rng))
            lines, places = (
                _services(site, rng) if region.american else _street(site, scenario, rng)
            )
            branches += lines
        paired = rng.random(len(places)) < scenario.between_phases
        for i, (bus, phase) in enumerate(places):
            if site.winding == SPLIT_PHASE:
                phase = tap.phase
            elif site.on_pair:
                phase = "AB" if scenario.primary == "earth-return" else PAIRS[tap.phase]
            elif paired[i]:
                phase = PAIRS[phase]
            customers.append(
                Customer("", bus, site.load_kw[i], phase, site.three_phase[i], site.name)
            )
    numbers = rng.permutation(len(customers))
    customers = [replace(c, meter_id=f"m{n}") for c, n in zip(customers, numbers, strict=True)]
    return GeneratedNetwork(primary.kv, branches, customers)


def _split(customers: int, region: Region, rng: np.random.Generator) -> list[int]:
    """How many customers each transformer has."""
    fewest, most = region.customers
    most = max(1, min(most, customers // 3))  # so that even a small feeder has several
    ends = np.cumsum(rng.integers(min(fewest, most), most, customers, endpoint=True))
    return [int(size) for size in np.diff(ends.clip(max=customers), prepend=0) if size]


def _site(
    name: str, size: int, region: Region, scenario: Scenario, rng: np.random.Generator
) -> Site:
    if not region.american:
        winding, base_v = DELTA_WYE, 400 / np.sqrt(3)
    elif name and (rng.random() >= scenario.banks or scenario.primary == "earth-return"):
        on_pair = scenario.primary in ("pairs", "earth-return")
        winding, base_v = (WYE, PAIR_V) if on_pair else (SPLIT_PHASE, 240.0)
    else:
        winding = DELTA_WYE if rng.random() < scenario.delta_wye else WYE
        base_v = rng.choice([208, 480]) / np.sqrt(3)
    is_bank = winding != SPLIT_PHASE and base_v != PAIR_V
    three_phase = (rng.random(size) < region.three_phase_share) & is_bank
    homes = np.where(three_phase, THREE_PHASE_HOMES, 1) * (1 if name else MV_HOMES)
    load_kw = region.home_kw * homes * rng.lognormal(0, 0.3, size)
    return Site(name, winding, base_v, three_phase, load_kw)


def _primary_phases(z_ohm: Complexes, region: Region) -> Complexes:
    return at_frequency(kron_reduced(z_ohm), AMERICAN_HZ) if region.american else z_ohm[:3, :3]


def _transformer(site: Site, bus: str, rng: np.random.Generator) -> TrueBranch:
    winding = SPLIT_PHASE if site.on_pair else site.winding
    phases = 1 if winding == SPLIT_PHASE else 3
    kva = SIZES_KVA[np.searchsorted(SIZES_KVA[:-1], DIVERSITY * site.load_kw.sum() / phases)]
    percent = rng.uniform(*R_PERCENT) + 1j * rng.uniform(*X_PERCENT[winding])
    z_ohm = (
        percent / 100 * site.base_v**2 / (1e3 * kva) * np.eye(3) * (3 / 2 if site.on_pair else 1)
    )
    rating = f"{phases * kva:g} kVA"
    return TrueBranch(
        bus, site.name, site.base_v, z_ohm, rating, kind=TRANSFORMER, winding=site.winding
    )


def _services(site: Site, rng: np.random.Generator) -> Secondary:
    """Service drops, from the transformer itself or from pedestals along its secondary."""

    def cable(start: str, end: str, areas_mm2: tuple[int, ...], parallel: int) -> TrueBranch:
        area_mm2 = parallel * areas_mm2[rng.integers(len(areas_mm2))]
        length_m = rng.uniform(*SERVICE_M)
        z_ohm, name = length_m * _cable_ohm_per_m(area_mm2), f"quadruplex {area_mm2}"
        if site.winding == SPLIT_PHASE or site.on_pair:
            z_ohm, name = z_ohm[0, 0] * np.eye(3) / (1 + site.on_pair), f"triplex {area_mm2}"
        return TrueBranch(start, end, site.base_v, z_ohm, name, length_m, winding=site.winding)

    size = len(site.load_kw)
    hubs = [site.name, *(f"{site.name}p{i + 1}" for i in range(size // 3))]
    lines = [
        cable(hubs[rng.integers(i)], hubs[i], SECONDARY_AREAS_MM2, 1) for i in range(1, len(hubs))
    ]
    hub = np.append(np.arange(len(hubs)), rng.integers(len(hubs), size=size))  # none is idle
    buses = [f"{site.name}s{i + 1}" for i in range(size)]
    parallel = max(1, int(240 / site.base_v + 0.1))  # at 120 V a drop has twice the current
    lines += [cable(hubs[hub[i]], bus, DROP_AREAS_MM2, parallel) for i, bus in enumerate(buses)]
    first_phase = rng.integers(3)
    return lines, [(bus, "ABC"[(first_phase + i) % 3]) for i, bus in enumerate(buses)]


@cache
def _cable_ohm_per_m(area_mm2: int) -> Complexes:
    cable = Construction("four-core", area_mm2, 1, 0.003)
    return at_frequency(loop_impedances(cable.ohm_per_m), AMERICAN_HZ)


def _street(site: Site, scenario: Scenario, rng: np.random.Generator) -> Secondary:
    any_depth = scenario.model_copy(update={"depth": None})
    street = lay_street(replace(LOW_VOLTAGE, kv=(0.4,)), any_depth, rng, site.load_kw)
    name = {line.to_bus: site.name + line.to_bus for line in street.branches}
    lines = [
        replace(
            line,
            from_bus=name.get(line.from_bus, site.name),
            to_bus=name[line.to_bus],
            z_ohm=loop_impedances(line.z_ohm),
            winding=site.winding,
        )
        for line in street.branches
    ]
    return lines, [(name[home.bus], home.phase) for home in street.customers]


def _with_controls(
    lines: list[TrueBranch], taps: list[Customer], scenario: Scenario, rng: np.random.Generator
) -> list[TrueBranch]:
    """The primary with capacitors, and with a regulator at the start of some of its lines."""
    if max(scenario.regulators, scenario.capacitors) > len(lines):
        raise InputError(
            f"The primary has room for {len(lines)} regulators and as many capacitors. "
            "Ask for fewer, or for more customers."
        )
    tree = Network.from_branches(lines[0].from_bus, pd.DataFrame(map(vars, lines)))
    tap_kvar = [Q_OVER_P * tap.load_kw / PRIMARY_MARGIN for tap in taps]
    bus_kvar = np.bincount(tree.index([tap.bus for tap in taps]), tap_kvar, len(tree.buses))
    fed_kvar = tree.subtree_sums(bus_kvar)
    fed_share = fed_kvar[1:] / fed_kvar[0]
    compensated = _nearest(fed_share, rng.uniform(0.2, 0.6, scenario.capacitors))
    regulated = _nearest(fed_share, np.linspace(1, 0, scenario.regulators + 2)[1:-1])

    branches = []
    for e, line in enumerate(lines):
        if e in compensated:
            line = replace(line, capacitor_kvar=COMPENSATION * fed_kvar[0] / len(compensated))
        if e in regulated:
            output, z_ohm = f"R{regulated.index(e) + 1}", np.diag([REGULATOR_OHM] * 3)
            branches.append(TrueBranch(line.from_bus, output, line.base_v, z_ohm, kind=REGULATOR))
            line = replace(line, from_bus=output)
        branches.append(line)
    return branches


def _nearest(values: Floats, targets: Floats) -> list[int]:
    """For each target, the place of the nearest value that no earlier target took."""
    places: list[int] = []
    for target in targets:
        places.append(next(i for i in np.argsort(np.abs(values - target)) if i not in places))
    return places
