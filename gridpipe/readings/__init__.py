"""From a utility's export files, or a DataFrame, to the clean table of readings.

`discovery` opens the files as sheets, and `header_rows` and `layout` tell how each is laid out.
`staging` turns every layout into the same records, `merging` keeps one value for each meter and
time, and `energy` and `power` turn those into kW and kvar. `delivery` runs these steps.
"""

from gridpipe.readings.delivery import Delivery, read_readings
from gridpipe.readings.files import find_files
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.registers import read_conductors, read_meters
from gridpipe.readings.tables import Table, read_table

__all__ = [
    "Delivery",
    "ReadOptions",
    "Table",
    "find_files",
    "read_conductors",
    "read_meters",
    "read_readings",
    "read_table",
]
