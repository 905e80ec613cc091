"""The bottom-up sweep: one layer's impedances from the flows of the layer below it.

The published method reads every bus's voltage and trusts it. The likelihood method brings first
estimates, buses with several meters or none, gaps, a gain per meter, and unbalanced loads.
"""

import weakref
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats
from gridpipe.errors import FeederError
from gridpipe.impedance.branch import BranchEquation, BranchFit, direction_of
from gridpipe.impedance.direct import solve_direct
from gridpipe.impedance.junction import fit_junction
from gridpipe.impedance.lines import Line, pool_voltages
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO, Library
from gridpipe.network.loads import fill_gaps
from gridpipe.options import LearnOptions
from gridpipe.results import LayerResult, MeterSamples, Topology

BRANCH_TYPES = {
    "from_bus": object, "to_bus": object, "layer": np.int64, "r_ohm": float, "x_ohm": float,
    "r0_ohm": float, "x0_ohm": float, "conductor": object, "solver_status": object,
    "eigenvalue_ratio": float, "relative_gap": float, "residual_v": float,
}  # fmt: skip
FLOW_TYPES = dict.fromkeys(["bus", "phase", "p_w", "q_var", "voltage_v"], object)
# The statuses of a branch whose impedance, or whose R/X alone, stays as the tree search left it.
ESTIMATE_KEPT = "estimate_kept"
RATIO_KEPT = "ratio_kept"

_filled_loads: dict[int, Complexes] = {}


def fit_layer(
    samples: MeterSamples,
    topology: Topology,
    layer: int,
    below: LayerResult | None,
    library: Library,
    options: LearnOptions,
) -> LayerResult:
    """See `stages.sweep_layer`. On an unbalanced feeder, flows of phase "" are the phases' mean."""
    table = topology.branches
    here = np.flatnonzero(table["layer"].to_numpy() == layer)
    branches: list[tuple] = []
    flows: list[tuple] = []
    if len(here):
        sweep = _Layer(samples, topology, below, library, options)
        from_bus, to_bus = table["from_bus"].to_numpy(), table["to_bus"].to_numpy()
        for bus in dict.fromkeys(from_bus[here]):
            siblings = here[from_bus[here] == bus]
            fitted, sent_va, voltage_v = sweep.fit_siblings(bus, siblings, to_bus[siblings])
            for far_bus, values in zip(to_bus[siblings], fitted, strict=True):
                branches.append((bus, far_bus, layer, *values))
            for phase, power, voltage in zip(sweep.views, sent_va, voltage_v, strict=True):
                flows.append((bus, phase, power.real.copy(), power.imag.copy(), voltage))
    return LayerResult(_table(branches, BRANCH_TYPES), _table(flows, FLOW_TYPES))


def regress(equation: BranchEquation, directions: Complexes, options: LearnOptions) -> BranchFit:
    """One branch's regression, with the chosen loss and solver."""
    if options.solver == "direct":
        return solve_direct(equation, directions, options.loss)
    from gridpipe.impedance.conic import solve_conic

    return solve_conic(equation, directions, options.loss)


