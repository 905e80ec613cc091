"""The rows of alerts.csv."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from gridpipe.arrays import Bools
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches

# The most urgent first. A failing neutral endangers people and appliances, and a joint can burn.
KINDS = (
    "neutral_fault", "bad_joint", "overload", "overvoltage", "undervoltage", "unmetered_load",
    "under_registering",
)  # fmt: skip
DANGERS = KINDS[:3]
FAULTS = ("neutral_fault", "bad_joint", "unmetered_load", "under_registering")


class Alert(NamedTuple):
    """name: of the branch or the meter. meters: the customers concerned, separated by ";"."""

    kind: str
    name: str
    meters: str
    since: pd.Timestamp
    confidence: float
    message: str


ALERT_COLUMNS = Alert._fields


def alert_table(alerts: Iterable[tuple] = ()) -> pd.DataFrame:
    """By urgency. Alerts of one kind keep their order."""
    table = pd.DataFrame(
        sorted(alerts, key=lambda alert: KINDS.index(alert[0])), columns=list(ALERT_COLUMNS)
    )
    return table.astype({"since": "datetime64[ns, UTC]", "confidence": float})


def urgency(kinds: Iterable[str]) -> tuple[int, ...]:
    """Sorts feeders by their alerts: by the most urgent one, then by the next, and so on."""
    return (*sorted(map(KINDS.index, kinds)), len(KINDS))


def describe_branch(branches: Branches, row: int) -> str:
    ends = f"the {branches.kind[row]} from {branches.from_bus[row]} to {branches.to_bus[row]}"
    return f"{branches.line_id[row]}, {ends}" if branches.line_id[row] else ends


def customers(feeder: Feeder, channels: Bools) -> str:
    """`Alert.meters` for these channels."""
    return ";".join(pd.unique(feeder.channels.meter_id[channels & feeder.channels.is_customer]))
