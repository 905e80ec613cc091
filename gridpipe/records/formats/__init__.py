"""The forms that records come in: a table, GIS layers, pandapower, CGMES or OpenDSS."""

from gridpipe.records.file import RecordsFile
from gridpipe.records.formats.opening import open_records, write_corrected

__all__ = ["RecordsFile", "open_records", "write_corrected"]
