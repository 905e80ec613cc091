"""Meters recorded on the wrong feeder."""

import numpy as np
import pandas as pd

from gridpipe.cleaning import robust
from gridpipe.cleaning.alignment import align


def feeder_signature(readings: pd.DataFrame) -> pd.DataFrame:
    """A few series of this feeder's voltage, by which other feeders recognise their strays."""
    panel = align("", readings)
    voltage = robust.per_unit(np.where(panel.voltage > 0, panel.voltage, np.nan))
    times = pd.to_datetime(panel.stamps, unit="us", utc=True)
    return pd.DataFrame({"timestamp": times, "group_0": robust.median(voltage, axis=1)})
