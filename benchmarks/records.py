"""What records add, and what wrong ones cost, on feeders drawn at random.

    python benchmarks/records.py [--feeders 30] [--first-seed 0] [--workers 2]

The ordinary records have impedances 20% low or 25% high, give or take 20% on each branch, two pairs
of meters swapped, and one lateral on the wrong bus. The scrambled ones have every meter misplaced.
"""

import time

import pandas as pd

from benchmarks.common import learn, print_table, trial_rows
from gridpipe.findings import SURE
from gridpipe.simulation import random_scenario, simulate
from gridpipe_tests.simulation.records import can_show, make_records
from gridpipe_tests.simulation.scoring import Scoring

VERDICTS = ["failed", "weak", "fair", "good"]


def trial(seed: int) -> list[dict]:
    simulation = simulate(random_scenario(seed), ring=False)
    feeder, factor = simulation.feeder, 1.25 ** (1 - 2 * (seed % 2))
    kinds = {
        "none": None,
        "true": make_records(feeder, seed),
        "ordinary": make_records(feeder, seed, factor=factor, spread=0.2, swaps=2, refed=1),
        "scrambled": make_records(feeder, seed, swaps=(len(feeder.meters) - 1) // 2),
    }
    rows, alone = [], None
    for name, records in kinds.items():
        start = time.process_time()
        model = learn(simulation, records=records)
        row = {"seed": seed, "records": name, "cpu_s": time.process_time() - start}
        rows.append(row := row | {"verdict": VERDICTS.index(model.verdict)})
        row["lowered"] = row["verdict"] < rows[0]["verdict"]
        if model.problems:
            continue
        scoring = Scoring(model, simulation)
        branches, score = scoring.branches, scoring.score
        sure = branches[branches["confidence"] >= SURE]
        row |= {
            "used": "status" in model.branches,
            "found": branches["right"].sum() / score.branches,
            "sure": len(sure),
            "sure_false": (~sure["right"]).sum(),
            "path_error": score.path_r_error,
            "covered": branches["covered"].mean(),
            "corrections": len(
                model.corrections.query("confidence >= @SURE and kind != 'wrong_phase'")
            ),
        }
        if records is None:
            alone = scoring
        elif alone:
            row |= misplaced(alone, records, model.corrections, feeder.terminals)
    return rows


def misplaced(
    alone: Scoring, records: pd.DataFrame, corrections: pd.DataFrame, terminals: pd.DataFrame
) -> dict:
    """alone: the model without records, which says what the readings can show."""
    places = records.assign(meter_id=records["meter_id"].str.split(";")).explode("meter_id")
    bus = places.dropna(subset="meter_id").set_index("meter_id")["to_bus"]
    wrong = set(bus.index[bus != terminals.groupby("meter_id")["bus"].first()[bus.index]])
    shown = {meter for meter in wrong if can_show(alone, meter, bus[meter])}
    listed = corrections.query("kind == 'wrong_place'")
    flagged = set(listed["name"][listed["confidence"] >= SURE])
    return {
        "wrong": len(wrong),
        "shown": len(shown),
        "listed": len(shown.intersection(listed["name"])),
        "caught": len(flagged & shown),
        "false": len(flagged - wrong),
    }


def main() -> None:
    rows = trial_rows(trial, __doc__, feeders=30)
    alone_s = rows.query("records == 'none'")["cpu_s"].sum()
    print_table(
        {
            "records": name,
            "used": f"{some['used'].eq(True).sum()} of {len(some)}",
            "verdict lowered": some["lowered"].sum(),
            "true branches found": f"{some['found'].mean():.0%}",
            "sure branches that are false": f"{some['sure_false'].sum() / some['sure'].sum():.1%}",
            "path error": f"{some['path_error'].median():.1%}",
            "intervals cover": f"{some['covered'].mean():.0%}",
            "sure corrections": f"{some['corrections'].sum():.0f}",
            "CPU": f"{some['cpu_s'].sum() / alone_s:.2f}",
        }
        for name, some in rows.groupby("records", sort=False)
    )
    ordinary = rows.query("records == 'ordinary'")
    print_table(
        {
            "ordinary records": name,
            "misplaced meters": f"{some['wrong'].sum():.0f}",
            "that the readings can show": f"{some['shown'].sum():.0f}",
            "of those, listed": f"{some['listed'].sum():.0f}",
            "and sure": f"{some['caught'].sum():.0f}",
            "sure and false": f"{some['false'].sum():.0f}",
        }
        for name, some in (("all", ordinary), ("used", ordinary[ordinary["used"].eq(True)]))
    )


if __name__ == "__main__":
    main()
