"""Tell a file of records by its form, to read it or to give it back corrected."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from gridpipe.atomic import replacing
from gridpipe.errors import InputError
from gridpipe.readings import ReadOptions
from gridpipe.readings.files.listing import File, Unpacking, list_files
from gridpipe.readings.files.scratch import Scratch
from gridpipe.readings.tables.table import Show
from gridpipe.records.edits import Edit
from gridpipe.records.file import RecordsFile
from gridpipe.records.formats.cgmes import cgmes_version, from_cgmes
from gridpipe.records.formats.layer_files import HEAD_BYTES, is_layer
from gridpipe.records.formats.opendss import from_opendss
from gridpipe.records.formats.opendss_edits import corrected_script
from gridpipe.records.formats.opendss_process import in_own_process
from gridpipe.records.formats.pandapower import corrected_net, read_pandapower_records
from gridpipe.records.formats.pandapower_file import NetFile
from gridpipe.records.formats.table import read_table_records, write_corrected_table

_DITTO = "Convert it to OpenDSS with NREL's DiTTo."
_PANDAPOWER = "Convert it with pandapower.converter, and save that with pandapower.to_json."
# By tool: its files' endings, and the way in.
OTHER_TOOLS = {
    "CYME": (".sxst .xst .cymx", _DITTO),
    "CYME or Synergi": (".mdb .accdb", _DITTO),
    "GridLAB-D": (".glm", _DITTO),
    "Vision or Gaia": (
        ".vnf .gnf",
        "Export it to Excel, and make a table of its branches with power-grid-model-io.",
    ),
    "PowerFactory": (".pfd .dgs .dz", f"{_PANDAPOWER} Or export it as CGMES."),
    "PSS/E or PSS Sincal": (".raw .sav .sin", "Export it from that tool as CGMES."),
    "MATPOWER or UCTE": (".m .mat .uct", _PANDAPOWER),
    "CAD or GIS": (
        ".dxf .dwg .dgn .kml .kmz .gml .tab .mif .gdbtable",
        "Convert it to a GeoPackage with GDAL's ogr2ogr.",
    ),
}
_CYME_TEXT = b"CYME_VERSION"


@dataclass(frozen=True)
class _Opened:
    """files: unpacked, of that form alone. scratch: a folder that goes with them."""

    form: Literal["opendss", "pandapower", "cgmes", "layers", "table"]
    path: Path
    files: list[File]
    scratch: Path

    def net_file(self) -> NetFile:
        if self.form == "cgmes":
            return from_cgmes(self.path, [file.path for file in self.files], self.scratch)
        return NetFile(self.files[0].path)


def open_records(
    source: Path | pd.DataFrame, options: ReadOptions, show: Show | None = None
) -> RecordsFile:
    """Read the file once, for any number of feeders. show: is told how each table was read."""
    if isinstance(source, pd.DataFrame):
        return read_table_records(source, options, show)
    with _opening(source) as opened:
        if opened.form == "opendss":
            return in_own_process(from_opendss, source)
        if opened.form == "layers":
            from gridpipe.records.formats.layers import Layers

            return Layers(str(source), opened.files, options, show).records()
        if opened.form == "table":
            return read_table_records(source, options, show)
        return read_pandapower_records(opened.net_file())


def write_corrected(
    source: Path, options: ReadOptions, feeder_id: str, edits: list[Edit], out: Path
) -> set[int]:
    """Write the whole of the records, with the edits that their form allows, whose numbers it
    returns.
    """
    with _opening(source) as opened:
        if opened.form == "table":
            return write_corrected_table(source, options, feeder_id, edits, out)
        if opened.form == "layers":
            from gridpipe.records.formats.layer_edits import write_corrected_layers
            from gridpipe.records.formats.layers import Layers

            layers = Layers(str(source), opened.files, options, None)
            return write_corrected_layers(layers, feeder_id, edits, out)
        if opened.form == "opendss":
            text, made = in_own_process(corrected_script, source, edits)
        else:
            text, made = corrected_net(opened.net_file(), edits)
    with replacing(out) as file:
        file.write(text)
    return made


@contextmanager
def _opening(path: Path) -> Iterator[_Opened]:
    if not path.exists():
        raise InputError(
            f"{path} is not a file. Give a table of branches, GIS layers, pandapower JSON, CGMES "
            "or an OpenDSS script."
        )
    with Scratch() as scratch:
        if path.suffix.lower() == ".dss":
            yield _Opened("opendss", path, [], scratch.folder)
            return
        files = [
            f for packed in list_files(path) for f in Unpacking(packed, scratch.folder).files()
        ]
        for file in files:
            if file.path.suffix.lower() in (".gpkg", ".shp", ".geojson") and not is_layer(file):
                raise InputError(f"{file.name} is damaged, or has no features. Save it again.")
        if layers := [file for file in files if is_layer(file)]:
            yield _Opened("layers", path, layers, scratch.folder)
        elif profiles := [file for file in files if cgmes_version(file.path)]:
            yield _Opened("cgmes", path, profiles, scratch.folder)
        else:
            for file in files:
                _refuse_other_tools(file)
            is_json = path.suffix.lower() == ".json"
            yield _Opened("pandapower" if is_json else "table", path, files, scratch.folder)


def _refuse_other_tools(file: File) -> None:
    suffix = ".xst" if _CYME_TEXT in file.start(HEAD_BYTES) else Path(file.name).suffix.lower()
    for tool, (suffixes, remedy) in OTHER_TOOLS.items():
        if suffix in suffixes.split():
            raise InputError(f"{file.name} is a file of {tool}, which is not read. {remedy}")
    if suffix == ".dss":
        raise InputError(
            f"{file.name} is an OpenDSS script. Give the model's master file, unpacked."
        )
