from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Branches, Channels, Supply
from gridpipe.network.power_flow import solve_power_flow

TIMES = pd.date_range("2026-01-01", periods=4, freq="h", tz="UTC")


def regulated(phases, tapped, rotation="ABC"):
    """Meters above and below a regulator that has a mean ratio of 1.02, and steps once."""
    branches = Branches.of(
        from_bus=["head", "a", "b"],
        to_bus=["a", "b", "c"],
        base_v=230,
        ratio=[[1], [1.02], [1]],
    )
    channels = Channels.of(meter_id=list("wxyz"), bus=list("abcc"), phase=phases)
    taps = {"timestamp": TIMES[[0, 2]], "to_bus": "b", "phase": tapped, "ratio": [1.0, 1.05]}
    return Feeder("f", "head", 230, Supply(230), branches, channels, rotation, pd.DataFrame(taps))


@pytest.mark.parametrize(
    "feeder",
    [regulated("", ""), regulated(list("BBAC"), "B"), regulated(["C", "C", "", "BC"], "C", "ACB")],
)
def test_step_factors_agree_with_the_power_flow_at_each_tap(feeder):
    def volts(feeder):
        return solve_power_flow(feeder.network, np.zeros((1, 4)), 230).channel_v[0]

    solved = np.array([volts(feeder.with_settings_at(time)) for time in TIMES])

    assert solved[:, 1] == pytest.approx(230 * np.array([1, 1, 1.05, 1.05]))
    assert feeder.step_factors(TIMES) * volts(feeder) == pytest.approx(solved, rel=2e-4)


def test_renaming_buses_leaves_the_network_as_it_is():
    feeder = regulated(list("BBAC"), "B")

    renamed = feeder.renamed({"head": "b", "b": "head"})

    assert renamed.network.buses == ("b", "a", "head", "c")
    assert list(renamed.network.channel_bus) == list(feeder.network.channel_bus)
    assert renamed.step_factors(TIMES) == pytest.approx(feeder.step_factors(TIMES))


def test_rows_can_be_picked_and_joined_with_every_column_whole():
    branches = regulated("", "").branches

    joined = branches[[1]] + Branches.of(from_bus=["b"], to_bus=["d"], base_v=120, kind="regulator")

    assert joined.ratio.tolist() == [[1.02] * 3, [1] * 3]
    assert joined.frame()[["kind", "line_id"]].to_numpy().tolist() == [
        ["line", ""],
        ["regulator", ""],
    ]
    with pytest.raises(ValueError, match="broadcast"):
        branches.assign(confidence=[1, 1])


def test_a_meter_that_reports_each_phase_has_no_phase_of_its_own():
    channels = Channels.of(meter_id=list("xxxy"), bus=list("aaac"), phase=list("ABCB"))

    meters = replace(regulated("", ""), channels=channels).meters

    assert dict(zip(meters.meter_id, meters.phase, strict=True)) == {"x": "", "y": "B"}
