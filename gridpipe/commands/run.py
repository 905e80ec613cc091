"""`gridpipe run`: store the files, learn their feeders, and write the outputs."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path

from gridpipe.cleaning.fleet import shortlists
from gridpipe.commands.learn import learn_feeders, results, summary, taking_turns
from gridpipe.commands.outputs import check_output_folder
from gridpipe.commands.terminal import progress, say
from gridpipe.errors import InputError
from gridpipe.model.result import FeederResult
from gridpipe.network.conductors import Library
from gridpipe.pipeline.chain.code_version import code_version
from gridpipe.pipeline.chain.signatures import keep_shortlists
from gridpipe.pipeline.delivery.intake import Contents, Intake
from gridpipe.pipeline.delivery.receipt import Receipt, recall
from gridpipe.readings import ReadOptions, find_files, read_conductors, read_meters, read_readings
from gridpipe.records.formats import open_records
from gridpipe.report.files import FILES, WORK_LISTS, write_outputs
from gridpipe.settings import with_timezone
from gridpipe.store.feeder import FeederStore
from gridpipe.store.files import digest, digest_file
from gridpipe.store.home import Home
from gridpipe.store.state import Inputs, KeptModel
from gridpipe.text import count


def run_files(
    sources: Sequence[str],
    meters: Path | None,
    conductors: Path | None,
    records: Path | None,
    out: Path,
    feeder: str | None,
    timezone: str | None,
    options: dict[str, str],
) -> bool:
    """Return whether every feeder got a good model."""
    home = Home()
    read_options = with_timezone(home.settings().input, timezone)
    check_output_folder(out, [*FILES, *WORK_LISTS], [*sources, meters, conductors, records])
    with ExitStack() as turn:
        receipt, refused = _take_in(
            home, turn, sources, meters, conductors, records, feeder, read_options
        )
        for line in receipt.summary:
            say(line)
        stored = [feeder_id for feeder_id in receipt.feeder_ids if feeder_id not in refused]
        for feeder_id in stored:
            _choose_options(home.feeder(feeder_id), options)
        replaced = {feeder_id: home.feeder(feeder_id).state().current_model for feeder_id in stored}
        errors = learn_feeders(home, stored)

        summaries: list[tuple[bool, list[str]]] = []
        with progress("Writing", len(receipt.feeder_ids)) as update:

            def summarised() -> Iterator[FeederResult]:
                unstored = [FeederResult(name, error=why) for name, why in refused.items()]
                for result in chain(results(home, stored, errors), unstored):
                    summaries.append((result.failed, summary(result)))
                    yield result
                    update(advance=1)

            report = write_outputs(out, summarised())
    for failed, lines in sorted(summaries, key=lambda entry: entry[0]):
        for line in ("", *lines):
            say(line, err=failed)
    for feeder_id, earlier in replaced.items():
        _warn_of_an_older_window(home, feeder_id, earlier)
    failures = sum(failed for failed, _ in summaries)
    say("")
    say(f"{len(summaries) - failures} of {count(len(summaries), 'feeder')} learned, in {out}.")
    say(f"Report: {report}")
    return not failures


def _warn_of_an_older_window(home: Home, feeder_id: str, earlier: KeptModel | None) -> None:
    current = home.feeder(feeder_id).state().current_model
    if earlier and current and current.window_end < earlier.window_end:
        say(
            f"Warning: {feeder_id}: {current} is now current, and its window is older than that of "
            f"{earlier}. `gridpipe backfill --until` learns the past and leaves the current model.",
            err=True,
        )


def _take_in(
    home: Home,
    turn: ExitStack,
    sources: Sequence[str],
    meters: Path | None,
    conductors: Path | None,
    records: Path | None,
    feeder: str | None,
    read_options: ReadOptions,
) -> tuple[Receipt, dict[str, str]]:
    """Store the files' feeders, if all the files are usable, and enter `taking_turns`.

    Also return why some feeders were not stored.
    """
    faults: list[str] = []
    register, on_record = None, None
    library: Library = ()
    with _collecting(faults):
        if meters:
            register = read_meters(meters, options=read_options, readings=list(sources))
    with _collecting(faults):
        library = () if conductors is None else read_conductors(conductors, options=read_options)
    with _collecting(faults):
        on_record = None if records is None else (records, open_records(records, read_options))
    with ExitStack() as scratch:
        with _collecting(faults), progress("Reading"):
            hashes = _hashes(find_files(list(sources)))
            others = _hashes(filter(None, [meters, conductors, records]))
            key = digest(sources, hashes, others, feeder, read_options.model_dump(), code_version())
            # Records may draw on further files, so a run with them always reads its inputs.
            if not faults and not records and recall(home, key):
                turn.enter_context(taking_turns(home))
                if receipt := recall(home, key):
                    return receipt, {}
            delivery = scratch.enter_context(
                read_readings(list(sources), options=read_options, feeder=feeder, meters=register)
            )
        if faults:
            raise InputError(*faults)
        turn.enter_context(taking_turns(home))
        given = Inputs(
            group=key,
            simulated_file=hashes[0][1] if len(hashes) == 1 else None,
            records_file=str(records.resolve()) if records else None,
        )
        contents = Contents(delivery, register, library, on_record, given=given)
        with progress("Storing", len(delivery.feeder_ids)) as update:
            refused = Intake(home, "run").store(contents, lambda: update(1))
            if not (stored := [f for f in delivery.feeder_ids if f not in refused]):
                raise InputError(*refused.values())
            keep_shortlists(home, shortlists(stored, delivery.readings))
        receipt = Receipt(
            key=key,
            feeder_ids=delivery.feeder_ids,
            summary=(*delivery.summary, *(on_record[1].notes if on_record else ())),
            hashes=Receipt.load(home).hashes | {content for _, content in hashes + others},
        )
    receipt.save(home)
    return receipt, refused


def _hashes(paths: Iterable[Path]) -> list[tuple[Path, str]]:
    """A file that cannot be read gets a random hash. The reader then says what is wrong."""
    hashes = []
    for path in paths:
        content = uuid.uuid4().hex
        with suppress(OSError):
            content = digest_file(path) if path.is_file() else content
        hashes.append((path, content))
    return hashes


def _choose_options(store: FeederStore, options: dict[str, str]) -> None:
    """Keep the command line's options for later backfills. A retired feeder returns to service."""
    with store.lock():
        state = store.state()
        if state.given and (state.given.options != options or state.retired):
            given = state.given.model_copy(update={"options": options})
            store.commit(state, given=given, retired=False)


@contextmanager
def _collecting(faults: list[str]) -> Iterator[None]:
    """Add an `InputError`'s faults to the list, so that all inputs' are reported together."""
    try:
        yield
    except InputError as error:
        faults += error.faults
