"""A user's OpenDSS script, read as data.

A script can run programs, load libraries and write files, so the engine never gets one. It gets
commands that are written anew here, and that only define and switch elements of the KEPT_CLASSES.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridpipe.errors import InputError
from gridpipe.readings import decode

# gridpipe's own exports have this comment if the meters' B and C are nodes 3 and 2.
ROTATION_NOTE = "The meters' phases turn A, C, B."
MAX_BYTES = 200_000_000
MAX_FILES = 2000
MAX_NESTING = 20
# OpenDSS allocates by the square of these, and no real element has many.
MAX_CONDUCTORS = 24
KEPT_CLASSES = {
    "circuit", "vsource", "line", "linecode", "linegeometry", "linespacing", "wiredata", "cndata",
    "tsdata", "transformer", "xfmrcode", "reactor", "capacitor", "load", "swtcontrol",
}  # fmt: skip
# Of these only some properties are kept, since others write files or load libraries.
_SWITCH = "monitoredobj monitoredterm switchedobj switchedterm state action normal like enabled"
KEPT_PROPERTIES = dict.fromkeys(["recloser", "relay", "fuse"], _SWITCH) | {
    "regcontrol": "transformer winding vreg band ptratio r x like enabled"
}
# OpenDSS gives these 400 A by default. They get none, so that a rating is one that was stated.
RATED_CLASSES = ("line", "linecode")
# Kept classes refer to these, so they are made, but without their properties.
NAMED_CLASSES = {"loadshape", "growthshape", "spectrum"}
# Each with the fewest letters that name it.
KEPT_SETTINGS = {"defaultbasefrequency": 8, "basefrequency": 4, "frequency": 4, "earthmodel": 5}
# What changes the network in ways that are not followed.
UNREAD = {"var", "remove", "reduce", "reconductor", "rephase", "makeposseq", "autotrans"}
_SAVE = "Run `Save Circuit` in OpenDSS, and give the Master.dss that it writes."

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_TOKEN = re.compile(rf"(?P<comment>(?:!|//).*)|(?P<first>{_VALUE})(?:\s*=\s*(?P<second>{_VALUE}))?")
_COUNT = re.compile(r"n?ph\w*|nc\w*|wi(n\w*)?|nums\w*|seas\w*")

# A property's name in lower case, or "" if it goes by its position, and its value as written.
Property = tuple[str, str]


@dataclass
class Script:
    """commands: each with the place in the user's files that it came from.

    spellings: the words of the script as first written, by their lower case, which OpenDSS keeps.
    comments: on the line that made each element, by `class.name` in lower case; "" for the rest.
    coordinates: x and y by bus, in lower case. paths: of all the files that were read.
    """

    verbs: list[str]
    commands: list[tuple[str, str]] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=lambda: {"": ""})
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    _active: str = ""
    _folder: Path = Path()
    _bytes: int = 0

    def read(self, path: Path, depth: int = 0) -> None:
        if depth > MAX_NESTING:
            raise InputError(f"{path} redirects to itself. Take that Redirect out.")
        in_comment, self._folder = False, path.parent
        for number, line in enumerate(self._lines(path), 1):
            in_comment = in_comment or line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            words, comment = _split(line)
            if words:
                self._command(words, path, f"{path}, line {number}", depth)
            if comment:
                key = self._active.lower() if words else ""
                self.comments[key] = comment if key else self.comments[""][:10_000] + comment

    def _lines(self, path: Path) -> list[str]:
        try:
            self.paths.append(path)
            self._bytes += path.stat().st_size
            if len(self.paths) > MAX_FILES or self._bytes > MAX_BYTES:
                raise InputError(
                    f"{path} takes the model past {MAX_FILES:,} files or {MAX_BYTES // 10**6} MB. "
                    "Save one feeder alone."
                )
            text, _ = decode(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        return text.replace("\0", " ").replace("\x1a", "").splitlines()

    def _command(self, words: list[Property], path: Path, place: str, depth: int) -> None:
        (name, value), rest = words[0], words[1:]
        if name:  # Line.a.length=2, or a property of the last element
            element, _, name = name.rpartition(".")
            self._pass("edit", element or self._active, [(name, value), *rest], place)
            return
        verb = value.lower()
        if verb not in self.verbs:
            verb = next((full for full in self.verbs if full.startswith(verb)), "")
        first = _bare(rest[0][1]) if rest else ""
        if not verb:
            raise InputError(f"{place}: is not an OpenDSS command. Correct it.")
        if verb in UNREAD:
            raise InputError(f"{place}: the command {verb} is not followed. {_SAVE}")
        if verb in ("more", "m", "~"):
            self._pass("edit", self._active, rest, place)
        elif verb in ("new", "edit", "batchedit", "open", "close", "enable", "disable"):
            self._pass(verb, first, rest[1:], place)
        elif verb == "select":
            self._active = first
        elif verb in ("redirect", "compile"):
            if not (file := _find(folder := self._folder, first) or _find(path.parent, first)):
                raise InputError(f"{place}: there is no file {first!r}. Put it beside the script.")
            self.read(file, depth + 1)
            self._folder = file.parent if verb == "compile" else folder
        elif verb in ("buscoords", "latlongcoords") and (file := _find(self._folder, first)):
            for line in self._lines(file):
                self._locate(_split(line)[0], swapped=verb == "latlongcoords")
        elif verb == "setbusxy":
            self._locate(rest, swapped=False)
        elif verb in ("clear", "clearall"):
            self.commands.append(("clear", place))
        elif verb == "set":
            self.commands += [
                (f"set {setting}={value}", place)
                for name, value in rest
                for setting, fewest in KEPT_SETTINGS.items()
                if len(name) >= fewest and setting.startswith(name)
                if re.fullmatch(r"[\w.]+", value)
            ]

    def _pass(self, verb: str, element: str, properties: list[Property], place: str) -> None:
        kind, _, name = element.partition(".")
        kind = kind.lower()
        self._active = "Vsource.source" if kind == "circuit" else element
        if kind in UNREAD:
            raise InputError(f"{place}: an {kind} is not read. Give it as a Transformer.")
        if kind in NAMED_CLASSES and verb == "new":
            properties = []
        elif kind in KEPT_PROPERTIES:
            kept = KEPT_PROPERTIES[kind].split()
            properties = [(key or kept[0], value) for key, value in properties[:1]] + properties[1:]
            full = (_full_name(key, kept) for key, _ in properties)
            properties = [
                (key, value) for key, (_, value) in zip(full, properties, strict=True) if key
            ]
        elif kind not in KEPT_CLASSES:
            return
        for key, value in properties:
            if re.search(r"file\s*=", value, re.I):
                raise InputError(f"{place}: values from another file are not read. {_SAVE}")
            if _COUNT.fullmatch(key) and not _is_count(_bare(value)):
                raise InputError(f"{place}: {key} must be from 1 to {MAX_CONDUCTORS}. Correct it.")
            for word in re.split(r"[\s,]+", _bare(value)) if key[:3] in ("bus", "") else ():
                self.spellings.setdefault(word.split(".")[0].lower(), word.split(".")[0])
        self.spellings.setdefault(f"{kind}.{name.lower()}", name)
        written = (f"{key}={value}" if key else value for key, value in properties)
        if verb == "new" and kind in RATED_CLASSES:
            self.commands.append((f'new "{kind}.{name}" normamps=0', place))
            verb = "edit"
        self.commands.append((f'{verb} "{kind}.{name}" {" ".join(written)}', place))

    def _locate(self, words: list[Property], *, swapped: bool) -> None:
        try:
            bus, x, y = (_bare(value) for _, value in words[:3])
            self.coordinates[bus.lower()] = (
                (float(y), float(x)) if swapped else (float(x), float(y))
            )
        except ValueError:  # a header, or a comment
            return


def run_script(path: Path, engine: Any, announce: Callable[[str], None]) -> Script:
    """Build the script's circuit in the engine, without solving it."""
    commands = range(1, engine.Executive.NumCommands() + 1)
    script = Script([engine.Executive.Command(number).lower() for number in commands])
    script.read(path)
    if not any(command.startswith('new "circuit.') for command, _ in script.commands):
        raise InputError(f"{path} has no New Circuit. Give the model's master file.")
    for command, place in script.commands:
        announce(place)
        with refusing(place):
            engine.Text.Command(command)
    return script


