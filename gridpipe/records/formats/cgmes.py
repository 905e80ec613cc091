"""A CGMES model, through pandapower's converter."""

import logging
import shutil
import warnings
from pathlib import Path

from gridpipe.errors import InputError
from gridpipe.records.formats.pandapower_file import NetFile

# Each version's namespace, which its files state at their start.
VERSIONS = {b"iec.ch/TC57/CIM100": "3.0", b"iec.ch/TC57/2013/CIM-schema-cim16": "2.4.15"}
HEAD_BYTES = 4096


def cgmes_version(file: Path) -> str | None:
    with file.open("rb") as opened:
        head = opened.read(HEAD_BYTES)
    return next((version for mark, version in VERSIONS.items() if mark in head), None)


def from_cgmes(path: Path, files: list[Path], scratch: Path) -> NetFile:
    """files: its profiles. They are read as copies, since the converter goes by their endings."""
    import pandapower as pp
    from pandapower.converter.cim import from_cim

    copies = [str(shutil.copyfile(file, scratch / f"{k}.xml")) for k, file in enumerate(files)]
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = from_cim.from_cim(
                copies,
                cgmes_version=cgmes_version(files[0]),
                run_powerflow=False,
                ignore_errors=False,
            )
    except Exception as error:  # it raises whatever its tables do
        raise InputError(
            f"pandapower cannot convert the CGMES model {path}: {error!r:.200}. Give all of its "
            "profiles, at least EQ and SSH, in one ZIP file or folder."
        ) from None
    finally:
        logging.disable(logging.NOTSET)
    return NetFile(path, pp.to_json(net))
