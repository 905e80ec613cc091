"""One feeder's folder: its inputs, each stage's tables, and every model learned so far."""

import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from filelock import BaseFileLock

from gridpipe.atomic import DRAFT_SUFFIX
from gridpipe.errors import DamagedFile, FeederError
from gridpipe.model.grid_model import NOT_KEPT, GridModel
from gridpipe.store import codec, files
from gridpipe.store.database import read_arrow, read_tables, write_ahead_log, write_tables
from gridpipe.store.state import FeederState, KeptModel, Record
from gridpipe.store.tables import STAGES, Stage, Tables

STATE_FILES = tuple(map(str, files.with_copy(Path("feeder.json"))))
STAGES_FILE = "stages.json"
# The stages that stay with the current model, whatever is run later. Its answers need its samples,
# and the next window its tree.
BASIS = ("meter_samples", "laplacian_estimate", "clustered_topology")
Value = TypeVar("Value")


class Provenance(Record):
    """Where a stored stage comes from.

    fingerprint: of the inputs, the options and the code.
    follows: a hash of the versions of the steps above it.
    version: its data version in Dagster.
    checksum: of its file, or None if it has no tables.
    """

    fingerprint: str
    follows: str
    version: str
    checksum: str | None = None


class Stages(Record):
    by_file: dict[str, Provenance]


class _ReadOnce:
    """What this process has read from the feeder that it last worked on.

    Each of a run's forty steps asks for the state and for the checksums of the stages above it, and
    most of them for the samples. A file is read again only when it has been replaced.
    """

    def __init__(self) -> None:
        self._last: tuple[str, dict[tuple, tuple[object, Any]]] = ("", {})

    def __call__(self, path: Path, part: object, read: Callable[[], Value]) -> Value:
        folder, known = self._last
        parent, _, name = str(path).rpartition("/")
        parent = parent.removesuffix("/models").removesuffix("/basis")
        if folder != parent:
            _, known = self._last = (parent, {})
        key, now = (name, part), files.identity(path)
        if key not in known or known[key][0] != now:
            known[key] = now, read()
        return known[key][1]


_read_once = _ReadOnce()


