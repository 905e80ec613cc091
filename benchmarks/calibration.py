"""Whether confidences, intervals and verdicts mean what they say, on feeders drawn at random.

    python benchmarks/calibration.py [--feeders 200] [--first-seed 0] [--workers 2] [--rows DIR]

Prints Markdown tables and draws the calibration plot. docs/simulation.md defines the scores. A ring
has no true tree, so it counts only as found or missed. A feeder that failed reports no branches,
but whatever phases it has count.
"""

import sys
import time
from collections.abc import Iterable
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gridpipe
from benchmarks.common import learn, print_table, run_trials, trials_command_line
from gridpipe.findings import SURE
from gridpipe.simulation import random_scenario, simulate
from gridpipe.simulation.variety import random_circuit
from gridpipe_tests.simulation.scoring import Scoring

PLOT = Path(__file__).parents[1] / "docs" / "images" / "calibration.png"
BANDS = [0, 0.3, 0.5, 0.7, SURE, 0.99, 1]
VERDICTS = ["good", "fair", "weak", "failed"]
# A model is misleading past any of these: the path resistance's error, the share of its sure
# branches that are false, and the share of its phases that are sure and wrong.
MISLEADING = {"path_r_error": 0.08, "sure_false_share": 0.05, "sure_wrong_share": 0.03}
CONDITIONS = {
    "all": "seed >= 0",
    "LV overhead": "network == 'random-lv' and lines == 'overhead'",
    "LV cable": "network == 'random-lv' and lines == 'cable'",
    "LV mixed lines": "network == 'random-lv' and lines == 'mixed'",
    "MV": "network == 'random-mv'",
    "three-phase homes": "wiring == 'three-phase'",
    "suburban circuits": "network == 'north-american' and primary == 'suburban'",
    "rural circuits": "primary != 'suburban'",
    "regulators": "regulators > 0",
    "capacitors": "capacitors > 0",
    "neutral earthed at many points": "earthing_ohm > 0",
    "some three-phase customers": "wiring == 'mixed'",
    "spiky loads": "load_model == 'spiky'",
    "strongly correlated loads": "load_model == 'smooth' and correlation >= 0.6",
    "solar": "solar > 0",
    "unmetered customers": "unmetered > 0",
    "voltage-only meters": "voltage_only > 0",
    "no reactive power": "not reactive",
    "reactive power on some": "reactive_share < 1",
    "whole volts": "meters == 'coarse'",
    "no head meter": "not head",
    "phases unrecorded": "not recorded_phases",
    "phases partly wrong": "wrong_phases > 0",
    "rotation ACB": "rotation == 'ACB'",
    "interval means": "averaged_voltage",
    "mean power, voltage snapshots": "averaged_power and not averaged_voltage",
    "snapshots minutes apart": "skew_minutes > 0",
    "hourly": "minutes == 60",
    "under 500 samples": "samples < 500",
}
SCORES = ["branches", "visible", "found", "recall", "precision", "path_r_error", "phase_accuracy"]
NO_BRANCHES = pd.DataFrame(columns=["confidence", "right", "visible", "one_phase", "covered"])
NO_PHASES = pd.DataFrame(columns=["confidence", "right"])


def trial(seed: int) -> tuple[dict, pd.DataFrame, pd.DataFrame]:
    """The feeder's row, and those of its reported branches and phases."""
    simulation = simulate((random_circuit if seed % 4 == 3 else random_scenario)(seed))
    feeder, branches, phases = simulation.scenario.model_dump(), NO_BRANCHES, NO_PHASES
    start = time.process_time()
    try:
        model = learn(simulation)
    except gridpipe.FeederError as error:
        return feeder | {"verdict": "failed", "reason": str(error)}, branches, phases
    except Exception as error:  # one fault must not cost the whole run, and it is reported
        return feeder | {"verdict": "failed", "reason": repr(error), "crashed": 1}, branches, phases
    feeder["seconds"] = time.process_time() - start
    feeder["verdict"] = model.verdict
    feeder["reason"] = " ".join(model.problems)
    feeder["meshed"] = any(
        check.name == "radiality" and not check.passed for check in model.details.findings.checks
    )
    if not simulation.scenario.ring:
        scoring = Scoring(model, simulation)
        phases = scoring.phases.dropna(subset="phase").reset_index()
        feeder["phase_accuracy"] = scoring.phases["right"].mean()
        if not model.problems:
            branches = scoring.branches.reset_index(drop=True)
            feeder |= {name: asdict(scoring.score)[name] for name in SCORES}
    return feeder, branches, phases