@contextmanager
def refusing(place: str) -> Iterator[None]:
    """Turn what OpenDSS objects to into an `InputError`."""
    from opendssdirect import DSSException

    try:
        yield
    except DSSException as error:
        cause = str(error.args[-1]).strip().partition("\n")[0].rstrip(". \r")
        raise InputError(f"{place}: OpenDSS says: {cause}. Correct the script.") from None


def _split(line: str) -> tuple[list[Property], str]:
    """The line's words, and its comment."""
    tokens = list(_TOKEN.finditer(re.sub(r"^\s*~", "~ ", line)))
    comment = tokens.pop()["comment"] if tokens and tokens[-1]["comment"] else ""
    return [
        (_bare(token["first"]).lower(), token["second"])
        if token["second"]
        else ("", token["first"])
        for token in tokens
    ], comment


def _bare(value: str) -> str:
    return value[1:].rstrip("\"')]}").strip() if value[0] in "\"'([{" else value


def _full_name(key: str, names: list[str]) -> str:
    """The one of these that the key is, or is short for; or else ""."""
    longer = (name for name in names if len(key) > 2 and name.startswith(key))
    return key if key in names else next(longer, "")


def _is_count(value: str) -> bool:
    return bool(re.fullmatch(r"\d{1,2}(\.0*)?", value)) and 1 <= float(value) <= MAX_CONDUCTORS


def _find(folder: Path, name: str) -> Path | None:
    """The file, though the script was written on Windows, which ignores case."""
    try:
        return next(_candidates(folder, name.replace("\\", "/")), None)
    except (OSError, ValueError):
        return None


def _candidates(folder: Path, name: str) -> Iterator[Path]:
    for spelling in (name, f"{name}.dss"):
        path = folder
        for part in Path(spelling).parts:
            alike = (each for each in path.iterdir() if each.name.lower() == part.lower())
            path = path / part if (path / part).exists() else next(alike, path / part)
        if path.is_file():
            yield path
