"""Collecting what is wrong with the input, so that all of it is reported at once."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from gridpipe.arrays import Ints
from gridpipe.errors import InputError

# Enough to see the pattern. A column that is wrong in every row is one fault, not a million.
SHOWN_PER_KIND = 5
SHOWN_IN_ALL = 60


def setting(text: str) -> str:
    return f"set `{text}` under [input] in gridpipe.toml"


def rename_setting(header: str, meaning: str) -> str:
    return setting(f'columns = {{ "{shorten(header)}" = "{meaning}" }}')


def shorten(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text[:61])
    return text if len(text) <= 60 else text[:57] + "..."


def listed(names: Iterable[str], most: int = 8) -> str:
    shown = [repr(shorten(name)) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


class Faults:
    def __init__(self) -> None:
        self._messages: list[str | Callable[[], str]] = []
        self._counts: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._messages)

    def add(self, *messages: str) -> None:
        self._messages.extend(messages)

    def add_rows(
        self, kind: str, rows: Sequence[int] | Ints, describe: Callable[[int], str]
    ) -> None:
        """One fault in many rows. The first few are described, and only when they are reported."""
        room = max(SHOWN_PER_KIND - self._counts[kind], 0)
        self._messages.extend(partial(describe, int(row)) for row in rows[:room])
        self._counts[kind] += len(rows)

    def check(self) -> None:
        """Raise one `InputError` with every fault, if there is any."""
        if not self._messages:
            return
        shown = [m if isinstance(m, str) else m() for m in self._messages[:SHOWN_IN_ALL]]
        shown += [
            f"{kind}: {count - SHOWN_PER_KIND:,} more rows like those above."
            for kind, count in list(self._counts.items())[:SHOWN_IN_ALL]
            if count > SHOWN_PER_KIND
        ]
        if len(self._messages) > SHOWN_IN_ALL:
            shown.append(f"There are {len(self._messages) - SHOWN_IN_ALL:,} more faults.")
        raise InputError(*dict.fromkeys(shown))