class _Layer:
    """What the branches of one layer have in common. Arrays are (views, samples), as in `lines`."""

    def __init__(
        self,
        samples: MeterSamples,
        topology: Topology,
        below: LayerResult | None,
        library: Library,
        options: LearnOptions,
    ) -> None:
        self._samples, self._library, self._options = samples, library, options
        self._published = options.method == "laplacian"
        self._directions = direction_of(np.array([c.rx_ratio for c in library], dtype=float))
        self._reactive = any(not np.isnan(row).all() for row in samples.q_var.T)

        channels, branches = topology.channels, topology.branches
        self._bus, phase = channels["bus"].to_numpy(), channels["phase"].to_numpy()
        self._power_gain = channels["power_gain"].to_numpy(float)
        self._is_head = samples.channels["is_head"].to_numpy(bool)
        self._phase = phase
        self._unbalanced = bool((phase != "").any())
        self.views = [*topology.rotation, ""] if self._unbalanced else [""]
        self._shape = (len(self.views), len(samples.times))

        r1, x1, r0, x0 = (
            branches[name].to_numpy(float) for name in ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")
        )
        z1 = _physical(np.nan_to_num(r1 + 1j * x1))
        z0 = np.where(np.isnan(r0 + x0), ASSUMED_ZERO_SEQUENCE_RATIO * z1, r0 + 1j * x0)
        self._first_ohm = np.column_stack([z1, _physical(z0)])

        self._below: dict[str, dict[str, tuple[Complexes, Floats]]] = defaultdict(dict)
        if below is not None:
            cells = (below.flows[name].to_numpy() for name in FLOW_TYPES)
            for bus, view, p_w, q_var, voltage_v in zip(*cells, strict=True):
                self._below[bus][view] = (p_w + 1j * q_var, voltage_v)

    def fit_siblings(
        self, bus: str, rows: np.ndarray, far_buses: np.ndarray
    ) -> tuple[list[tuple], Complexes, Floats]:
        """The branches' table rows, the power that leaves the bus into them, and its voltage."""
        lines = [self._line(far_bus) for far_bus in far_buses]
        measured_v, first_ohm = self._measured_v(bus), self._first_ohm[rows]
        # A weak prior: a branch may be off by its own size, and a short one by a typical one's.
        prior_ohm = np.maximum(np.abs(first_ohm), np.abs(self._first_ohm).mean(axis=0))
        if self._unbalanced or (not self._published and np.isnan(measured_v).any()):
            joint = fit_junction(lines, measured_v, first_ohm, prior_ohm, reactive=self._reactive)
            zero_ohm, sending_v = _physical(joint.z_ohm[:, 1]), list(joint.sending_v)
        else:
            zero_ohm, sending_v = first_ohm[:, 1], [measured_v] * len(lines)

        fitted, sent_va, witnesses = [], np.zeros(self._shape, complex), [measured_v]
        for i, line in enumerate(lines):
            z0_ohm = zero_ohm[i]
            equation = BranchEquation.from_readings(
                sending_v[i], *line.behind_zero_sequence(z0_ohm), free_gain=not self._published
            )
            fit, conductor = self._fit(equation, first_ohm[i, 0], far_buses[i])
            if fit.status.startswith(ESTIMATE_KEPT):
                z0_ohm = first_ohm[i, 1]
            elif not self._unbalanced:
                z0_ohm = complex(np.nan, np.nan)
            elif line.zero_current_a is None:
                z0_ohm = ASSUMED_ZERO_SEQUENCE_RATIO * fit.z_ohm
            drop_v = line.drop_v(fit.z_ohm, z0_ohm)
            sent_va += line.sent_va(drop_v)
            if not self._published:
                witnesses.append(np.abs(line.voltage_v + drop_v))
            zero_sequence = (z0_ohm.real, z0_ohm.imag) if self._unbalanced else (np.nan, np.nan)
            residual_v = equation.residual_v(fit.z_ohm) if equation.freedom > 0 else np.nan
            fitted.append(
                (fit.z_ohm.real, fit.z_ohm.imag, *zero_sequence, conductor, fit.status,
                 fit.eigenvalue_ratio, fit.relative_gap, residual_v)
            )  # fmt: skip
        voltage_v = self._by_view([[each[v] for each in witnesses] for v in range(len(self.views))])
        return fitted, sent_va, voltage_v

    def _fit(
        self, equation: BranchEquation, first_ohm: complex, far_bus: str
    ) -> tuple[BranchFit, str | None]:
        """The regression, as far as the readings determine it, and the conductor that it chose."""
        own_direction, keep_ratio = np.exp(1j * np.angle(first_ohm)), False
        if not self._published:
            if equation.freedom <= 0:
                return BranchFit(first_ohm, None, ESTIMATE_KEPT), None
            along, across = equation.standard_errors(own_direction)
            size_ohm = abs(first_ohm) or np.abs(self._first_ohm[:, 0]).mean()
            if not along < size_ohm:
                return BranchFit(first_ohm, None, ESTIMATE_KEPT), None
            keep_ratio = not (self._reactive and across < size_ohm)
        directions = np.array([own_direction]) if keep_ratio else self._directions
        fit = regress(equation, directions, self._options)
        if np.isnan(fit.z_ohm):
            if self._published:
                raise FeederError(
                    f"The conic solver failed on the branch to {far_bus}. Use `--solver direct`."
                )
            return BranchFit(first_ohm, None, f"{ESTIMATE_KEPT}, {fit.status}"), None
        if keep_ratio:
            return replace(fit, status=f"{RATIO_KEPT}, {fit.status}"), None
        return fit, None if fit.choice is None else self._library[fit.choice].name

    def _line(self, bus: str) -> Line:
        """The branch that ends at `bus`, with the bus's own load and all that flows on from it."""
        flow_va = np.zeros(self._shape, complex)
        for channel in np.flatnonzero((self._bus == bus) & ~self._is_head):
            load_va = self._load_va(channel) * self._power_gain[channel]
            if self._phase[channel]:
                flow_va[self.views.index(self._phase[channel])] += load_va
                flow_va[-1] += load_va / 3
            else:
                flow_va += load_va / 3
        if bus in self._below:
            onward_va, voltages = zip(*(self._below[bus][view] for view in self.views), strict=True)
            flow_va += onward_va
            voltage_v = np.array(voltages)
        else:
            voltage_v = self._measured_v(bus)
        unknown = np.isnan(voltage_v)
        if self._published or not unknown.any():
            return Line.carrying(flow_va, voltage_v, voltage_v)
        usual_v = np.nanmean(self._samples.voltage_v if unknown.all() else voltage_v)
        return Line.carrying(flow_va, voltage_v, np.where(unknown, usual_v, voltage_v))

    def _load_va(self, channel: int) -> Complexes:
        """The published method leaves gaps open, and so leaves those samples out further up."""
        samples = self._samples
        load_va = samples.p_w[:, channel] + 1j * samples.q_var[:, channel]
        if self._published or not np.isnan(load_va).any():
            return load_va
        if id(samples) not in _filled_loads:  # every layer needs them, and filling is slow
            _filled_loads[id(samples)] = fill_gaps(samples)
            weakref.finalize(samples, _filled_loads.pop, id(samples))
        return _filled_loads[id(samples)][:, channel]

    def _measured_v(self, bus: str) -> Floats:
        series: list[list[Floats]] = [[] for _ in self.views]
        for channel in np.flatnonzero(self._bus == bus):
            view = self.views.index(self._phase[channel])
            series[view].append(self._samples.voltage_v[:, channel].copy())
        if self._published:  # several channels are one meter's phases
            return np.mean(series, axis=1)
        return self._by_view(series)

    def _by_view(self, series: list[list[Floats]]) -> Floats:
        voltage_v = np.full(self._shape, np.nan)
        for view, readings in enumerate(series):
            if readings := [each for each in readings if not np.isnan(each).all()]:
                voltage_v[view] = pool_voltages(readings)
        return voltage_v


def _physical(z_ohm: Complexes) -> Complexes:
    return np.maximum(z_ohm.real, 0) + 1j * np.maximum(z_ohm.imag, 0)


def _table(rows: list[tuple], types: dict) -> pd.DataFrame:
    columns = {
        name: np.fromiter((row[i] for row in rows), dtype, len(rows))
        for i, (name, dtype) in enumerate(types.items())
    }
    return pd.DataFrame(columns, copy=False)
