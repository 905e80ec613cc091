import json

import dagster as dg
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gridpipe.store.home import FORMAT_VERSION, Home, partition_key
from gridpipe_tests.homes import cli, learn, snapshot, street, write_fleet


@given(st.sets(st.text(max_size=300), min_size=2, max_size=6))
@example({"a", "A", "a.", "a ", "a\n"})
@example({"..", ".", "../x", "a...b", "a|b", "[a]", "CON", "", "x" * 5000, "x" * 5001})
@example({"a/b", partition_key("a/b"), "é", "e\u0301"})
def test_any_ids_get_distinct_partitions_and_folders(tmp_path_factory, feeder_ids):
    home = Home(tmp_path_factory.getbasetemp())
    keys = dg.StaticPartitionsDefinition([partition_key(name) for name in feeder_ids])
    assert len(set(keys.get_partition_keys())) == len(feeder_ids)
    folders = [home.feeder(name).folder for name in feeder_ids]
    assert len({folder.name.casefold() for folder in folders}) == len(feeder_ids)
    for folder in folders:
        assert folder.resolve().parent == home.folder / "feeders"
        assert folder.name.isascii() and len(folder.name) < 60


def test_a_plain_id_is_its_own_partition_key():
    assert [partition_key(name) for name in ("007", "North_7.b")] == ["007", "North_7.b"]


@pytest.mark.parametrize(
    "call",
    [
        ("run", "fleet-readings.csv"),
        ("demo",),
        ("simulate", "ieee13"),
        ("ui",),
        ("sql", "from branches"),
        ("diff", "north"),
        ("export", "north", "--format", "pgm", "--out", "north.json"),
    ],
)
def test_a_newer_store_is_refused_untouched(home, call):
    write_fleet({"north": street()})
    (home.folder / "store.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    before = snapshot(home.folder)
    assert "Upgrade gridpipe" in cli(*call, status=2)
    assert snapshot(home.folder) == before


def test_a_home_can_be_moved(home, monkeypatch):
    learn(home, "north", street())
    monkeypatch.setenv("GRIDPIPE_HOME", str(home.folder.rename("elsewhere")))
    assert cli("sql", "select count(*) as n from raw_meter_readings").split() == ["n", "2112"]
