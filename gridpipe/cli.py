"""The command line. It imports nothing heavy, so that `--help` and a typing error are quick."""

import gc
import os
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

import click

from gridpipe.errors import GridpipeError, InputError, disk_full
from gridpipe.options import Loss, Method, Solver, StandardName

FEEDER_FAILED, UNUSABLE, INTERRUPTED = 1, 2, 130
# By default Python looks for cycles every 700 objects, which is a tenth of the time of a short run.
GC_THRESHOLD = 50_000
OUT = Path("gridpipe-out")
PATH = click.Path(path_type=Path)
DATE = click.DateTime(["%Y-%m-%d"])
RECORDS_FORMS = "A table of branches, GIS layers, pandapower JSON, CGMES or an OpenDSS script."
CSV_OUT = click.option("--out", type=PATH, required=True, help="The CSV file to write.")
CONNECTIONS = click.option(
    "--connections",
    type=PATH,
    required=True,
    help="A table of connection_id, meter_id, and export_kw or import_kw.",
)
METERS = click.option(
    "--meters", type=PATH, help="The meter register: head meter, phases, feeders."
)
FEEDER = click.option(
    "--feeder", metavar="NAME", help="For files without feeder_id.  [default: the first stem]"
)
TIMEZONE = click.option(
    "--timezone", metavar="ZONE", help="For stamps without an offset.  [default: UTC]"
)


def _choice(name: str, values: tuple[str, ...], help: str, **more: Any) -> Callable:
    return click.option(name, type=click.Choice(values), help=help, **more)


