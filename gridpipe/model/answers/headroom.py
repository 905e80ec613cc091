"""How much more each meter alone could export or import, at unity power factor.

With `dV_j(P)` the change at meter j under a further power P, and `V_j(t)` the window's voltages,

    export_kw = the largest P with  V_j(t) + dV_j(P) <= v_max  for all j, at 99% of the times t

`dV` comes from the full power flow, solved with one sample for each meter.
"""

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.findings import MARGIN
from gridpipe.model.answers.feeder import Feeder
from gridpipe.model.answers.limits import voltage_limits
from gridpipe.model.answers.margins import Margins
from gridpipe.model.grid_model import GridModel
from gridpipe.network import Network
from gridpipe.network.network import LINE
from gridpipe.network.phases import phase_impedance, sequence_impedance
from gridpipe.network.power_flow import SINGLE_PRECISION_TOLERANCE, solve_power_flow
from gridpipe.network.source import SourceImpedance
from gridpipe.options import HeadroomOptions
from gridpipe.text import ohms

WAYS = {"export": 1, "import": -1}  # and which way each moves the voltage
PARTS = ("kw", "low_kw", "high_kw", "limited_by")
HEADROOM_COLUMNS = ("meter_id", *(f"{way}_{part}" for way in WAYS for part in PARTS))
METERS_AT_ONCE = 250
MAX_STEPS = 8
# The power is settled when it uses the margin to within this share. The rest is extrapolated.
SETTLED_SHARE = 0.1
LARGEST_STEP = 4.0
# The change in voltage grows about as this power of the load: under 1 where export meets reactance,
# and over it where import does.
EXPONENT_RANGE = (0.3, 3.0)
# The other loads stand at one operating point, and not as they were at each sample.
OPERATING_POINT_ERROR = 0.02
LEAST_IMPEDANCE_SHARE = 0.1  # of the estimate, for an interval that would otherwise have no end


