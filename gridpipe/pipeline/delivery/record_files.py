"""The newest records files that were delivered: the whole fleet's, and single feeders' own."""

from pathlib import Path

from gridpipe.atomic import DRAFT_SUFFIX
from gridpipe.records.formats import RecordsFile, open_records
from gridpipe.store.files import digest_bytes, read_file, write_file
from gridpipe.store.home import Home
from gridpipe.text import file_stem

WHOLE_FLEET = "fleet"
NAME_LENGTH = 50  # with the hash before it, within any file system's limit


class RecordFiles:
    """They are kept as they came, so that feeders and meters that come later can be looked up."""

    def __init__(self, home: Home) -> None:
        self.folder, self.options = home.folder / "registers" / "records", home.settings().input
        self._opened: dict[Path, RecordsFile] = {}

    def holds(self, path: Path, feeder_id: str | None) -> bool:
        """A file that format 2 kept has no digest in its name, and gave no feeder its supply."""
        kept = self._kept(feeder_id)
        return kept is not None and kept.name.startswith(digest_bytes(path.read_bytes()))

    def keep(self, path: Path, feeder_id: str | None) -> None:
        earlier, content = self._kept(feeder_id), path.read_bytes()
        copy = self._folder(feeder_id) / f"{digest_bytes(content)}.{path.name[-NAME_LENGTH:]}"
        write_file(copy, content)
        if earlier and earlier != copy:
            earlier.unlink()
        self._opened.clear()

    def has_own(self, feeder_id: str) -> bool:
        return self._kept(feeder_id) is not None

    def path(self, feeder_id: str) -> Path | None:
        return self._kept(feeder_id) or self._kept(None)

    def of(self, feeder_id: str) -> RecordsFile | None:
        if not (path := self.path(feeder_id)):
            return None
        if path not in self._opened:
            read_file(path)  # refuse it if it is damaged
            self._opened[path] = open_records(path, self.options)
        return self._opened[path]

    def _folder(self, feeder_id: str | None) -> Path:
        return self.folder / (file_stem(feeder_id) if feeder_id else WHOLE_FLEET)

    def _kept(self, feeder_id: str | None) -> Path | None:
        files = [
            path for path in self._folder(feeder_id).glob("*") if DRAFT_SUFFIX not in path.name
        ]
        return max(files, key=lambda path: path.stat().st_mtime_ns, default=None)