def _limits(command: Callable) -> Callable:
    """The options that override `[headroom]`."""
    for option in (
        click.option(
            "--source-ohm", type=(float, float), metavar="R X", help="The impedance above the head."
        ),
        click.option("--v-min", type=float, metavar="VOLTS", help="The lowest voltage allowed."),
        click.option("--v-max", type=float, metavar="VOLTS", help="The highest voltage allowed."),
        _choice("--standard", get_args(StandardName), "Whose voltage limits hold."),
    ):
        command = option(command)
    return command


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Turn what a user can cause or cure into a message and an exit status."""
        os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"
        gc.set_threshold(GC_THRESHOLD)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show is no error
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Run the command again to finish.", err=True)
            ctx.exit(INTERRUPTED)
        except BrokenPipeError:
            raise  # click ends quietly
        except Exception as cause:
            if not isinstance(error := disk_full(cause) or cause, GridpipeError | OSError):
                raise
            click.echo(f"Error: {error}", err=True)
            ctx.exit(UNUSABLE if isinstance(error, InputError) else FEEDER_FAILED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridpipe")
def main() -> None:
    """Learn feeders' topology and impedances from smart-meter readings.

    State and settings (gridpipe.toml) live in GRIDPIPE_HOME, by default ./.gridpipe.

    Exit status: 0 done, 1 a feeder, a stored file or the disk failed, 2 the input is unusable.
    """


@main.command()
@click.option("--out", type=PATH, default=OUT / "demo", show_default=True, help="Output folder.")
def demo(out: Path) -> None:
    """Simulate the bundled feeders, learn them, and compare with the truth."""
    from gridpipe.commands.synthetic import run_demo

    sys.exit(0 if run_demo(out) else FEEDER_FAILED)


@main.command()
@click.argument("readings", nargs=-1, required=True)
@METERS
@click.option("--conductors", type=PATH, help="The conductor library.")
@click.option("--records", type=PATH, help=f"Your own model, to start from. {RECORDS_FORMS}")
@click.option("--out", type=PATH, default=OUT, show_default=True, help="Output folder.")
@_choice("--method", get_args(Method), "How to find the tree.  [default: likelihood]")
@_choice("--loss", get_args(Loss), "Least squares or least absolute deviations.  [default: ls]")
@_choice("--solver", get_args(Solver), "For the branch regressions.  [default: direct]")
@FEEDER
@TIMEZONE
def run(
    readings: tuple[str, ...],
    meters: Path | None,
    conductors: Path | None,
    records: Path | None,
    out: Path,
    feeder: str | None,
    timezone: str | None,
    **choices: str | None,
) -> None:
    """Learn every feeder in exactly these files, folders or globs.

    An option that is not given here comes from gridpipe.toml.
    """
    from gridpipe.commands.run import run_files

    options = {name: value for name, value in choices.items() if value}
    done = run_files(readings, meters, conductors, records, out, feeder, timezone, options)
    sys.exit(0 if done else FEEDER_FAILED)


@main.command()
@click.argument("readings", nargs=-1)
@METERS
@click.option("--records", type=PATH, help=RECORDS_FORMS)
@FEEDER
@TIMEZONE
@click.option("--out", type=PATH, help="Write the clean table of readings to this CSV file.")
@click.option("--out-meters", type=PATH, help="Write the clean register to this CSV file.")
@click.option("--out-records", type=PATH, help="Write the records as one tree to this CSV file.")
def inspect(
    readings: tuple[str, ...],
    meters: Path | None,
    records: Path | None,
    feeder: str | None,
    timezone: str | None,
    **outputs: Path | None,
) -> None:
    """Say how these readings, meters and records are read. Nothing is learned or stored."""
    from gridpipe.commands.inspect import inspect_files

    inspect_files(readings, meters, records, feeder, timezone, **outputs)


@main.command()
@click.argument("readings", nargs=-1, required=True)
@METERS
@click.option("--out", type=PATH, default=OUT, show_default=True, help="Output folder.")
@FEEDER
@TIMEZONE
def assign(
    readings: tuple[str, ...],
    meters: Path | None,
    out: Path,
    feeder: str | None,
    timezone: str | None,
) -> None:
    """Find each meter's transformer and phase from voltages alone.

    It checks the records in --meters, and writes a meters.csv that `run` can take in their place.
    """
    from gridpipe.commands.assign import assign_files

    sys.exit(0 if assign_files(readings, meters, out, feeder, timezone) else FEEDER_FAILED)


@main.command()
@click.argument("feeders", nargs=-1)
@click.option(
    "--until", type=DATE, metavar="DATE", required=True, help="The window's last day, in UTC."
)
def backfill(feeders: tuple[str, ...], until: datetime) -> None:
    """Learn the window that ends with a day, for these feeders or for all.

    The readings come from the source, or from the store. The model joins the feeder's history, and
    does not replace a newer current model.
    """
    from gridpipe.commands.backfill import backfill_feeders

    sys.exit(0 if backfill_feeders(feeders, until.date()) else FEEDER_FAILED)


@main.command()
@click.argument("network")
@click.option("--loads", metavar="FILE", help="Your own load series, in place of generated ones.")
@_choice(
    "--errors",
    ("exact", "typical", "coarse"),
    "The meters' errors.",
    default="typical",
    show_default=True,
)
@_choice(
    "--wiring",
    ("balanced", "three-phase", "single-phase", "mixed", "one-phase", "single-phase-transformer"),
    "How the customers are connected.",
    default="balanced",
    show_default=True,
)
@click.option("--samples", type=click.IntRange(2), default=2880, show_default=True)
@click.option(
    "--minutes", type=click.IntRange(1, 1440), default=15, show_default=True, help="The interval."
)
@click.option("--every-bus", is_flag=True, help="A customer on every bus, for --method laplacian.")
@click.option("--no-head", is_flag=True, help="Leave out the head meter.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--name", default="", help="The feeder's ID.  [default: the network's name]")
@click.option("--out", type=PATH, help=f"Output folder.  [default: {OUT}/NAME]")
def simulate(errors: str, no_head: bool, out: Path | None, **scenario: Any) -> None:
    """Make a synthetic feeder's readings.

    NETWORK is a pandapower JSON file, or a bundled name such as ieee37 or european_lv.
    """
    from gridpipe.commands.synthetic import run_simulation

    run_simulation(scenario | {"meters": errors, "head": not no_head}, out, OUT)


@main.command()
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
def ui(port: int) -> None:
    """Serve the Dagster UI on loopback, with the inbox sensor and the schedule."""
    from gridpipe.commands.ui import serve

    serve(port)


@main.command()
@click.argument("feeder")
@_choice(
    "--format",
    ("pandapower", "pgm", "opendss", "records"),
    "The tool to export for, or your own records, corrected.",
    required=True,
)
@click.option("--out", type=PATH, required=True, help="The file to write.")
@click.option(
    "--as-of", type=DATE, metavar="DATE", help="The last good model whose window ended by this day."
)
@click.option(
    "--records", type=PATH, help="For --format records: where they are, if they have moved."
)
def export(
    feeder: str, format: Any, out: Path, as_of: datetime | None, records: Path | None
) -> None:
    """Write a feeder's current model for a power-flow tool, or correct your own."""
    from gridpipe.commands.models import export_feeder, export_records

    day = as_of.date() if as_of else None
    if format == "records":
        export_records(feeder, out, day, records)
    elif records:
        raise click.UsageError("--records goes with --format records.")
    else:
        export_feeder(feeder, format, out, day)