def tabulate(trials: list[tuple[dict, pd.DataFrame, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    def stacked(part: int, empty: pd.DataFrame) -> pd.DataFrame:
        tables = [t[part].assign(seed=t[0]["seed"]) for t in trials if len(t[part])]
        table = pd.concat(tables or [empty.assign(seed=0)], ignore_index=True)
        return table.astype({"confidence": float, "right": bool})

    branches, phases = stacked(1, NO_BRANCHES), stacked(2, NO_PHASES)
    feeders = pd.DataFrame(t[0] for t in trials).astype({"earthing_ohm": float})
    optional = [*SCORES, "seconds", "meshed", "crashed"]
    feeders = feeders.assign(**{name: np.nan for name in optional if name not in feeders})
    sure_branches, sure_phases = (t[t["confidence"] >= SURE] for t in (branches, phases))
    counted = {
        "sure": sure_branches,
        "sure_false": sure_branches.query("not right"),
        "sure_visible": sure_branches[sure_branches["visible"].astype(bool)],
        "intervals": branches.dropna(subset="covered"),
        "covered": branches.query("covered == 1"),
        "phases": phases,
        "sure_phases": sure_phases,
        "sure_wrong": sure_phases.query("not right"),
    }
    for name, rows in counted.items():
        feeders[name] = (
            rows["seed"].value_counts().reindex(feeders["seed"], fill_value=0).to_numpy()
        )
    feeders["sure_false_share"] = feeders["sure_false"] / feeders["sure"]
    feeders["sure_wrong_share"] = feeders["sure_wrong"] / feeders["phases"]
    feeders["misleading"] = (feeders[list(MISLEADING)] > pd.Series(MISLEADING)).any(axis=1)
    return {"feeders": feeders, "branches": branches, "phases": phases}


def percent(share: float) -> str:
    return "" if pd.isna(share) else f"{100 * share:.1f}%"


def out_of(part: pd.Series, whole: pd.Series) -> str:
    return f"{percent(part.sum() / whole.sum())} of {whole.sum():,.0f}" if whole.sum() else ""


def show(title: str, rows: Iterable[dict]) -> None:
    print(f"### {title}\n")
    print_table(rows)


def by_band(rows: pd.DataFrame) -> pd.DataFrame:
    """A band holds its lower edge, and the last one holds 1 as well."""
    names = [f"{low:g} to {high:g}" for low, high in pairwise(BANDS)]
    band = pd.cut(rows["confidence"], [*BANDS[:-1], np.inf], right=False, labels=names)
    return rows.groupby(band, observed=False).agg(
        count=("right", "size"), stated=("confidence", "mean"), right=("right", "mean")
    )


def band_rows(rows: pd.DataFrame, things: str) -> Iterable[dict]:
    for band, (count, stated, right) in by_band(rows).iterrows():
        shares = {"mean confidence": percent(stated), "true": percent(right)}
        yield {"confidence": band, things: f"{count:,.0f}", **shares}


def coverage_rows(branches: pd.DataFrame) -> Iterable[dict]:
    judged = branches.dropna(subset="covered").astype({"visible": bool, "one_phase": bool})
    for name, rows in {
        "all": judged,
        "visible": judged.query("visible"),
        "not visible": judged.query("not visible"),
        "feeding one phase": judged.query("one_phase"),
        "feeding several": judged.query("not one_phase"),
    }.items():
        inside = percent(rows["covered"].mean())
        yield {"true branches reported": name, "number": len(rows), "truth in the interval": inside}


def errors(feeders: pd.DataFrame) -> dict:
    path_error = feeders["path_r_error"].dropna()
    return {
        "path error, median": percent(path_error.quantile(0.5)),
        "path error, worst": percent(path_error.max()),
        "sure branches that are false": out_of(feeders["sure_false"], feeders["sure"]),
        "sure phases that are wrong": out_of(feeders["sure_wrong"], feeders["sure_phases"]),
        "coverage": out_of(feeders["covered"], feeders["intervals"]),
    }


def verdict_rows(radial: pd.DataFrame) -> Iterable[dict]:
    for verdict in VERDICTS:
        rows = radial[radial["verdict"] == verdict]
        counts = {"feeders": len(rows), "misleading": rows["misleading"].sum()}
        yield {"verdict": verdict, **counts, **errors(rows)}


def shape_rows(feeders: pd.DataFrame) -> Iterable[dict]:
    for name, rows in {"radial": feeders.query("not ring"), "ring": feeders.query("ring")}.items():
        yield {
            "shape": name,
            "feeders": len(rows),
            "failed": (rows["verdict"] == "failed").sum(),
            "called meshed": rows["meshed"].eq(True).sum(),
            "called good": (rows["verdict"] == "good").sum(),
            "crashed": rows["crashed"].count(),
        }


def condition_rows(radial: pd.DataFrame) -> Iterable[dict]:
    for name, condition in CONDITIONS.items():
        rows = radial.query(condition)
        yield {
            "condition": name,
            "feeders": len(rows),
            "failed": (rows["verdict"] == "failed").sum(),
            "good": (rows["verdict"] == "good").sum(),
            "good but misleading": rows.query("verdict == 'good'")["misleading"].sum(),
            "visible branches that are sure": out_of(rows["sure_visible"], rows["visible"]),
            "phases right": percent(rows["phase_accuracy"].mean()),
            **errors(rows),
        }


def draw(tables: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for axes, things in zip(figure.subplots(1, 2), ("branches", "phases"), strict=True):
        bands = by_band(tables[things]).query("count > 0")
        axes.fill_between([0, 1], [0, 1], color="#D55E00", alpha=0.07, linewidth=0)
        axes.plot([0, 1], [0, 1], color="#4a5561", linestyle="--", linewidth=1)
        axes.text(0.97, 0.04, "too sure", color="#D55E00", horizontalalignment="right")
        axes.plot(bands["stated"], bands["right"], "o-", color="#0072B2")
        for place, (count, *point) in enumerate(bands.to_numpy()):
            above = (len(bands) - place) % 2  # the surest bands lie close together
            axes.annotate(
                f"{count:,.0f}",
                point,
                xytext=(0, 7 if above else -14),
                textcoords="offset points",
                horizontalalignment="center",
                fontsize=8,
            )
        axes.set(xlim=(0, 1.05), ylim=(-0.07, 1.08), title=things.capitalize())
        axes.set(xlabel="mean confidence in the band", ylabel="share that is true")
        axes.spines[["top", "right"]].set_visible(False)
    radial = len(tables["feeders"].query("not ring"))
    figure.suptitle(f"Calibration on {radial} radial feeders, with the count in each band")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = trials_command_line(__doc__, feeders=200)
    parser.add_argument("--rows", type=Path, help="a folder for feeders, branches and phases.csv")
    parser.add_argument("--plot", type=Path, default=PLOT)
    arguments = parser.parse_args()
    tables = tabulate(run_trials(trial, arguments))
    if arguments.rows:
        arguments.rows.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            table.to_csv(arguments.rows / f"{name}.csv", index=False)
    feeders = tables["feeders"]
    show("Branches", band_rows(tables["branches"], "branches"))
    show("Phases", band_rows(tables["phases"], "meters"))
    show("95% intervals on resistance", coverage_rows(tables["branches"]))
    show("Verdicts on radial feeders", verdict_rows(feeders.query("not ring")))
    show("Radial feeders and rings", shape_rows(feeders))
    show("Radial feeders by condition", condition_rows(feeders.query("not ring")))
    draw(tables, arguments.plot)
    if crashes := [f"seed {c.seed}: {c.reason}" for c in feeders.query("crashed > 0").itertuples()]:
        sys.exit("\n".join(["Learning crashed:", *crashes]))


if __name__ == "__main__":
    main()
