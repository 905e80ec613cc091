"""Time the reading of a large clean CSV, a feeder's DataFrame and a small CSV.

    python benchmarks/ingest.py [--rows N] [--feeders N]

The large file is written to a temporary folder (about 60 bytes a row), and is read in a process of
its own so that the peak memory is the reader's. Exits with 1 past 2 minutes or 4 GB for 50 million
rows, or if a row is lost.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb
import pandas as pd

from gridpipe.readings import ReadOptions, read_readings

SAMPLES = 2880  # 30 days of quarter hours
TARGET_ROWS, TARGET_SECONDS, TARGET_GB = 50_000_000, 120, 4


def write_csv(path: Path, rows: int, feeders: int) -> None:
    """Readings in order of time, as a head-end system delivers them."""
    meters = -(-rows // SAMPLES)
    table = duckdb.sql(f"""
        SELECT strftime(TIMESTAMP '2026-01-01' + INTERVAL (i // {meters} * 15) MINUTE,
                        '%Y-%m-%dT%H:%M:%SZ') AS timestamp,
               printf('F%03d', i % {meters} % {feeders}) AS feeder_id,
               printf('%08d', i % {meters}) AS meter_id,
               round(225 + 10 * random(), 2) AS voltage_v,
               round(4 * random(), 4) AS p_kw,
               round(random(), 4) AS q_kvar
        FROM range({rows}) AS numbers(i)
    """)
    table.write_csv(str(path))


def measure(source: Path | pd.DataFrame) -> tuple[int, float, float, float, float]:
    """Rows, seconds to read, seconds to fetch every feeder, CPU seconds, and peak GB."""
    start, cpu = time.perf_counter(), time.process_time()
    with read_readings(source, options=ReadOptions()) as delivery:
        read = time.perf_counter()
        rows = sum(len(delivery.readings(feeder)) for feeder in delivery.feeder_ids)
        fetched = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return rows, read - start, fetched - read, time.process_time() - cpu, peak_gb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=TARGET_ROWS)
    parser.add_argument("--feeders", type=int, default=200)
    arguments = parser.parse_args()
    print("| input | rows | reading | fetching all feeders | CPU | peak memory |")
    print("|---|---|---|---|---|---|")

    def show(name: str, result: tuple[int, float, float, float, float], memory: str = "") -> None:
        rows, read, fetch, cpu, _ = result
        print(f"| {name} | {rows:,} | {read:.2f} s | {fetch:.2f} s | {cpu:.2f} s | {memory} |")

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        write_csv(path, 10 * SAMPLES, 1)
        show("CSV, 10 meters", min((measure(path) for _ in range(3)), key=lambda r: r[1]))
        write_csv(path, 100 * SAMPLES, 1)
        frame = pd.read_csv(path, dtype={"meter_id": str}, parse_dates=["timestamp"])
        show("DataFrame, 100 meters", min((measure(frame) for _ in range(3)), key=lambda r: r[1]))
        write_csv(path, arguments.rows, arguments.feeders)
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(measure, path).result()
        name = f"CSV of {path.stat().st_size / 1e9:.1f} GB, {arguments.feeders} feeders"
        show(name, result, f"{result[4]:.1f} GB")
    rows, read, fetch, _, peak_gb = result
    allowed = TARGET_SECONDS * max(arguments.rows / TARGET_ROWS, 1)
    return int(rows != arguments.rows or read + fetch > allowed or peak_gb > TARGET_GB)


if __name__ == "__main__":
    sys.exit(main())
