"""From a utility's export files, or DataFrames, to clean tables of readings, meters and branches.

`files` opens each file as sheets of cells. `plan` proposes how to read a sheet, in the form of an
`[input]` table, and asks about whatever could be read in two ways. `layout` says what a plan makes
of a sheet's columns, and `execution` turns the rows into volts, kW and kvar. `reading` runs these
steps. `names` and `cells` know the words, numbers and times in which exports are written, and
`tables` reads the small files beside the readings.
"""

from gridpipe.readings.cells.labels import unguard
from gridpipe.readings.delivery import Delivery
from gridpipe.readings.files.listing import PathLike, find_files
from gridpipe.readings.files.text import decode
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.plan.draft import Explanation, Refusal
from gridpipe.readings.reading import TooManyFeeders, holds_readings, read_readings
from gridpipe.readings.tables.conductors import read_conductors
from gridpipe.readings.tables.connections import read_connections
from gridpipe.readings.tables.meters import read_meters

__all__ = [
    "Delivery",
    "Explanation",
    "PathLike",
    "ReadOptions",
    "Refusal",
    "TooManyFeeders",
    "decode",
    "find_files",
    "holds_readings",
    "read_conductors",
    "read_connections",
    "read_meters",
    "read_readings",
    "unguard",
]
