"""The cleaning steps, in their order."""

import pandas as pd

from gridpipe.cleaning.alignment import align
from gridpipe.cleaning.channels import describe_channels, feeder_register
from gridpipe.cleaning.clocks import repair_clocks
from gridpipe.cleaning.coverage import clear_sparse, count_swapped_once, flag_absent, flag_lifetimes
from gridpipe.cleaning.head import find_head, meter_power, report_unmetered
from gridpipe.cleaning.levels import clear_dead_voltages
from gridpipe.cleaning.panel import ACCOUNTING_COLUMNS
from gridpipe.cleaning.polarity import repair_polarity
from gridpipe.cleaning.response import fit_response
from gridpipe.cleaning.rewiring import keep_latest_wiring
from gridpipe.cleaning.spikes import clear_spikes
from gridpipe.cleaning.strays import Neighbours, remove_strays
from gridpipe.cleaning.stuck import clear_stuck_runs
from gridpipe.results import MeterSamples


def clean_readings(
    feeder_id: str,
    readings: pd.DataFrame,
    meters: pd.DataFrame | None = None,
    *,
    accounting: pd.DataFrame | None = None,
    neighbours: Neighbours | None = None,
) -> MeterSamples:
    """One feeder's readings, aligned in time, with faults repaired or set aside.

    readings: `timestamp, meter_id, phase, voltage_v, p_kw, q_kvar`, as `Delivery.readings` gives.
    meters: the table of `read_meters`. Rows of other feeders are ignored.
    accounting: the rows that the reader accounted for, to be counted with the rest.
    neighbours: gives the other feeders' `feeder_signature` by feeder ID. It is called at most
        once, and only if some meter's voltage looks foreign.
    """
    panel = align(feeder_id, readings)
    register = feeder_register(feeder_id, meters)
    ledgers = [] if accounting is None or accounting.empty else [accounting]
    meter_ids = sorted({*panel.meter_of, *register.index}.union(*(t["meter_id"] for t in ledgers)))
    head = find_head(panel, register)
    head_w = None if head is None else meter_power(panel)[head]
    describe_channels(panel, register, head)

    # Each step relies on those before it: a late clock, for one, would pass for spikes.
    swapped = flag_lifetimes(panel)
    clear_dead_voltages(panel)
    clear_stuck_runs(panel)
    repair_clocks(panel)
    clear_spikes(panel)
    clear_sparse(panel)
    response = keep_latest_wiring(panel)
    if response and neighbours and remove_strays(panel, response, neighbours):
        response = fit_response(panel)
    if response:
        repair_polarity(panel, response)
    count_swapped_once(panel, swapped)
    flag_absent(panel, meter_ids)
    if head_w is not None:
        report_unmetered(panel, head_w)

    ledger = pd.concat([panel.accounting(), *ledgers])
    return MeterSamples(
        feeder_id=feeder_id,
        times=pd.to_datetime(panel.stamps, unit="us", utc=True).as_unit("ns"),
        channels=panel.channels,
        voltage_v=panel.values[0],
        p_w=panel.values[1],
        q_var=panel.values[2],
        meter_ids=tuple(meter_ids),
        accounting=ledger.groupby(ACCOUNTING_COLUMNS[:3], as_index=False)["rows"].sum(),
        findings=panel.findings,
    )
