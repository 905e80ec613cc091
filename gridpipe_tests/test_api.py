import logging
import subprocess
import sys

import pandas as pd
import pytest

import gridpipe
from gridpipe.simulation import simulate


@pytest.fixture(scope="module")
def simulation():
    return simulate("random", customers=5, samples=300, seed=1)


def test_paths_and_dataframes_give_the_same_model(simulation, tmp_path):
    simulation.readings.to_csv(tmp_path / "street.csv", index=False)
    from_file = gridpipe.learn(tmp_path / "street.csv", simulation.meters)
    from_frame = gridpipe.learn(simulation.readings, simulation.meters, feeder="street")
    pd.testing.assert_frame_equal(from_file.branches, from_frame.branches)
    assert set(from_file.meters["meter_id"]) == set(simulation.meters["meter_id"])


def test_learning_imports_no_heavy_library(simulation, tmp_path):
    simulation.readings.to_csv(tmp_path / "r.csv", index=False)
    script = (
        "import sys, gridpipe; assert len(gridpipe.learn(sys.argv[1]).branches);"
        "print(*sorted({'dagster', 'cvxpy', 'pandapower', 'sklearn'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "r.csv"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")


def test_of_several_feeders_one_must_be_named(simulation):
    fleet = pd.concat(simulation.readings.assign(feeder_id=name) for name in "ab")
    with pytest.raises(gridpipe.InputError, match=r"'a', 'b'.*feeder="):
        gridpipe.learn(fleet)
    assert set(gridpipe.learn(fleet, feeder="b").branches["feeder_id"]) == {"b"}


def test_input_settings_apply_and_guesses_are_logged(simulation, caplog):
    readings = simulation.readings.rename(columns={"voltage_v": "K17"})
    with caplog.at_level(logging.INFO, logger="gridpipe"):
        model = gridpipe.learn(readings, input_settings={"columns": {"K17": "voltage_v"}})
    assert not model.problems
    assert "K17" in caplog.text


@pytest.mark.parametrize(
    "mistake", [{"method": "magic"}, {"timezone": "Mars"}, {"input_settings": {"colour": 1}}]
)
def test_a_wrong_option_is_named(simulation, mistake):
    with pytest.raises(gridpipe.InputError, match=r"method|timezone|colour"):
        gridpipe.learn(simulation.readings, **mistake)
