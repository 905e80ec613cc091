"""The examples in the pages on operations, architecture and scale-out."""

import re
import shlex
from pathlib import Path

from gridpipe.settings import Settings
from gridpipe.store.tables import TABLES
from gridpipe_tests.homes import cli, learn, street

DOCS = Path(__file__).parents[2] / "docs"


def settings_in(home, page):
    example = re.search(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]
    (home.folder / "gridpipe.toml").write_text(example)
    return home.settings()


def test_the_settings_are_as_shown(home):
    assert settings_in(home, "operations.md").model_dump() == Settings().model_dump()
    assert settings_in(home, "scale-out.md").fleet.launcher == "celery"


def test_the_queries_run(home):
    learn(home, "north", street())
    calls = re.findall(r'\$ gridpipe (sql ".*")', (DOCS / "operations.md").read_text())
    assert [cli(*shlex.split(call)).count("north") for call in calls] == [0, 1]


def test_every_table_is_listed():
    text = (DOCS / "architecture.md").read_text()
    assert [name for name in TABLES if f"`{name}`" not in text] == []
