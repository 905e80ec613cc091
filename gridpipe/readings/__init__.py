"""From a utility's export files, or a DataFrame, to the clean table of readings."""

from gridpipe.readings.delivery import Delivery, read_readings
from gridpipe.readings.files import find_files
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.registers import read_conductors, read_meters

__all__ = ["Delivery", "ReadOptions", "find_files", "read_conductors", "read_meters", "read_readings"]
