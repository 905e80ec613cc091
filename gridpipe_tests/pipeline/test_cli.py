import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from gridpipe import stages
from gridpipe.cli import main
from gridpipe.exchange.export import FORMATS
from gridpipe.pipeline.instance import open_instance
from gridpipe.pipeline.workers import Runner
from gridpipe.simulation import MeterClass, Wiring
from gridpipe.simulation.rewiring import move_lateral, read_again
from gridpipe_tests.homes import assert_true, cli, configure, snapshot, sql, street, write_fleet


def written(name):
    table = pd.read_csv(f"gridpipe-out/{name}.csv", dtype={"feeder_id": str, "meter_id": str})
    return table.assign(feeder_id=table["feeder_id"].str.removeprefix("'"))  # a formula's guard


def test_help_imports_nothing_heavy():
    code = "import sys, gridpipe.cli; print({'dagster', 'duckdb', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_choices_are_those_of_the_modules_behind_them():
    def choices(command, name):
        return next(p for p in main.commands[command].params if p.name == name).type.choices

    assert choices("export", "format") == (*FORMATS, "records")
    assert choices("simulate", "errors") == get_args(MeterClass)
    assert choices("simulate", "wiring") == get_args(Wiring)


@pytest.mark.integration
def test_a_run_learns_from_exactly_its_files_and_keeps_its_options(home):
    first = street()
    output = cli("run", *write_fleet({"north": first}))
    assert "fleet-readings.csv" in output and "Voltage error" in output
    assert_true(written("branches"), first)
    assert "no earlier good model" in cli("diff", "north")

    moved = read_again(first, move_lateral(first.feeder, "684", "633"), first_day=10)
    call = ["run", *write_fleet({"north": moved}), "--loss", "lad"]
    cli(*call)
    assert_true(written("branches"), moved)
    assert len(sql("from raw_meter_readings")) == len(moved.readings)
    assert "m684" in cli("diff", "north")

    outputs = snapshot(Path("gridpipe-out"))
    Path("gridpipe-out/branches.csv").unlink()
    assert "1 feeder unchanged" in cli(*call)
    assert snapshot(Path("gridpipe-out")) == outputs
    instance = open_instance(home)
    assert len(instance.get_runs()) == 2 and not instance.telemetry_enabled

    Path("fleet-readings.csv").unlink()
    assert Runner(home).run("north") == ""  # as a backfill from the UI does
    assert list(sql("select settings->>'loss' as loss from models")["loss"]) == ["ls", "lad"]


@pytest.mark.integration
def test_one_bad_feeder_fails_alone_and_any_text_is_an_id(home):
    names = ["../up", "=N'orth\"; --\n<b>…" + "x" * 300, "North", "north"]
    feeders = {name: street(seed) for seed, name in enumerate(names)}
    feeders["few"] = replace(street(), readings=street().readings.head(33))
    output = cli("run", *write_fleet(feeders), status=1)
    assert "few: FAILED" in output and "4 of 5 feeders learned" in output
    branches = written("branches")
    assert set(branches["feeder_id"]) == set(names)
    for name in names:
        assert_true(branches[branches["feeder_id"] == name], feeders[name])
    assert len(written("meters")) == 5 * 11
    assert len(sql("select distinct feeder_id from meters")) == 4
    cli("export", names[1], "--format", "pgm", "--out", "model.json")
    assert "no model that passed" in cli("export", "few", "--format", "pgm", "--out", "x", status=1)


@pytest.mark.integration
def test_a_crash_in_the_numerics_is_that_feeders_failure_and_is_tried_again(home, monkeypatch):
    call = ["run", *write_fleet({"north": street()})]
    with monkeypatch.context() as patch:
        patch.setattr(stages, "find_topology", lambda *_: np.linalg.inv(np.zeros((2, 2))))
        output = cli(*call, status=1)
    assert "clustered_topology failed with" in output and "Traceback" not in output
    assert "Singular matrix" in Path("gridpipe-out/report.html").read_text()
    assert "Singular matrix" in sql("from feeders where verdict = 'failed'")["error"][0]
    cli(*call)
    assert list(sql("from feeders")["verdict"]) == ["good"]


def test_a_feeder_past_the_size_limit_is_refused(home):
    times = pd.date_range("2026-01-01", periods=4, freq="h")
    rows = pd.MultiIndex.from_product([times, range(6001)], names=["timestamp", "meter_id"])
    pd.DataFrame({"voltage_v": 230, "p_kw": 1, "q_kvar": 0}, rows).to_csv("city.csv")
    assert "the limit is" in cli("run", "city.csv", status=1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("run missing.csv", "missing.csv"),
        ("run fleet-readings.csv --meters absent.csv --conductors gone.csv", "gone.csv"),
        ("run fleet-readings.csv fleet-meters.csv nonsense.csv", "nonsense.csv"),
        ("run fleet-readings.csv --timezone Mars/Base", "Mars/Base"),
        ("run fleet-readings.csv --out nonsense.csv/out", "--out"),
        ("run fleet-readings.csv --method guess", "laplacian"),
        ("simulate atlantis", "ieee13"),
        ("simulate ieee13 --loads missing.csv", "missing.csv"),
        ("simulate ieee13 --loads heavy.csv", "no solution"),
        ("simulate ieee13 --samples 2000000000", "samples"),
        ("diff north", "no feeder 'north'"),
        ("export north --format pgm --out north.json", "no feeder 'north'"),
    ],
)
def test_an_unusable_call_names_its_cause_and_stores_nothing(home, call, cause):
    write_fleet({"north": street()})
    Path("nonsense.csv").write_text("a,b\n1,2\n")
    street().readings.eval("p_kw = p_kw * 100").to_csv("heavy.csv", index=False)
    before = snapshot(Path())
    assert cause in cli(*call.split(), status=2)
    assert snapshot(Path()) == before


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("[fleet]\nwindow = 3", "window_days"),
        ("[feet]", "[fleet]"),
        ("[fleet]\nlayers = 0", "fleet.layers cannot be 0"),
        ("[fleet]\nschedule = '0 25 * * *'", "cron"),
        ("[fleet]\nlauncher = 'celery'", "GRIDPIPE_REDIS_URL"),
        ("[learn\n", "TOML"),
    ],
)
def test_faulty_settings_are_explained(home, settings, cause):
    (home.folder / "gridpipe.toml").write_text(settings)
    assert cause in cli("run", *write_fleet({"north": street()}), status=2)
    assert [path.name for path in home.folder.iterdir()] == ["gridpipe.toml"]


def test_the_ui_refuses_a_port_in_use(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in cli("ui", "--port", taken.getsockname()[1], status=2)


@pytest.mark.integration
def test_simulated_files_are_learned_by_the_printed_command(home):
    output = cli("simulate", "ieee13", "--errors", "exact", "--every-bus", "--samples", 200)
    assert len(sql("from power_flow_samples")) == 11 * 200
    cli(*output.partition("Learn it with: gridpipe")[2].split())
    true_r = pd.read_csv("gridpipe-out/ieee13/true_branches.csv")["r_ohm"]
    assert sorted(written("branches")["r_ohm"]) == pytest.approx(sorted(true_r), rel=1e-5)


def test_a_rerun_takes_up_changed_limits(home):
    files, room = write_fleet({"north": street()}), "SELECT sum(export_kw) AS kw FROM headroom"
    cli("run", *files)
    before = sql(room)["kw"][0]
    configure(home, f"[headroom]\nv_max = {street().readings['voltage_v'].max() + 5}\n")
    cli("run", *files)
    assert 0 < sql(room)["kw"][0] < before
