"""What the readers of pandapower's and OpenDSS's models have in common."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.network.network import REGULATOR, TRANSFORMER
from gridpipe.records.file import BRANCH_COLUMNS, METER_COLUMNS, RecordsFile
from gridpipe.records.tree import IMPEDANCES

# A regulator moves the voltage by a tenth at most, and neighbouring levels lie further apart.
MAX_REGULATOR_RATIO = 1.15
# The columns that each of an export's placeholders stands for.
_PLACEHOLDERS = {name: name.removesuffix("_ohm") for name in IMPEDANCES}
_PLACEHOLDERS |= {"length_m": "length", "rating_a": "ampacity", "rating_kva": "rating"}


def wound_kind(primary_v: float, secondary_v: float) -> str:
    low, high = sorted([primary_v, secondary_v])
    return REGULATOR if high < MAX_REGULATOR_RATIO * low else TRANSFORMER


def model_records(
    path: Path,
    branches: pd.DataFrame,
    loads: pd.DataFrame,
    sources: Iterable[str],
    coordinates: pd.DataFrame,
    aliases: dict[str, str],
) -> RecordsFile:
    """branches: with `placeholders`, the values that gridpipe's own exports made up.

    loads: `meter_id, bus, phase`. coordinates: `x, y` by bus.
    """
    listed = [str(text).split(";") for text in branches["placeholders"]]
    branches = branches.reindex(columns=BRANCH_COLUMNS).reset_index(drop=True)
    for column, name in _PLACEHOLDERS.items():
        made_up = np.array([name in names for names in listed], bool)
        branches[column] = branches[column].astype(float).mask(made_up)
    for end in ("from", "to"):
        places = coordinates.reindex(branches[f"{end}_bus"])
        branches[[f"{end}_x", f"{end}_y"]] = places.to_numpy(float)
    branches, meters = (
        branches.assign(feeder_id=""),
        loads.assign(verified=False)[METER_COLUMNS].assign(feeder_id=""),
    )
    return RecordsFile(str(path), branches, meters, frozenset(sources), aliases)
