"""The learned tree under the utility's own names, and with what else its records give."""

# ruff: noqa: RUF009 (`column` is `dataclasses.field`)

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.network import Network
from gridpipe.network.columns import Columns, column
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import LINE, REGULATOR
from gridpipe.network.parts import Branches
from gridpipe.records.matching import fed_meters
from gridpipe.records.tree import Records
from gridpipe.text import fresh_names

# A learned branch takes the name of a recorded one that has this share of meters in common.
SAME_BRANCH_SHARE = 0.5
# How far a recorded branch's share of a run in series may be off, and a recorded reactance.
SPLIT_SPREAD, REACTANCE_SPREAD = 0.25, 0.4


@dataclass(frozen=True, eq=False)
class OnRecord(Columns):
    """What the records say of each of a feeder's branches, where the model has its own value.

    run: the same number for those in series. rewired: it is not on record, or feeds other meters.
    r_ohm, x_ohm, ohm_factor: the impedance as given, and what refers that.
    """

    run: Ints = column(int)
    rewired: Bools = column(bool, False)
    kind: Texts = column(str, "")
    base_v: Floats = column(float, np.nan)
    conductor_type: Texts = column(str, "")
    r_ohm: Floats = column(float, np.nan)
    x_ohm: Floats = column(float, np.nan)
    ohm_factor: Floats = column(float, np.nan)
    from_bus: Texts = column(str, "")
    verified: Bools = column(bool, False)


def with_recorded_names(
    feeder: Feeder, records: Records
) -> tuple[Feeder, OnRecord, dict[str, str]]:
    """The feeder with a row for each recorded branch, their records, and the buses' new names.

    The readings show only the sum of branches in series, which is shared out as on record.
    """
    network = feeder.network
    meter_bus = pd.Series(feeder.meters.bus, feeder.meters.meter_id)[records.meters["meter_id"]]
    runs, exact = _recorded_runs(network, network.index(meter_bus), records.network)
    run = np.repeat(np.arange(len(runs)), [len(each) or 1 for each in runs])
    row = np.array([row for each in runs for row in each or [-1]], np.int64)
    facts = records.branches.reset_index(drop=True).assign(
        zero_sequence_ratio=records.zero_sequence_ratio(), type=records.conductor_types().array
    )
    facts = facts.reindex(row).reset_index(drop=True)
    on_record = OnRecord.of(
        run=run,
        rewired=~exact[run],
        kind=_text(facts["kind"]),
        conductor_type=_text(facts["type"]),
        from_bus=_text(facts["recorded_from_bus"]),
        verified=facts["verified"].eq(True),
        **facts[["base_v", "r_ohm", "x_ohm", "ohm_factor"]],
    )

    names = _bus_names(network, runs, records)
    feeder = feeder.renamed(names)
    one_phase = feeder.unbalanced & (network.phases_fed[1:].sum(axis=1) == 1)
    branches = _shared_out(feeder.branches[run], facts, run, one_phase[run])
    to_bus = np.where(row >= 0, facts["to_bus"], branches.to_bus)
    from_bus = np.where(np.diff(run, prepend=-1) == 0, np.roll(to_bus, 1), branches.from_bus)
    place = records.buses.set_index("to_bus")[["x", "y"]]
    (from_x, from_y), (to_x, to_y) = (
        place.reindex(b).to_numpy(float).T for b in (from_bus, to_bus)
    )
    # A regulator's taps belong to its own branch of the run, if the records say which that is.
    is_regulator = on_record.kind == REGULATOR
    tapped = dict(zip(branches.to_bus[is_regulator][::-1], to_bus[is_regulator][::-1], strict=True))
    branches = branches.assign(
        from_bus=from_bus,
        to_bus=to_bus,
        conductor=np.where(facts["conductor"].notna(), facts["conductor"], branches.conductor),
        length_m=facts["length_m"].fillna(pd.Series(branches.length_m)),
        line_id=_text(facts["line_id"]),
        rating_a=facts["rating_a"],
        rating_va=1e3 * facts["rating_kva"],
        from_x=from_x,
        from_y=from_y,
        to_x=to_x,
        to_y=to_y,
    )
    taps = feeder.taps.replace({"to_bus": tapped})
    return replace(feeder, branches=branches, taps=taps), on_record, names


def with_recorded_supply(feeder: Feeder, supply: pd.DataFrame) -> Feeder:
    """supply: `Records.supply`. A branch without a voltage on record has the root's."""
    base_v = supply["base_v"].fillna(feeder.supply.base_v)
    z1_ohm = (supply["r_ohm"] + 1j * supply["x_ohm"]) * (feeder.reference_v / base_v) ** 2
    branches = Branches.of(
        **supply[["from_bus", "to_bus", "rating_a", "shared"]],
        base_v=base_v,
        z1_ohm=z1_ohm,
        z0_ohm=z1_ohm,
        kind=np.where(supply["kind"].notna(), supply["kind"], LINE),
        line_id=_text(supply["line_id"]),
        rating_va=1e3 * supply["rating_kva"],
    )
    return replace(feeder, supply=replace(feeder.supply, branches=branches))


