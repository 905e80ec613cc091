"""Input past a limit is refused early, and nothing is left in the temporary folder."""

import errno
import gzip
import os
import signal
import subprocess
import sys
import tempfile

import pytest

from gridpipe.errors import DiskFull
from gridpipe.readings import ReadOptions, TooManyFeeders, read_readings
from gridpipe.readings.files import listing
from gridpipe_tests.readings.samples import read, refusal, truth, write


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_unpacking_stops_as_soon_as_its_ratio_is_past_the_limit(tmp_path, temporary, monkeypatch):
    rows = gzip.compress(b"2026-01-05 00:00,a,230,1\n" * 200_000)
    (tmp_path / "r.csv.gz").write_bytes(rows * 2000)  # 24 MB, of 10 GB
    written = []
    monkeypatch.setattr(listing, "PACKING_CHECKED_FROM", 2**24)
    monkeypatch.setattr(listing, "_check_size", lambda _, size: written.append(size))
    assert "100 times its size" in refusal(tmp_path / "r.csv.gz")
    assert written[-1] < 2**25
    assert not list(temporary.iterdir())


def test_thousands_of_feeders_need_more_than_a_row_each():
    table = truth(meters=[str(number) for number in range(1001)], samples=8)
    table["feeder_id"] = table.meter_id
    with pytest.raises(TooManyFeeders, match="1,001 feeders"):
        read(table[:1001])
    with read_readings(table, options=ReadOptions()) as delivery:
        assert len(delivery.feeder_ids) == 1001


def test_a_full_disk_is_no_fault_of_the_file(tmp_path, temporary, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(listing.Unpacking, "_check_ratio", full)
    with pytest.raises(DiskFull):
        read(write(tmp_path / "r.csv.gz", truth(samples=2)))
    assert not list(temporary.iterdir())


@pytest.mark.integration
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(tmp_path, temporary, number):
    path = write(tmp_path / "r.csv.gz", truth(samples=2))
    code = (
        "import signal, sys; from gridpipe.readings import ReadOptions, read_readings, reading\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "signal.signal(signal.SIGTERM, signal.SIG_DFL)\n"  # an ignored signal is inherited
        f"reading.merge_plans = lambda *_: signal.raise_signal({int(number)})\n"
        "read_readings(sys.argv[1], options=ReadOptions())"
    )
    environment = os.environ | {"TMPDIR": str(temporary)}
    done = subprocess.run([sys.executable, "-c", code, path], env=environment, check=False)
    assert done.returncode == -number
    assert not list(temporary.iterdir())
