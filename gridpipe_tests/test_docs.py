"""The examples in the README and the manual."""

import re
import shlex
from pathlib import Path

import pytest

import gridpipe
from gridpipe.readings import ReadOptions, read_readings
from gridpipe.settings import Settings
from gridpipe.store.tables import TABLES
from gridpipe_tests.homes import cli, learn, street

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(DOCS.glob("*.md"))]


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


def settings_in(home, page):
    (home.folder / "gridpipe.toml").write_text(examples(DOCS / page, "toml")[0])
    return home.settings()


def test_the_settings_are_as_shown(home):
    assert settings_in(home, "operations.md").model_dump() == Settings().model_dump()
    assert settings_in(home, "scale-out.md").fleet.launcher == "celery"
    assert settings_in(home, "inputs.md").input.date_order == "dmy"


def test_the_queries_run(home):
    learn(home, "north", street())
    calls = re.findall(r'\$ gridpipe (sql ".*")', (DOCS / "operations.md").read_text())
    assert [cli(*shlex.split(call)).count("north") for call in calls] == [0, 1]


def test_every_table_is_listed():
    text = (DOCS / "architecture.md").read_text()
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


def test_the_python_example_runs(checkout):
    names = {}
    exec(examples(DOCS / "python.md", "python")[0], names)
    assert len(names["net"].load) == 16
    text = (DOCS / "python.md").read_text()
    assert [name for name in gridpipe.__all__ if name not in text] == []


def test_the_example_readings_are_read_as_shown(tmp_path):
    (tmp_path / "a.csv").write_text(examples(DOCS / "inputs.md", "csv")[0])
    with read_readings(tmp_path / "a.csv", options=ReadOptions()) as delivery:
        assert delivery.readings("a").set_index("meter_id").at["007", "p_kw"] == 1.52


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
