"""A synthetic feeder's true voltages under further loads, from its own solver."""

import numpy as np
import pandas as pd

from gridpipe.simulation import Simulation, draw_loads, solve_power_flow


def true_voltages(simulation: Simulation, exported_kw: pd.DataFrame, feeder=None) -> pd.DataFrame:
    """By time and metered customer's terminal. exported_kw: by time and meter, on top of the loads.

    A sample's value holds until the next. feeder: another wiring of the same customers.
    A column such as "m3:B" is on that terminal of a three-phase meter.
    """
    scenario, terminals = simulation.scenario, simulation.feeder.terminals
    loads = draw_loads(scenario, simulation.feeder)
    times, (p_kw,) = simulation.feeder.arrays(loads, "p_kw")
    further = exported_kw.reindex(times, method="ffill").bfill()
    on_all, on_one = (
        further.reindex(columns=names).fillna(0).to_numpy()
        for names in (terminals["meter_id"], terminals["meter_id"] + ":" + terminals["channel"])
    )
    p_kw = p_kw - on_one - on_all / terminals.groupby("meter_id").transform("size").to_numpy()
    flows = solve_power_flow(scenario, feeder or simulation.feeder, loads.assign(p_kw=p_kw.ravel()))
    volts = flows.pivot(index="timestamp", columns="terminal", values="voltage_v")
    return volts.loc[:, (terminals["metered"] & ~terminals["is_head"]).to_numpy()]


def constant(simulation: Simulation, kw_by_meter: pd.Series) -> pd.DataFrame:
    times = pd.DatetimeIndex(simulation.flows["timestamp"].unique())
    return pd.DataFrame(np.tile(kw_by_meter, (len(times), 1)), times, kw_by_meter.index)


def extreme(volts: pd.DataFrame, sign: int = 1) -> float:
    """The highest voltage of any customer, or with sign -1 the lowest, but for 1% of the time."""
    worst = np.sort((sign * volts.to_numpy()).max(axis=1))
    return float(sign * worst[-1 - len(worst) // 100])
