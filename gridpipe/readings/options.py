"""The `[input]` table: the user's settings, and once a proposal has filled it in, the plan."""

import codecs
import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, field_validator

from gridpipe.errors import checking_arguments
from gridpipe.readings.cells.zones import find_zone
from gridpipe.readings.names.fields import is_field
from gridpipe.readings.names.headers import find_measure, find_role
from gridpipe.readings.names.words import name_phases

T = TypeVar("T")


class ReadOptions(BaseModel):
    """The `[input]` table of gridpipe.toml. What is left unset is taken from the files."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    timezone: str = "UTC"
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamps: Literal["start", "end"] | None = None
    energy: Literal["interval", "register"] | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    meter_pattern: str | None = None
    measured_flags: tuple[str, ...] | None = None
    missing: tuple[str, ...] = ()
    decimal: Literal[".", ","] | None = None
    separator: str | None = Field(default=None, pattern=r"^[\t !#-/:-@\[-`{-~]$")
    encoding: str | None = None
    header_row: int | None = Field(default=None, ge=1)
    skip: tuple[str, ...] = ()
    keep: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    file_words: dict[str, str] = Field(default_factory=dict)
    corrections: tuple[str, ...] = ()
    shift_energy: bool | None = None
    headers: tuple[tuple[str, ...], ...] = ()
    join_distance_m: float = Field(default=1.0, gt=0, le=100)
    strict: bool = False

    @classmethod
    def from_arguments(cls, settings: Mapping[str, Any] | None, timezone: str | None) -> Self:
        """From a Python caller's `input_settings` and `timezone`."""
        with checking_arguments():
            return cls.model_validate(
                {**(settings or {}), **({"timezone": timezone} if timezone else {})}
            )

    def having(self, **settings: Any) -> Self:
        return self.model_copy(update=settings)

    def declaring(self, meanings: Mapping[str, str]) -> Self:
        """With these entries added to `columns`."""
        return self.having(columns={**self.columns, **meanings})

    def for_file(self, name: str) -> Self:
        """The settings for one file. For may.csv, the key "may.csv: Value" becomes "Value"."""

        def own(table: Mapping[str, T]) -> dict[str, T]:
            scoped = ((key.partition(": "), value) for key, value in table.items())
            return {**table} | {k[2]: value for k, value in scoped if k[2] and matches(name, k[:1])}

        return self.having(columns=own(self.columns), keep=own(self.keep))

    def meaning(self, name: str) -> str:
        """What `columns` says that this name means, or ""."""
        return _look_up(name, self.columns) or ""

    def kept(self, header: str) -> frozenset[str] | None:
        """The labels that `keep` lists for this column, in lower case."""
        labels = _look_up(header, self.keep)
        return None if labels is None else frozenset(map(str.casefold, labels))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if find_zone(name) is None:
            raise ValueError(
                f"{name!r} is not a known time zone; give a name such as Europe/Berlin, "
                "or an offset such as +01:00"
            )
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"{name!r} is not a known encoding, as cp1252 is") from None
        return name and codecs.lookup(name).name

    @field_validator("meter_pattern")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is None or re.compile(pattern).groups == 1:
                return pattern
        except re.error:
            pass
        raise ValueError("give a regular expression with one group, such as 'meter_(.+)_2026'")

    @field_validator("columns")
    @classmethod
    def _known_meanings(cls, columns: dict[str, str]) -> dict[str, str]:
        for meaning in columns.values():
            is_known = find_role(meaning)[0] or find_measure(meaning) or is_field(meaning)
            if not (is_known or name_phases([meaning])[meaning]):
                raise ValueError(
                    f"{meaning!r} is not a meaning that a column can have, as timestamp, "
                    "meter_id, voltage_kv, p_w, import_kwh and ignore are"
                )
        return columns

    @field_validator("file_words")
    @classmethod
    def _known_word_meanings(cls, words: dict[str, str]) -> dict[str, str]:
        for meaning in words.values():
            is_known = re.fullmatch(r"import|export|measured|tariff \d", meaning)
            if not (is_known or name_phases([meaning])[meaning] in ("A", "B", "C")):
                raise ValueError(
                    f'{meaning!r} is not "import", "export", "measured", a phase, or a tariff such '
                    'as "tariff 1"'
                )
        return words

    @field_validator("missing", "measured_flags", mode="before")
    @classmethod
    def _as_text(cls, marks: object) -> object:
        return tuple(map(str, marks)) if isinstance(marks, list | tuple) else marks

    @field_validator("keep", mode="before")
    @classmethod
    def _lists_as_text(cls, keep: object) -> object:
        if not isinstance(keep, dict):
            return keep
        return {header: cls._as_text(labels) for header, labels in keep.items()}


def _look_up(name: str, table: Mapping[str, T]) -> T | None:
    """The entry for a name, in any case. `*` in a key matches anything; exact keys come first."""
    name = name.strip().casefold()
    keys = [(key.strip().casefold(), value) for key, value in table.items()]
    found = [value for key, value in reversed(keys) if key == name]
    found += [value for key, value in keys if "*" in key and fnmatchcase(name, key)]
    return found[0] if found else None


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Whether a sheet's name, or a file's name or the end of its path, is among the patterns."""
    name = name.casefold()
    return any(
        fnmatchcase(name.rpartition("/")[2], pattern)
        or f"/{name}".endswith(f"/{pattern}")
        or ("/" in pattern and fnmatchcase(f"/{name}", f"*/{pattern}"))
        for pattern in map(str.casefold, patterns)
    )