class FeederStore:
    """Hold `lock()` to write, and to read several files that must agree."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.inputs_folder = folder / "inputs"

    def lock(self) -> BaseFileLock:
        return files.lock(self.folder / "lock")

    def exists(self) -> bool:
        """Also if its state is lost. Inputs alone are what a killed first delivery leaves."""
        names = (*STATE_FILES, "models", "raw_meter_readings.duckdb")
        return any((self.folder / name).exists() for name in names)

    def state(self) -> FeederState:
        for name in STATE_FILES:
            with suppress(DamagedFile):
                return self._json(name, FeederState)
        if self.exists():
            raise DamagedFile(self.folder / STATE_FILES[0])
        raise FeederError(
            "No readings are stored for this feeder. Put some in the inbox, or use `gridpipe run`."
        )

    def _json(self, name: str, schema: type[files.Schema]) -> files.Schema:
        path = self.folder / name
        return _read_once(path, schema, lambda: files.read_json(path, schema))

    def feeder_id(self) -> str:
        """If the state is lost, as its tables have it, or else the folder's name."""
        with suppress(DamagedFile):
            return self.state().feeder_id
        for path in self.folder.rglob("*.duckdb"):
            with suppress(DamagedFile):
                for table in filter(len, read_arrow(path, columns="feeder_id", limit=1).values()):
                    return table["feeder_id"][0].as_py()
        return self.folder.name

    def state_or_new(self, feeder_id: str) -> FeederState:
        return self.state() if self.exists() else FeederState(feeder_id=feeder_id)

    def commit(self, state: FeederState, **changes: Any) -> FeederState:
        state = state.model_copy(update=changes)
        for name in STATE_FILES:
            files.write_json(self.folder / name, state)
        self.tidy(state)
        return state

    def tidy(self, state: FeederState) -> None:
        """Clear away unused inputs, and what killed writers left."""
        used = state.files
        unused = [path for path in self.inputs_folder.glob("*") if path.name not in used]
        current = f"{state.current_model.number:06}_" if state.current_model else "none"
        unused += [p for p in self.folder.glob("basis/*") if not p.name.startswith(current)]
        for path in (*unused, *self.folder.rglob(f"*{DRAFT_SUFFIX}*")):
            path.unlink(missing_ok=True)

    def add_input(self, frame: pd.DataFrame) -> str:
        """Store the frame under a name made from its content, and return that name."""
        content = files.parquet_bytes(frame)
        path = self.inputs_folder / f"{files.digest_bytes(content)}.parquet"
        if not self.has_input(path.name):
            files.write_file(path, content)
        return path.name

    def has_input(self, name: str) -> bool:
        """Whether it is there, and whole."""
        with suppress(DamagedFile):
            files.read_file(self.inputs_folder / name)
            return True
        return False

    def read_input(self, *names: str) -> pd.DataFrame:
        return files.read_parquet(self.inputs_folder / name for name in names)

    def stage_file(self, stage: str) -> Path:
        """stage: the asset's key, such as `meter_samples` or `layer_impedances/07`."""
        return self.folder / f"{stage.replace('/', '_')}.duckdb"

    def stage_files(self, stage: Stage | None = None) -> list[Path]:
        """Those that are there or should be, down the chain. The sweep has one per layer."""
        listed = (self.folder / name for name, made in self._stages().items() if made.checksum)
        paths = sorted({*self.folder.glob("*.duckdb"), *listed}, reverse=True)
        stages = [stage] if stage else STAGES
        return [path for s in stages for path in paths if path.stem.rstrip("_0123456789") == s]

    def _stages(self) -> dict[str, Provenance]:
        """Without this file every stage is stale, and the next run makes them again."""
        with suppress(DamagedFile):
            return self._json(STAGES_FILE, Stages).by_file
        return {}

    def _write_stages(self, by_file: dict[str, Provenance]) -> None:
        path, stages = self.folder / STAGES_FILE, Stages.model_construct(by_file=by_file)
        files.write_json(path, stages)
        _read_once(path, Stages, lambda: stages)

    def provenance(self, stage: str) -> Provenance | None:
        """None if the stage has not been made, or its file is not the one that was written."""
        path = self.stage_file(stage)
        made = self._stages().get(path.name)
        return made if made and made.checksum == self._checksum(path) else None

    def _checksum(self, path: Path) -> str | None:
        return _read_once(path, "hash", lambda: files.digest_file(path) if path.exists() else None)

    def save(self, stage: str, tables: Tables, made: Provenance) -> None:
        """Replace one stage's tables, and nothing else. A stage without tables has no file."""
        path = self.stage_file(stage)
        if tables:
            with files.storing(path) as draft:
                write_tables(draft, self.state().feeder_id, tables)
                # An analyst's changes to the old file must not be replayed onto the new one.
                write_ahead_log(path).unlink(missing_ok=True)
            made = made.model_copy(update={"checksum": self._checksum(path)})
        self._write_stages(self._stages() | {path.name: made})
        if not tables:
            path.unlink(missing_ok=True)

    def delete_stages(self, paths: Collection[Path]) -> None:
        if paths:
            names = {path.name for path in paths}
            self._write_stages({n: made for n, made in self._stages().items() if n not in names})
        for path in paths:
            path.unlink(missing_ok=True)

    def properties(self, stage: str) -> dict[str, Any]:
        return self.shared(
            stage, "properties", lambda: codec.read_properties(self.tables(stage, "properties"))
        )

    def tables(self, stage: str, *names: str) -> Tables:
        return read_tables(self.stage_file(stage), *names)

    def shared(self, stage: str, part: object, read: Callable[[], Value]) -> Value:
        """What `read` makes of the stage's file. Later callers get the same object."""
        return _read_once(self.stage_file(stage), part, read)

    def load(self, stage: Stage) -> Any:
        return self.shared(stage, "result", lambda: codec.decode(stage, self.tables(stage)))

    def model_file(self, kept: KeptModel) -> Path:
        return self.folder / "models" / f"{kept.number:06}.duckdb"

    def model(self, kept: KeptModel) -> GridModel:
        model = codec.decode("grid_model", read_tables(self.model_file(kept)))
        return replace(model, samples=partial(self._samples, kept))

    def _samples(self, kept: KeptModel) -> Any:
        return self.basis("meter_samples", kept)[0]

    def basis(self, stage: Stage, kept: KeptModel | None = None) -> tuple[Any, dict[str, Any]]:
        """One of the BASIS of the current model, and its properties.

        Raises `FeederError` if there is none, or if `kept` is no longer current.
        """
        current = self.state().current_model
        if not (current and current.basis) or (kept or current).number != current.number:
            raise FeederError(NOT_KEPT)

        def read() -> tuple[Any, dict[str, Any]]:
            tables = read_tables(path)
            return codec.decode(stage, tables), codec.read_properties(tables)

        return _read_once(path := self._basis_file(current, stage), "basis", read)

    def _basis_file(self, kept: KeptModel, stage: str) -> Path:
        return self.folder / "basis" / f"{kept.number:06}_{stage}.duckdb"

    def damaged_basis(self) -> list[Path]:
        if not (current := self.state().current_model):
            return []
        checksums = {self._basis_file(current, s): each for s, each in current.basis.items()}
        return [path for path, checksum in checksums.items() if not self._is_whole(path, checksum)]

    def keep_basis(self, kept: KeptModel) -> dict[str, str | None]:
        """Copy the stages behind a model that is to be current. Return their checksums."""
        for stage in BASIS:
            with files.storing(self._basis_file(kept, stage)) as draft:
                shutil.copyfile(self.stage_file(stage), draft)
        return {stage: self._checksum(self.stage_file(stage)) for stage in BASIS}

    def keep_model(self, kept: KeptModel) -> FeederState:
        """Add the stored `grid_model` to the history, in place of damaged models of its window."""
        state, source = self.state(), self.stage_file("grid_model")
        with files.storing(self.model_file(kept)) as draft:
            shutil.copyfile(source, draft)
        basis = {} if kept.problems or kept.past else self.keep_basis(kept)
        kept = kept.model_copy(update={"checksum": self._checksum(source), "basis": basis})
        window = kept.window_start, kept.window_end
        earlier = [m for m in state.models if (m.window_start, m.window_end) == window]
        self.commit(state, models=(*state.models, kept))
        return self.drop_models([model for model in earlier if not self.has_model(model)])

    def drop_models(self, models: Collection[KeptModel]) -> FeederState:
        state = self.state()
        if models:
            state = self.commit(state, models=tuple(m for m in state.models if m not in models))
        for model in models:
            self.model_file(model).unlink(missing_ok=True)
        return state

    def has_model(self, kept: KeptModel) -> bool:
        """Whether its file is there, and whole."""
        return self._is_whole(self.model_file(kept), kept.checksum)

    def damaged_stages(self) -> list[Path]:
        checksums = {name: made.checksum for name, made in self._stages().items()}
        return [p for p in self.stage_files() if not self._is_whole(p, checksums.get(p.name))]

    def _is_whole(self, database: Path, checksum: str | None) -> bool:
        """A matching checksum saves reading it. One that differs may only be out of date."""
        with suppress(DamagedFile):
            return bool((checksum and self._checksum(database) == checksum) or read_arrow(database))
        return False

    def damaged_json(self) -> list[Path]:
        """Of the state and the provenance. Only the state's first file has to be there."""
        damaged, schemas = [], dict.fromkeys(STATE_FILES, FeederState) | {STAGES_FILE: Stages}
        for name, schema in schemas.items():
            try:
                self._json(name, schema)
            except DamagedFile as error:
                damaged += [error.path] * (name == STATE_FILES[0] or error.path.exists())
        return damaged


def with_states(
    stores: Iterable[FeederStore], on_damage: Callable[[DamagedFile], None] = lambda error: None
) -> Iterator[tuple[FeederStore, FeederState]]:
    """Those whose state can be read."""
    for store in stores:
        try:
            state = store.state()
        except DamagedFile as error:
            on_damage(error)
        else:
            yield store, state
