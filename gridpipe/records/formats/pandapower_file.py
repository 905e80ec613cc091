"""A pandapower JSON file as plain data, and as a net.

pandapower's own loader imports the modules and makes the objects that a file names, whatever its
options. Here only the tables of the network are taken from it, as numbers and text.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from gridpipe.errors import InputError

MAX_FILE_BYTES = 200_000_000
TABLES = (
    "bus", "bus_geodata", "ext_grid", "gen", "switch", "line", "trafo", "trafo3w", "impedance",
    "load", "asymmetric_load", "shunt",
)  # fmt: skip
# What a column holds where a file has none.
DEFAULTS = {"in_service": True, "closed": True, "parallel": 1, "df": 1.0, "scaling": 1.0}
DEFAULTS |= {"slack": False, "tap_dependency_table": False, "z_ohm": 0.0}


class NetFile:
    """contents: the net's members as the file has them, each table a text of JSON."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        self.path = path
        with self.reading():
            if text is None and path.stat().st_size > MAX_FILE_BYTES:
                raise InputError(
                    f"{path} is over {MAX_FILE_BYTES // 10**6} MB. Save one feeder alone."
                )
            self._whole = json.loads(text or path.read_bytes())
            contents = self._whole["_object"]
            self.contents = json.loads(contents) if isinstance(contents, str) else contents

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}.") from None
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError, UserWarning):
            raise InputError(
                f"{self.path} is not a pandapower JSON file, or is damaged. "
                "Save the network with pandapower.to_json."
            ) from None

    def table(self, name: str) -> pd.DataFrame:
        """With its cells as they are in the file."""
        parts = json.loads(self.contents[name]["_object"])
        return pd.DataFrame(parts["data"], parts["index"], parts["columns"], object)

    def replace(self, name: str, table: pd.DataFrame) -> None:
        parts = table.astype(object).where(table.notna(), None).to_dict("split")
        self.contents[name]["_object"] = json.dumps(parts)

    def text(self) -> str:
        is_nested = isinstance(self._whole["_object"], str)
        contents = json.dumps(self.contents) if is_nested else self.contents
        return json.dumps(self._whole | {"_object": contents}, indent=2)

    def net(self) -> Any:
        """The TABLES, with all the columns that pandapower expects of them."""
        import pandapower as pp

        with self.reading():
            net = pp.create_empty_network(sn_mva=float(self.contents.get("sn_mva", 1)))
            for name in (name for name in TABLES if name == "bus" or name in self.contents):
                table, expected = self.table(name).infer_objects(), net.get(name, pd.DataFrame())
                for column, dtype in expected.dtypes.items():
                    values = table.get(column, pd.Series(None, table.index, object))
                    if column in DEFAULTS:
                        values = values.where(values.notna(), DEFAULTS[column])
                    table[column] = values.astype(
                        float if values.isna().any() and dtype.kind in "biu" else dtype
                    )
                net[name] = table
        return net
