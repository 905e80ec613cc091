"""The work list, what a survey does to it, and a table of records given back."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridpipe.readings import ReadOptions
from gridpipe.records.edits import Edit
from gridpipe.records.formats import open_records, write_corrected
from gridpipe.simulation import simulate
from gridpipe_tests.homes import cli
from gridpipe_tests.likelihood.learning import flagged, learn
from gridpipe_tests.records.test_learning import advice, street
from gridpipe_tests.simulation.records import make_records


@cache
def suburb():
    choices = {"wrong_phases": 0.1, "wrong_transformers": 0.1, "banks": 0}
    return simulate("north-american", customers=20, samples=500, seed=2, **choices)


def wrong(column, recorded):
    rows = suburb().feeder.terminals.query("not is_head").set_index("meter_id")
    return rows[column][rows[column] != rows[recorded]].to_dict()


def listed(model, kind):
    rows = model.corrections.query("kind == @kind and confidence >= 0.9")
    return dict(zip(rows["name"], rows["learned"], strict=True))


def swapped():
    """Records in which the nearest meter and the farthest are in each other's place."""
    records = make_records(street().feeder)
    ends = records.dropna(subset="meter_id").index
    depth = street().feeder.tree.layers[ends]
    pair = ends[[depth.argmin(), depth.argmax()]]
    records.loc[pair, "meter_id"] = records["meter_id"][pair[::-1]].to_numpy()
    return records, pair


def test_wrong_phases_and_transformers_are_on_the_list_with_their_places():
    meters = suburb().meters.assign(lon=lambda m: -93 - m.index / 1e3, lat=42.0)
    model = learn(suburb(), meters=meters)
    assert listed(model, "wrong_phase") == wrong("phase", "recorded_phase") != {}
    assert listed(model, "wrong_transformer") == wrong("transformer_id", "recorded_transformer")
    both = model.corrections.merge(meters, left_on="name", right_on="meter_id")
    assert (both["x"] == both["lon"]).all() and (both["y"] == 42).all()


def test_a_survey_is_held_and_not_listed_again_and_a_clear_contradiction_is_told():
    (phase, _), (transformer, _) = (
        wrong("phase", "recorded_phase"),
        wrong("transformer_id", "recorded_transformer"),
    )
    meters = suburb().meters.set_index("meter_id", drop=False)
    meters["verified"] = np.where(meters.index.isin([phase, transformer]), "yes", "")
    model = learn(suburb(), meters=meters)
    found = model.meters.set_index("meter_id")
    assert found["phase"][phase] == meters["phase"][phase]
    assert found["transformer_id"][transformer] == meters["transformer_id"][transformer]
    assert {phase, transformer}.isdisjoint(model.corrections["name"])
    assert flagged(model, "contradicts_survey") == {phase, transformer}
    assert "contradict what a survey" in advice(model)


def test_a_surveyed_phase_names_its_neighbours():
    choices = {"wiring": "single-phase", "recorded_phases": False, "head": False}
    simulation = simulate("random-lv", customers=14, samples=500, seed=1, **choices)
    true = simulation.feeder.terminals.query("not is_head").set_index("meter_id")["phase"]
    surveyed = simulation.meters["meter_id"].map(true.drop_duplicates()[:2])
    model = learn(
        simulation, meters=simulation.meters.assign(phase=surveyed, verified=surveyed.notna())
    )
    assert model.meters.set_index("meter_id")["phase"].to_dict() == true.to_dict()


def test_a_surveyed_place_is_held():
    records, (near, far) = swapped()
    model = learn(street(), records=records.assign(verified=records.index == far))
    held, other = records["meter_id"][[far, near]]
    assert model.meters.set_index("meter_id")["bus"][held] == records["to_bus"][far]
    assert set(listed(model, "wrong_place")) == {other}
    assert flagged(model, "contradicts_survey") == {held}
    assert len(model.headroom().dropna(subset="export_kw")) == 16


def test_a_table_comes_back_as_it_was_saved(tmp_path):
    text = "Mill Lane\r\n\r\nVon;Nach;R;meter;Phase;Note\r\na;b;1.000,5 mΩ;;;=1\r\n"
    text += "b;c;20 mΩ;007;L1;x\r\nb;d;30 mΩ;8;L2;\r\n"
    (path := tmp_path / "a.csv").write_text(text, newline="")
    edits = [
        Edit("resistance", "", "a", "b", r_factor=2, number=1),
        Edit("wrong_phase", "007", learned="B", number=2),
        Edit("wrong_place", "8", to_bus="d", learned="b", number=3),
        Edit("wrong_feed", "", "b", "d", "c", number=4),
    ]
    assert write_corrected(path, ReadOptions(), "f", edits, tmp_path / "b.csv") == {1, 2, 3, 4}
    assert (tmp_path / "b.csv").read_text().splitlines()[-4:] == [
        "Von;Nach;R;meter;Phase;Note;correction",
        'a;b;2001 mΩ;8;;=1;"3;1"',
        "b;c;20 mΩ;007;L2;x;2",
        'c;d;30 mΩ;;L2;;"3;4"',
    ]


def test_a_workbook_stays_one(tmp_path):
    from openpyxl import load_workbook

    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["survey of May"]}).to_excel(book, sheet_name="About")
        rows = {"from_bus": ["a", "b"], "to_bus": ["b", "c"], "r_ohm": [0.1, 0.2]}
        pd.DataFrame(rows).to_excel(book, sheet_name="Lines", startrow=2, index=False)
    edit, out = Edit("resistance", "", "b", "c", r_factor=2, number=1), tmp_path / "b.xlsx"
    write_corrected(path, ReadOptions(), "f", [edit], out)
    assert open_records(out, ReadOptions()).branches["r_ohm"].tolist() == [0.1, 0.4]
    assert load_workbook(out).sheetnames == ["About", "Lines"]


@pytest.mark.integration
def test_the_command_corrects_the_records_and_never_writes_over_them(home):
    (home.folder / "gridpipe.toml").write_text("[fleet]\nlayers = 3\n")
    for name, table in {"f": street().readings, "m": street().meters, "r": swapped()[0]}.items():
        table.to_csv(f"{name}.csv", index=False)
    cli("run", "f.csv", "--meters", "m.csv", "--records", "r.csv", "--out", "out")
    assert len(json.loads(Path("out/corrections.geojson").read_text())["features"]) == 2
    export = "export", "f", "--format", "records", "--out"
    assert "2 of the 2 sure corrections" in cli(*export, "back.csv")
    true = make_records(street().feeder)["meter_id"]
    assert pd.read_csv("back.csv")["meter_id"].fillna("").tolist() == true.fillna("").tolist()
    cli(*export, "r.csv", status=2)
    assert "has changed since" in cli(*export, "again.csv", "--records", "back.csv", status=2)
    Path("r.csv").rename("moved.csv")
    assert "Name them with --records" in cli(*export, "again.csv", status=2)
