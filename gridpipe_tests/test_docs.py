"""The examples in the README and the manual."""

import json
import re
import runpy
import shlex
from pathlib import Path

import dagster as dg
import pandas as pd
import pytest

import gridpipe
from gridpipe.pipeline.delivery.source import find_source
from gridpipe.readings import ReadOptions, read_readings
from gridpipe.settings import Settings
from gridpipe.store.tables import TABLES
from gridpipe_tests.homes import cli, learn, spoiled, street, write_fleet

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "data" / "README.md", *sorted(DOCS.glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "".join(examples(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("gridpipe ")]


@pytest.fixture
def checkout(home):
    """A working folder with the bundled data, and a home that learns by the default method."""
    Path("data").symlink_to(ROOT / "data")
    (home.folder / "gridpipe.toml").write_text("[fleet]\nlayers = 3\n")


def settings_in(home, page, number=0):
    (home.folder / "gridpipe.toml").write_text(examples(DOCS / page, "toml")[number])
    return home.settings()


def test_the_settings_are_as_shown(home):
    assert settings_in(home, "operations.md").model_dump() == Settings().model_dump()
    assert settings_in(home, "scale-out.md").fleet.launcher == "celery"
    assert settings_in(home, "questions.md").headroom.source_of("north") == (0.01, 0.03)
    assert settings_in(home, "questions.md", 1).envelopes.loads == "tomorrow.csv"
    assert settings_in(home, "inputs.md").input.date_order == "dmy"


def test_the_retention_and_the_source_are_as_shown(home):
    assert settings_in(home, "operations.md", 1).retention.model_days == 730
    settings_in(home, "source.md")
    assert str(find_source(home)).endswith("warehouse.duckdb")


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::dagster.BetaWarning")
def test_the_deployment_example_runs(home, monkeypatch, capsys):
    """With a feeder that is learned, and one that fails."""
    feeders = {"north": street(), "south": spoiled(street())}
    write_fleet(feeders, "ami")
    monkeypatch.setenv("GRID_HOME", str(home.folder))
    monkeypatch.setenv("GRIDPIPE_HOME", "not this one")
    monkeypatch.setenv("WAREHOUSE_URL", f"duckdb:///{Path('warehouse.duckdb').absolute()}")
    names = {}
    exec(examples(DOCS / "deployment.md", "python")[0], names)
    defs = names["defs"]
    dg.Definitions.validate_loadable(defs)
    with dg.instance_for_test({"telemetry": {"enabled": False}}) as instance:

        def run(job, **more):
            job = defs.resolve_job_def(job)
            return job.execute_in_process(instance=instance, raise_on_error=False, **more)

        assert run("load_ami", partition_key="2026-01-01").success
        runs = {name: run("learn_and_use", partition_key=name) for name in feeders}
        assert runs["north"].output_for_node("longest_path_ohm") == pytest.approx(
            gridpipe.load("north", home.folder).meters["path_r_ohm"].max()
        )
        assert not runs["south"].asset_materializations_for_node("longest_path_ohm")
        context = dg.build_run_status_sensor_context(
            "alert", runs["south"].get_run_failure_event(), instance, runs["south"].dagster_run
        )
        names["alert"](context.for_run_failure())
    assert "south failed: " in capsys.readouterr().out
    assert not Path("not this one").exists()


@pytest.mark.filterwarnings("ignore::dagster.BetaWarning")
def test_the_default_definitions_merge_with_partitions_and_an_executor(home):
    @dg.asset(partitions_def=dg.DailyPartitionsDefinition("2026-01-01"))
    def theirs(): ...

    ours = runpy.run_module("gridpipe.definitions")["defs"]
    merged = dg.Definitions.merge(ours, dg.Definitions([theirs], executor=dg.multiprocess_executor))
    job = merged.resolve_job_def("learn_feeder")
    assert job.executor_def.name == "in_process" and "theirs" not in job.graph.node_names()


def test_the_queries_run(home):
    learn(home, "north", street())
    text = "".join(
        (DOCS / f"{page}.md").read_text() for page in ("operations", "questions", "alerts")
    )
    calls = re.findall(r'\$ gridpipe (sql ".*")', text)
    assert [cli(*shlex.split(call)).count("north") for call in calls] == [0, 1, 0, 0, 0, 0]


def test_every_table_is_listed():
    text = (DOCS / "store.md").read_text()
    assert [name for name in TABLES if f"`{name}`" not in text] == []


def test_the_readmes_commands_run(checkout):
    *_, listed = [cli(*command) for command in commands(ROOT / "README.md")]
    assert len(listed.splitlines()) == len(Path("out/branches.csv").read_text().splitlines()) > 10
    assert "New Line" in Path("street.dss").read_text()
    assert Path("out/report.html").exists()


@pytest.mark.integration
def test_the_manuals_commands_run(checkout):
    (run,), (export,) = commands(ROOT / "data" / "README.md"), commands(DOCS / "exports.md")
    cli(*run, "--feeder", "FEEDER")
    cli(*export)
    assert "pandapowerNet" in Path("feeder.json").read_text()


@pytest.mark.integration
def test_the_tutorial_comes_to_its_decision(checkout):
    page = DOCS / "tutorial.md"
    inspect, run, headroom, study, with_records, later = commands(page)
    assert examples(page, "text")[0] in cli(*inspect)
    assert "can be trusted" in cli(*run)
    cli(*headroom)
    room = pd.read_csv("headroom.csv").set_index("meter_id").loc["m3"]
    assert [round(room[f"export_{part}"]) for part in ("low_kw", "kw", "high_kw")] == [14, 15, 16]
    cli(*study)
    decided = pd.read_csv("decisions.csv")
    assert decided["accepted"].tolist() == [False, True, False, True]
    assert decided["allowed_export_kw"].tolist() == pytest.approx([13, 10, 18, 10], abs=0.8)
    cli(*with_records)
    assert set(pd.read_csv("mill-lane/corrections.csv")["name"][:2]) == {"m3", "m13"}
    cli(*later)
    (alert,) = pd.read_csv("mill-lane/alerts.csv").itertuples()
    assert (alert.kind, alert.since[:10]) == ("neutral_fault", "2026-05-19")


@pytest.mark.integration
def test_the_example_of_records_finds_the_swapped_meters(checkout):
    names = {}
    exec(examples(DOCS / "records.md", "python")[0], names)
    assert set(names["model"].corrections.query("kind == 'wrong_place'")["name"]) == {"m3", "m13"}


@pytest.mark.integration
def test_the_gis_page_goes_from_layers_to_corrected_layers(checkout):
    inspect, run, export, again = commands(DOCS / "gis.md")
    assert "with 24 meters" in cli(*inspect)
    cli(*run)
    listed = json.loads(Path("mill-lane/corrections.geojson").read_text())["features"]
    moved = {f["properties"]["name"]: f for f in listed if f["properties"]["kind"] == "wrong_place"}
    assert set(moved) == {"m3", "m13"}
    cli(*export)
    points = json.loads(Path("corrected/service_points.geojson").read_text())["features"]
    m3 = next(point for point in points if point["properties"]["meter_id"] == "m3")
    assert m3["properties"]["correction"] == str(moved["m3"]["properties"]["number"])
    place = m3["geometry"]["coordinates"]
    assert place == pytest.approx(moved["m13"]["geometry"]["coordinates"], abs=1e-6)
    cli(*again)
    assert "wrong_place" not in set(pd.read_csv("mill-lane/corrections.csv")["kind"])


def test_the_python_examples_run(checkout, home):
    learn(home, "north", street())
    names = {}
    exec("".join(examples(DOCS / "python.md", "python")), names)
    assert len(names["in_may"].branches) == len(names["current"].branches) > 5
    assert len(names["net"].load) == 16
    text = (DOCS / "python.md").read_text()
    assert [name for name in gridpipe.__all__ if name not in text] == []


def test_the_example_readings_are_read_as_shown(tmp_path):
    (tmp_path / "a.csv").write_text(examples(DOCS / "inputs.md", "csv")[0])
    with read_readings(tmp_path / "a.csv", options=ReadOptions()) as delivery:
        assert delivery.readings("a").set_index("meter_id").at["007", "p_kw"] == 1.52


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    def exists(name, anchor):
        target = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        return target.exists() and (not anchor or anchor in anchors)

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    assert [link for link in links if not exists(*link)] == []


def test_the_example_of_assigning_corrects_the_records():
    names = {}
    exec(examples(DOCS / "assign.md", "python")[0], names)
    columns = ["meter_id", "phase", "transformer_id"]
    corrected = names["to_correct"][columns]
    assert len(corrected.merge(names["suburb"].feeder.terminals[columns])) == len(corrected) > 5
