"""Wall time and peak memory of `gridpipe.learn`, as a Markdown table.

    python benchmarks/speed.py [CASE ...] [--seed 0]

Each case is a random 400 V feeder with typical meters, read every 15 minutes. It is learned from
DataFrames in a fresh process. The time includes what `learn` imports, and the memory is that of
the whole process, with its input.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

import gridpipe

MONTH = 30 * 96
CASES = {
    "100": {"customers": 100, "samples": MONTH},
    "350": {"customers": 350, "samples": MONTH},
    "1000": {"customers": 1000, "samples": MONTH},
    "100-single-phase": {"customers": 100, "samples": MONTH, "wiring": "single-phase"},
    "100-long": {"customers": 100, "samples": 10 * MONTH},
}


def prepare(name: str, seed: int, folder: Path) -> None:
    from gridpipe.simulation import simulate

    simulation = simulate("random", seed=seed, **CASES[name])
    pd.to_pickle(simulation, folder / "truth")
    pd.to_pickle((simulation.readings, simulation.meters), folder / "input")


def measure(folder: Path) -> tuple[float, float]:
    """Seconds and gigabytes."""
    readings, meters = pd.read_pickle(folder / "input")
    start = time.perf_counter()
    model = gridpipe.learn(readings, meters)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pd.to_pickle(model, folder / "model")
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def score(folder: Path) -> str:
    from gridpipe.simulation import score_model

    result = score_model(pd.read_pickle(folder / "model"), pd.read_pickle(folder / "truth"))
    return f"{result.visible} of {result.branches} | {result.recall:.2f} | {result.precision:.2f}"


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A child's peak memory starts at its parent's, so the parent does none of the work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {min(unknown)}; choose from {', '.join(CASES)}")

    print("| case | meters | days | seconds | peak GB | visible branches | recall | precision |")
    print("|---" * 8 + "|")
    for name in arguments.cases or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            in_fresh_process(prepare, name, arguments.seed, Path(scratch))
            seconds, gigabytes = in_fresh_process(measure, Path(scratch))
            accuracy = in_fresh_process(score, Path(scratch))
        size = f"{CASES[name]['customers']} | {CASES[name]['samples'] // 96}"
        print(f"| {name} | {size} | {seconds:.1f} | {gigabytes:.2f} | {accuracy} |", flush=True)


if __name__ == "__main__":
    main()
