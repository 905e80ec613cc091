"""Make the tutorial's files in data/tutorial, and its pictures. It needs Chromium.

python docs/make_tutorial.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

from gridpipe.simulation import simulate
from gridpipe_tests.simulation.faults import plant
from gridpipe_tests.simulation.records import make_layers, make_records

ROOT = Path(__file__).parents[1]
DATA, IMAGES = ROOT / "data" / "tutorial", ROOT / "docs" / "images"
# By picture: the part of the report, and how it is coloured.
PICTURES = {
    "verdict": (".network", None),
    "alert": (".network", None),
    "phases": (".diagram:has([data-figure=diagram])", "Phase"),
    "headroom": (".diagram:has([data-figure=diagram])", "Room for export"),
    "records": (".diagram:has([data-figure=map])", "Records"),
}


def write_export(rows: pd.DataFrame, name: str) -> None:
    local = rows["timestamp"].dt.tz_convert("Europe/London")
    export = pd.DataFrame(
        {
            "Meter No": rows["meter_id"],
            "Read Time": local.dt.strftime("%d/%m/%Y %H:%M"),
            "Phase": rows["phase"].map({"A": "L1", "B": "L2", "C": "L3"}),
            "Avg Voltage (V)": rows["voltage_v"].round(1),
            "Active Power (W)": (1e3 * rows["p_kw"]).round().astype("Int64"),
            "Reactive Power (var)": (1e3 * rows["q_kvar"]).round().astype("Int64"),
        }
    ).sort_values("Meter No", kind="stable")
    packed = {"method": "gzip", "mtime": 0}
    export.to_csv(DATA / name, sep=";", decimal=",", index=False, compression=packed)


def write_files() -> None:
    choices = {"wiring": "single-phase", "lines": "overhead", "load_model": "spiky"}
    street = simulate(
        "random-lv", customers=24, samples=14 * 96, wrong_phases=0.1, seed=11, **choices
    )
    write_export(street.readings, "export.csv.gz")
    later = simulate(street.scenario, first_day=14, samples=5 * 96)
    write_export(plant(later, "neutral_fault", 0.15, day=1).simulation.readings, "later.csv.gz")
    queue = {"connection_id": ["Q1", "Q2", "Q3", "Q4"], "meter_id": ["m3", "m3", "m16", "m13"]}
    queue |= {"export_kw": [20, 10, 20, 10], "profile": "solar"}
    pd.DataFrame(queue).to_csv(DATA / "queue.csv", index=False)
    street.meters.to_csv(DATA / "meters.csv", index=False)
    records = make_records(street.feeder, 3, spread=0.1, swaps=1)
    records.round(5).to_csv(DATA / "records.csv", index=False)
    (DATA / "gis").mkdir(exist_ok=True)
    for name, layer in make_layers(records.round(5)).items():
        path = DATA / "gis" / f"{name}.geojson"
        layer.to_crs(4326).to_file(path, COORDINATE_PRECISION=7, RFC7946="YES", WRITE_NAME="NO")


def take_pictures(scratch: Path) -> None:
    run = [Path(sys.executable).with_name("gridpipe"), "run", DATA / "export.csv.gz"]
    run += ["--meters", DATA / "meters.csv", "--timezone", "Europe/London", "--feeder", "mill-lane"]
    environment = os.environ | {"GRIDPIPE_HOME": str(scratch / "home")}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 800})
        for name, (part, colouring) in PICTURES.items():
            more = {
                "records": ["--records", DATA / "records.csv"],
                "alert": [DATA / "later.csv.gz"],
            }
            subprocess.run(
                [*run, *more.get(name, []), "--out", scratch], env=environment, check=True
            )
            page.goto((scratch / "report.html").as_uri())
            page.wait_for_selector("body[data-ready]", state="attached")
            if colouring:
                page.locator(f"{part} select").select_option(colouring)
            page.wait_for_timeout(500)
            page.locator(part).screenshot(path=IMAGES / f"tutorial-{name}.png")


if __name__ == "__main__":
    write_files()
    with tempfile.TemporaryDirectory() as folder:
        take_pictures(Path(folder))
