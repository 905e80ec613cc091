"""What the sure corrections change in the records, whatever their form."""

from typing import NamedTuple

import pandas as pd

# These come first, since a meter's place decides which phases it can have.
MOVES = ("wrong_place", "wrong_feed")


class Edit(NamedTuple):
    """Of a meter, or of the branch between two recorded buses. number: that of its correction.

    learned: the new bus, phase or transformer. r_ohm: as recorded.
    x_factor: the `r_factor`, if the reactance is off alike, and else 1.
    """

    kind: str
    meter_id: str = ""
    from_bus: str = ""
    to_bus: str = ""
    learned: str = ""
    r_ohm: float = 0.0
    r_factor: float = 1.0
    x_factor: float = 1.0
    number: int = 0


def no_edits() -> pd.DataFrame:
    return pd.DataFrame(columns=list(Edit._fields))
