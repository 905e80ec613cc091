"""The cleaning steps, in their order."""

from collections.abc import Callable, Mapping

import pandas as pd

from gridpipe.cleaning.alignment import align
from gridpipe.cleaning.channels import describe_channels, feeder_register
from gridpipe.cleaning.clocks import repair_clocks
from gridpipe.cleaning.coverage import clear_sparse, flag_absent, flag_lifetimes
from gridpipe.cleaning.levels import clear_dead_voltages
from gridpipe.cleaning.spikes import clear_spikes
from gridpipe.cleaning.stuck import clear_stuck_runs
from gridpipe.cleaning.panel import ACCOUNTING_COLUMNS
from gridpipe.errors import FeederError
from gridpipe.results import MeterSamples


def clean_readings(
    feeder_id: str,
    readings: pd.DataFrame,
    meters: pd.DataFrame | None = None,
    *,
    accounting: pd.DataFrame | None = None,
    neighbours: Callable[[], Mapping[str, pd.DataFrame]] | None = None,
) -> MeterSamples:
    """One feeder's readings, aligned in time, with faults repaired or set aside.

    readings: `timestamp, meter_id, phase, voltage_v, p_kw, q_kvar`, as `Delivery.readings` gives.
    meters: the table of `read_meters`. Rows of other feeders are ignored.
    accounting: the rows that the reader set aside, to be counted with the rest.
    neighbours: gives the other feeders' `feeder_signature` by feeder ID. It is called at most
        once, and only if some meter's voltage looks foreign.
    """
    if readings.empty:
        raise FeederError(f"Feeder {feeder_id!r} has no usable readings. Check the export.")
    panel = align(feeder_id, readings)
    read = set(panel.meter_of) | set(() if accounting is None else accounting["meter_id"])
    register = feeder_register(feeder_id, meters, read)
    meter_ids = sorted(read | set(register.index))
    describe_channels(panel, register)
    flag_lifetimes(panel)
    clear_dead_voltages(panel)
    clear_stuck_runs(panel)
    repair_clocks(panel)
    clear_spikes(panel)
    clear_sparse(panel)
    flag_absent(panel, meter_ids)

    tables = [
        table for table in (panel.accounting(), accounting) if table is not None and len(table)
    ]
    return MeterSamples(
        feeder_id=feeder_id,
        times=pd.to_datetime(panel.stamps, unit="us", utc=True).as_unit("ns"),
        channels=panel.channels,
        voltage_v=panel.values[0],
        p_w=panel.values[1],
        q_var=panel.values[2],
        meter_ids=tuple(meter_ids),
        accounting=pd.concat(tables).groupby(ACCOUNTING_COLUMNS[:3], as_index=False)["rows"].sum(),
        findings=panel.findings,
    )
