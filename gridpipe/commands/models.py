"""`gridpipe export` and `gridpipe diff`, which work on a feeder's current model."""

from datetime import date
from pathlib import Path

from gridpipe.commands.outputs import check_output_file
from gridpipe.commands.terminal import say
from gridpipe.errors import InputError
from gridpipe.exchange.export import Format, export_model
from gridpipe.store.feeder import FeederStore
from gridpipe.store.home import Home
from gridpipe.store.models import good_model, outdated_by_failure
from gridpipe.store.state import KeptModel
from gridpipe.text import count


def export_feeder(feeder_id: str, format: Format, out: Path, as_of: date | None) -> None:
    check_output_file(out, home=Home())
    store, kept = find_model(feeder_id, as_of)
    limits = export_model(store.model(kept), format, out)
    say(f"Wrote {kept} to {out}")
    for limit in limits:
        say(limit)


def export_records(feeder_id: str, out: Path, as_of: date | None, records: Path | None) -> None:
    """records: by default, those that the feeder was given."""
    from gridpipe.pipeline.delivery.record_files import RecordFiles
    from gridpipe.records.giving_back import give_back

    home, (store, kept) = Home(), find_model(feeder_id, as_of)
    model, state = store.model(kept), store.state()
    if not model.feeder.from_records:
        raise InputError(
            f"{kept} of {feeder_id!r} was not learned from records, or could not use them. Give "
            "them to `gridpipe run` with --records, or choose another --format."
        )
    delivered = None if state.given else RecordFiles(home).path(state.feeder_id)
    source = records or delivered or Path(state.active.records_file or "")
    if not (source.name and source.exists()):
        raise InputError(
            f"The records of {feeder_id!r} are not at {source}. Name them with --records."
        )
    check_output_file(out, home=home)
    details = model.details
    lines = give_back(
        source, home.settings().input, model.feeder_id, details.corrections, details.edits, out
    )
    for line in (f"Wrote {source} to {out}, as {kept} corrects it.", *lines):
        say(line)


def diff_feeder(feeder_id: str, records: Path | None) -> None:
    from gridpipe.compare.changes import compare_models

    store, kept = find_model(feeder_id)
    model = store.model(kept)
    if records is not None:
        from gridpipe.compare.records import compare_records

        check = compare_records(model, records, options=Home().settings().input)
        differences = list(check.differences)
        found = count(len(differences), "difference") if differences else "No differences"
        say(f"{found} between {records} and {kept}.")
        say(check.scope)
    elif before := store.state().model_before(kept):
        differences = compare_models(store.model(before), model)
        found = count(len(differences), "change") if differences else "No changes"
        say(f"{found} from {before} to {kept}.")
    else:
        differences = []
        say(f"There is no earlier good model to compare {kept} with.")
    for difference in differences:
        say(f"- {difference.message}")


def find_model(feeder_id: str, as_of: date | None = None) -> tuple[FeederStore, KeptModel]:
    store = Home().find(feeder_id)
    state = store.state()
    kept = good_model(state, as_of)
    if caution := outdated_by_failure(state, kept):
        say(caution, err=True)
    return store, kept