def _text(values: pd.Series) -> Texts:
    return np.where(values.notna(), values.astype(object), "")


def _recorded_runs(
    learned: Network, meter_bus: Ints, recorded: Network
) -> tuple[list[list[int]], Bools]:
    """For each learned branch, the recorded ones from the top down, and if they feed the same."""
    ours, theirs = fed_meters(learned, meter_bus), fed_meters(recorded, recorded.channel_bus)
    in_series: dict[bytes, list[int]] = defaultdict(list)
    for branch in (each for each in recorded.downward if theirs[each].any()):
        in_series[theirs[branch].tobytes()].append(branch)
    runs = [in_series.pop(meters.tobytes(), []) for meters in ours]
    exact = np.array([bool(run) for run in runs], dtype=bool)

    # The rest are paired by the share of their meters that both have, the largest first.
    new, lost = np.flatnonzero(~exact), list(in_series.values())
    one, other = ours[new].astype(float), theirs[[run[0] for run in lost]].astype(float)
    both = one @ other.T
    share = both / (np.add.outer(one.sum(axis=1), other.sum(axis=1)) - both)
    while share.max(initial=0) > SAME_BRANCH_SHARE:
        k, best = np.unravel_index(share.argmax(), share.shape)
        runs[new[k]], share[k], share[:, best] = lost[best], 0, 0
    return runs, exact


def _bus_names(network: Network, runs: list[list[int]], records: Records) -> dict[str, str]:
    """A bus that is not on record keeps its name, unless a recorded one has that."""
    recorded = records.network.buses
    on_record = {name.casefold() for name in recorded}
    unused = fresh_names("J", (*recorded, *network.buses, *records.meters["meter_id"]))
    return {network.buses[0]: recorded[0]} | {
        bus: recorded[run[-1] + 1] if run else next(unused) if bus.casefold() in on_record else bus
        for bus, run in zip(network.buses[1:], runs, strict=True)
    }


def _shared_out(whole: Branches, facts: pd.DataFrame, run: Ints, one_phase: Bools) -> Branches:
    """whole: each run's values, on each of its rows."""

    def share_of(values: pd.Series) -> Floats:
        total = np.bincount(run, values.to_numpy(float))[run]
        return values.to_numpy(float) / np.where(total > 0, total, np.nan)

    zero = facts["zero_sequence_ratio"].to_numpy(float)
    one_phase = one_phase & ~np.isnan(zero)
    expected_ohm = facts["expected_ohm"] * np.where(one_phase, 2 + zero, 1)
    r_share = np.nan_to_num(share_of(expected_ohm), nan=1)
    x_share = share_of(facts["x_ohm"] * facts["ohm_factor"])
    x_share = np.where(np.isnan(x_share), r_share, x_share)

    def part(z_ohm: Complexes) -> Complexes:
        return np.asarray(z_ohm.real.T * r_share + 1j * z_ohm.imag.T * x_share, complex).T

    def std_ohm(of_run: Floats, own_ohm: Floats, share: Floats) -> Floats:
        return np.hypot(of_run * share, SPLIT_SPREAD * own_ohm * np.sqrt(1 - share))

    z1_ohm, z0_ohm = part(whole.z1_ohm), part(whole.z0_ohm)
    branches = whole.assign(
        z1_ohm=z1_ohm,
        r_std_ohm=std_ohm(whole.r_std_ohm, z1_ohm.real, r_share),
        x_std_ohm=std_ohm(whole.x_std_ohm, z1_ohm.imag, x_share),
        errors_ohm=part(whole.errors_ohm),
        length_m=whole.length_m * r_share,
        loss_wh=whole.loss_wh * r_share,
    )
    # Where one phase is fed, the readings show only (2 z1 + z0) / 3, and the records split it.
    split_ohm = (2 * z1_ohm + z0_ohm) / (2 + np.nan_to_num(zero))
    branches = branches.with_z1(np.where(one_phase, split_ohm, z1_ohm))
    branches = branches.assign(z0_ohm=np.where(one_phase, split_ohm * zero, z0_ohm))

    # Without reactive power the fit held X/R as recorded.
    x_over_r = (facts["x_ohm"] / facts["r_ohm"].where(facts["r_ohm"] > 0)).to_numpy(float)
    held, direction = ~branches.x_known & ~np.isnan(x_over_r), 1 + 1j * x_over_r
    z1_ohm, z0_ohm = (
        np.where(held, z.real * direction, z) for z in (branches.z1_ohm, branches.z0_ohm)
    )
    return branches.assign(
        z1_ohm=z1_ohm,
        z0_ohm=z0_ohm,
        x_std_ohm=np.where(held, REACTANCE_SPREAD * z1_ohm.imag, branches.x_std_ohm),
        x_known=branches.x_known | held,
    )