@main.command()
@click.argument("feeder")
@click.option("--records", type=PATH, help=RECORDS_FORMS)
def diff(feeder: str, records: Path | None) -> None:
    """List what changed since the previous model, or where the records disagree."""
    from gridpipe.commands.models import diff_feeder

    diff_feeder(feeder, records)


@main.command()
@click.argument("feeder")
@click.option("--loads", type=PATH, required=True, help="A file of readings, with their powers.")
@TIMEZONE
@CSV_OUT
def predict(feeder: str, loads: Path, timezone: str | None, out: Path) -> None:
    """Predict the meters' voltages under new loads, with standard errors.

    The head's voltage comes from the file, where that gives it.
    """
    from gridpipe.commands.answers import predict_feeder

    predict_feeder(feeder, loads, out, timezone)


@main.command()
@click.argument("feeder")
@_limits
@CSV_OUT
def headroom(feeder: str, out: Path, **options: Any) -> None:
    """List how much more each meter alone could export and import.

    Every meter stays within the voltage limits, the ratings and its fuse. By default the limits are
    those of [headroom] in gridpipe.toml, or else of the tightest standard that fits the voltage.
    """
    from gridpipe.commands.answers import feeder_headroom

    feeder_headroom(feeder, out, options)


@main.command()
@click.argument("feeder")
@CONNECTIONS
@_limits
@CSV_OUT
def study(feeder: str, connections: Path, out: Path, **options: Any) -> None:
    """Accept or refuse a queue of applications, each on top of those before it.

    It also says how much solar the whole feeder can host. The limits are as for `headroom`.
    """
    from gridpipe.commands.answers import study_queue

    study_queue(feeder, connections, out, options)


@main.command()
@click.argument("feeder")
@CONNECTIONS
@click.option("--loads", type=PATH, help="The loads to add to.  [default: the window's]")
@TIMEZONE
@_limits
@CSV_OUT
def envelopes(
    feeder: str, connections: Path, loads: Path | None, out: Path, **options: Any
) -> None:
    """Share out the room for export and import in each interval.

    Each meter's limits are safe whichever of the others use theirs.
    """
    from gridpipe.commands.answers import feeder_envelopes

    feeder_envelopes(feeder, connections, loads, out, options)


@main.command()
@click.argument("feeder")
@click.option("--moves", type=click.IntRange(1), default=5, show_default=True, help="At most.")
@CSV_OUT
def balance(feeder: str, moves: int, out: Path) -> None:
    """Propose the phase moves that most even out the customers' voltages."""
    from gridpipe.commands.answers import balance_feeder

    balance_feeder(feeder, moves, out)


@main.command()
@click.argument("feeders", nargs=-1, required=True)
@click.option("--undo", is_flag=True, help="Return them to service.")
def retire(feeders: tuple[str, ...], undo: bool) -> None:
    """Stop learning these feeders. Their readings and models are kept."""
    from gridpipe.commands.upkeep import retire_feeders

    retire_feeders(feeders, retired=not undo)


@main.command()
def prune() -> None:
    """Delete what is older than [retention] in gridpipe.toml allows."""
    from gridpipe.commands.upkeep import prune_home

    prune_home()


@main.command()
@click.option("--discard", is_flag=True, help="Take damaged earlier models out of the history.")
def verify(discard: bool) -> None:
    """Read the whole store, and name each damaged file, its feeder and the remedy."""
    from gridpipe.commands.verify import verify_home

    sys.exit(0 if verify_home(discard=discard) else FEEDER_FAILED)


@main.command()
@click.argument("feeder")
@click.option("--meter", metavar="ID", help="Only this meter's readings.")
@click.option("--from", "first", type=DATE, metavar="DATE", help="The first day, in UTC.")
@click.option("--to", "last", type=DATE, metavar="DATE", help="The last day, in UTC.")
@click.option("--undo", is_flag=True, help="Let pulls fetch them from the source again.")
def forget(
    feeder: str, meter: str | None, first: datetime | None, last: datetime | None, undo: bool
) -> None:
    """Delete a feeder's stored readings, and mark what was learned from them as stale."""
    from gridpipe.commands.upkeep import forget_readings

    forget_readings(
        feeder, meter, first.date() if first else None, last.date() if last else None, undo=undo
    )


@main.command()
@click.argument("query")
def sql(query: str) -> None:
    """Run a read-only query over all feeders' tables.

    `branches` and `meters` hold the current models, and "SHOW TABLES" lists the rest. The result
    is a table on a terminal, and CSV in a pipe or a file.
    """
    from gridpipe.commands.sql import print_query

    print_query(query)