def headroom(model: GridModel, options: HeadroomOptions) -> pd.DataFrame:
    """HEADROOM_COLUMNS for each customer's meter. `attrs["notes"]` says what they rest on."""
    feeder = Feeder(model)
    limits = voltage_limits(feeder, options.v_min, options.v_max)
    source, source_note = _source(feeder, options)
    meter_ids = feeder.channels["meter_id"][feeder.is_customer].unique()
    tables, notes = [], [limits.description, source_note, _ratings_note(feeder)]
    for (way, sign), limit_v in zip(WAYS.items(), (limits.high_v, limits.low_v), strict=True):
        search = _Search(feeder, source, Margins.of(feeder, limit_v, sign), sign)
        batches = np.array_split(meter_ids, 1 + len(meter_ids) // METERS_AT_ONCE)
        table = _within_ratings(pd.concat(map(search.room, batches)), feeder, way)
        tables.append(table.add_prefix(f"{way}_"))
        if search.margins.already_passed():
            worst = table["limited_by"].iloc[0]
            notes.append(f"There is no room for {way}: meter {worst} is past the limit already.")
    if len(model.details.taps):
        notes.append("Regulators are taken not to answer the new load.")
    if model.verdict == "weak":
        notes.append(
            "The model's verdict is weak, and the true headroom may lie outside these intervals. "
            "Use them to screen connections, not to approve one."
        )
    elif model.verdict == "fair":
        notes.append("The model's verdict is fair, so decide on the low end of the intervals.")
    everyone = model.meters["meter_id"][model.meters["meter_id"] != model.details.head_meter]
    table = pd.concat(tables, axis=1).reindex(pd.Index(everyone)).reset_index()
    table.attrs["notes"] = tuple(notes)
    return table


def _source(feeder: Feeder, options: HeadroomOptions) -> tuple[SourceImpedance | None, str]:
    details = feeder.model.details
    root = "head" if details.head_meter else "first junction"
    to_referred = (details.reference_v / details.root_base_v) ** 2
    if given := options.source_of(feeder.model.feeder_id):
        z_ohm = complex(*given) * to_referred
        source, origin = SourceImpedance(z_ohm, z_ohm, 0), "as given"
    elif feeder.source:
        source, origin = feeder.source, "as the readings show it"
    else:
        return None, (
            f"The impedance above the {root} is left out, since the readings do not show it. The "
            "true headroom is smaller. Give it as source_ohm."
        )
    z_ohm, margin = source.z1_ohm / to_referred, MARGIN * source.std_ohm / to_referred
    r, x = ohms(z_ohm.real, margin.real or np.nan), ohms(z_ohm.imag, margin.imag or np.nan)
    return source, f"The impedance above the {root} is included, {origin}: R {r} and X {x}."


def _ratings_note(feeder: Feeder) -> str:
    ratings = feeder.model.branches.reindex(columns=["rating_a", "rating_kva"])
    if rated := int((ratings > 0).any(axis=1).sum()):
        return f"The records' ratings are included, for {rated} of the {len(ratings)} branches."
    return "The ratings of lines and transformers are left out, since no records give them."


def _within_ratings(room: pd.DataFrame, feeder: Feeder, way: str) -> pd.DataFrame:
    if f"rated_{way}_kw" not in feeder.channels:
        return room
    channels = feeder.channels.sort_values(f"rated_{way}_kw").groupby("meter_id")
    rated_kw = (channels[f"rated_{way}_kw"].first() * channels.size())[room.index]
    lines = feeder.model.branches.set_index("to_bus", drop=False)
    names = lines["line_id"].where(lines["line_id"].notna(), "the branch to " + lines["to_bus"])
    name = "rating of " + channels[f"rated_{way}_bus"].first()[room.index].map(names).astype(str)
    return room.assign(
        limited_by=room["limited_by"].mask(rated_kw < room["kw"], name),
        **{part: np.minimum(room[part], rated_kw) for part in PARTS[:3]},
    )


class _Search:
    """For one direction: the power at which each meter's own load uses up the margin."""

    def __init__(
        self, feeder: Feeder, source: SourceImpedance | None, margins: Margins, sign: int
    ) -> None:
        self.feeder, self.margins, self.sign = feeder, margins, sign
        self.source = source or SourceImpedance(0, 0, 0)
        self.network = _behind(feeder.network, self.source)
        # The lowest voltages come with heavy load.
        self.load_va = feeder.power_va("mean_" if sign > 0 else "")
        errors = np.pad(feeder.errors_ohm, ((1, 0), (0, 0), (0, 0)))
        self.path_ohm = self.network.path_sums(
            np.column_stack(sequence_impedance(self.network.impedance_ohm))
        )
        self.path_errors_ohm = self.network.path_sums(errors)

    def _voltages(self, load_va: Complexes) -> tuple[Floats, np.ndarray]:
        root_v = self.feeder.root_v if self.network.has_phase_channels else self.feeder.root_v[0]
        flow = solve_power_flow(self.network, load_va, root_v, tolerance=SINGLE_PRECISION_TOLERANCE)
        return flow.channel_v, flow.converged

    def room(self, meter_ids: np.ndarray) -> pd.DataFrame:
        """PARTS, by meter."""
        names, margins = self.feeder.channels["meter_id"].to_numpy(), self.margins
        own = meter_ids[:, None] == names
        entry = [margins.deciding(np.flatnonzero(channels)) for channels in own]
        channel, level_v = margins.channel[entry], margins.voltage_v[entry]
        loosest, each = margins.shifted(MARGIN), np.arange(len(own))
        # A meter's own load at its extreme voltage makes its supply far softer than usual.
        load_va = np.tile(self.load_va, (len(own), 1))
        load_va[each, channel] = margins.load_va[entry]
        before_v = self._voltages(load_va)[0]
        # The weights of z1 and z0 in the impedance that the new load sees.
        single = np.isin(self.network.channel_phase[channel], range(3)) & (own.sum(axis=1) == 1)
        sequence = np.where(single[:, None], [2 / 3, 1 / 3], [1, 0])
        bus = self.network.channel_bus[channel]
        z_ohm = np.abs((self.path_ohm[bus] * sequence).sum(axis=1)) / np.where(single, 1, 3)

        guide = loosest if margins.already_passed() else margins
        power_w, moved_v, exponent = self._settle(own, z_ohm, guide, load_va, before_v)
        # At the limit the voltage is higher or lower than here, and the same current more power.
        power_kw = power_w / 1e3 * level_v / before_v[each, channel]
        cases = [each.used(moved_v) for each in (margins, margins.shifted(-MARGIN), loosest)]
        with np.errstate(divide="ignore"):
            middle, low, high = (power_kw / used ** (1 / exponent) for used, _ in cases)
        limiting = margins.channel[cases[0][1]]
        if margins.already_passed():
            limiting[:] = margins.channel[margins.margin_v.argmin()]
        siemens = power_w / np.where(single, 1, 3) / before_v[each, channel] ** 2
        moved_share = np.abs(moved_v[each, limiting]) / before_v[each, limiting]
        share = self._error_ohm(bus, limiting, sequence, siemens) * siemens / (moved_share + 1e-12)
        doubt = MARGIN * np.hypot(share, OPERATING_POINT_ERROR)
        with np.errstate(invalid="ignore"):
            # An error in the resistance acts in proportion to the power, whatever the rest does.
            least = (1 + doubt) ** (-1 / np.minimum(exponent, 1))
            low = middle - np.hypot(middle - low, middle * (1 - least))
            most = np.maximum(1 - doubt, LEAST_IMPEDANCE_SHARE) ** (-1 / exponent)
            high = middle + np.hypot(high - middle, middle * (most - 1))
        free = np.isinf(middle) | ((z_ohm == 0) & (middle > 0))
        columns = [np.where(free, np.inf, kw.clip(min=0)) for kw in (middle, low, high)]
        # Reactance can cancel the rise, but not what the resistance may be above its estimate.
        error_ohm = MARGIN * self._error_ohm(bus, channel, sequence, 0 * siemens)
        with np.errstate(divide="ignore", invalid="ignore"):
            by_error_w = margins.margin_v[entry] * level_v * np.where(single, 1, 3) / error_ohm
        columns[1] = np.fmin(columns[1], by_error_w.clip(min=0) / 1e3)
        columns.append(pd.Series(names[limiting]).mask(free, None).to_numpy())
        return pd.DataFrame(dict(zip(PARTS, columns, strict=True)), index=meter_ids)

    def _settle(
        self, own: np.ndarray, z_ohm: Floats, margins: Margins, load_va: Complexes, before_v: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The secant method on logarithms. Gives the last powers that had a solution, the changes
        in voltage under them, and the exponents.
        """
        shares, level_v = (
            own / own.sum(axis=1, keepdims=True),
            before_v[np.arange(len(own)), own.argmax(axis=1)],
        )
        least_ohm = z_ohm[z_ohm > 0].min(initial=1.0)
        start_v = max(float(np.median(margins.margin_v)), 1e-3 * float(level_v.mean()))
        trial_w = start_v * level_v / np.maximum(z_ohm, least_ohm)
        power_w, used = np.full((2, len(own)), np.nan)
        exponent, moved_v, open_ = np.ones(len(own)), np.zeros(own.shape), np.arange(len(own))
        for _ in range(1 if margins.already_passed() else MAX_STEPS):
            after_v, solved = self._voltages(
                load_va[open_] - self.sign * trial_w[open_, None] * shares[open_]
            )
            trial_w[open_[~solved]] /= 2
            done = open_[solved]
            moved_v[done] = self.sign * (after_v[solved] - before_v[done])
            now = margins.used(moved_v[done])[0].clip(LARGEST_STEP**-4, LARGEST_STEP**4)
            with np.errstate(divide="ignore", invalid="ignore"):  # the same power tried twice
                slope = np.log(now / used[done]) / np.log(trial_w[done] / power_w[done])
            exponent[done] = np.nan_to_num(slope, nan=1).clip(*EXPONENT_RANGE)
            power_w[done], used[done] = trial_w[done], now
            trial_w[done] /= (now ** (1 / exponent[done])).clip(1 / LARGEST_STEP, LARGEST_STEP)
            open_ = np.flatnonzero(~(np.abs(used - 1) < SETTLED_SHARE) & (z_ohm > 0))
            if not len(open_):
                break
        return np.where(margins.already_passed(), 0, power_w), moved_v, exponent

    def _error_ohm(self, bus: Ints, limiting: Ints, sequence: Floats, siemens: Floats) -> Floats:
        """Per ampere, the standard error of the change in voltage at each one's limiting meter.

        That change is about R I + (X I)^2 / 2V, with the R and X that the two meters' paths share.
        siemens: the new load's I / V.
        """
        shared = self.network.common_ancestor(bus, self.network.channel_bus[limiting])
        z_ohm = (self.path_ohm[shared] * sequence).sum(axis=1)
        draws = np.einsum("mds,ms->md", self.path_errors_ohm[shared], sequence)
        per_x, source = -self.sign * z_ohm.imag * siemens, self.source.std_ohm
        variance = ((draws.real + per_x[:, None] * draws.imag) ** 2).sum(axis=1) / max(
            draws.shape[1], 1
        )
        return np.sqrt(variance + source.real**2 + (per_x * source.imag) ** 2)


def _behind(network: Network, source: SourceImpedance) -> Network:
    """The network with a new root, and the source's impedance from there to the old one."""
    z_ohm = phase_impedance(np.array([source.z1_ohm]), np.array([source.z0_ohm]))
    return Network(
        ("", *network.buses),
        np.r_[0, network.parent + 1],
        np.concatenate([z_ohm, network.impedance_ohm]),
        ratio=np.vstack([np.ones(3), network.ratio]),
        kind=np.append(LINE, network.kind),
        channel_bus=network.channel_bus + 1,
        channel_phase=network.channel_phase,
        clock=np.append(0, network.clock),
    )
