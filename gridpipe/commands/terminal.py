"""Lines and progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)


def printable(text: str) -> str:
    """The text on one line, with no name in it acting as a terminal's control code."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(text: str, *, err: bool = False) -> None:
    click.echo(printable(text), err=err)


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on a terminal. Yields `update(advance=0, detail="")`."""
    console = Console(stderr=True)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(text_format="{task.completed}/{task.total}"),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task_id = bar.add_task(task, total=total, detail="")
        yield lambda advance=0, detail="": bar.update(task_id, advance=advance, detail=detail)
