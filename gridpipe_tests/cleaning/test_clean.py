"""Clean readings pass through untouched, and any readings end in samples or a clear error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpipe.cleaning import clean_readings, feeder_signature
from gridpipe.errors import FeederError
from gridpipe_tests.cleaning.feeders import VALUES, clean, customers, feeder, flags, reasons

REAL_LIKE = {"averaged_power": True, "correlated_v": 0.2, "unmetered": 0.1}
PAPER = {"samples": 200, "minutes": 60, "meters": "exact", "every_bus": True}
CLEAN = [
    {},
    {"meters": "exact"},
    {"meters": "coarse"},
    {"network": "ieee69", **PAPER},
    {"network": "baran33", "head": False, "reactive": False},
    {"wiring": "single-phase", **REAL_LIKE},
    {"wiring": "mixed", "meters": "exact", "unmetered": 0.2},
    {"wiring": "one-phase", "head": False},
    {"wiring": "single-phase-transformer", "customers": 3, "averaged_power": True},
]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.integration) for seed in range(1, 9))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("choices", CLEAN, ids=str)
def test_clean_readings_pass_through_exactly(choices, seed):
    sim = feeder(seed=seed, **choices)
    samples = clean(sim.readings.sample(frac=1, random_state=0), sim.meters)
    assert (samples.findings.flags, samples.findings.notes, reasons(samples)) == ((), (), {})
    wide = sim.readings.pivot(index="timestamp", columns=["meter_id", "phase"]).sort_index(axis=1)
    assert samples.times.equals(wide.index)
    np.testing.assert_array_equal(samples.voltage_v, wide.voltage_v)
    np.testing.assert_array_equal(samples.p_w, wide.p_kw * 1e3)
    np.testing.assert_array_equal(samples.q_var, wide.q_kvar * 1e3)


def test_the_readers_accounting_and_the_register_are_merged():
    sim = feeder()
    first = customers(sim)[0]
    earlier = pd.DataFrame(
        {"meter_id": [first, "guessed"], "outcome": "set_aside", "reason": "estimated", "rows": 7}
    )
    extra = pd.DataFrame({"meter_id": ["silent", "elsewhere"], "feeder_id": ["f", "g"]})
    register = pd.concat([sim.meters.assign(feeder_id="f"), extra])
    samples = clean_readings("f", sim.readings, register, accounting=earlier)
    assert set(samples.meter_ids) == {*sim.meters.meter_id, "guessed", "silent"}
    assert flags(samples) == {("guessed", "too_few_readings"), ("silent", "too_few_readings")}
    assert samples.accounting.rows.sum() == len(sim.readings) + 14


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    length=st.sampled_from([1, 2, 5, 50, 200]),
    count=st.sampled_from([1, 2, 3, 5, 30]),
    kept=st.sampled_from([0.05, 0.5, 1]),
    jitter_s=st.sampled_from([0, 0, 40, 3000]),
    spoilt=st.lists(
        st.tuples(
            st.sampled_from(VALUES),
            st.sampled_from([np.nan, 0, -1, 230, 1e12, np.inf]),
            st.sampled_from([0.02, 0.6, 1]),
        ),
        max_size=3,
    ),
)
@pytest.mark.filterwarnings("error")
def test_any_readings_give_samples_or_a_clear_error(seed, length, count, kept, jitter_s, spoilt):
    rng = np.random.default_rng(seed)
    readings = feeder(wiring="mixed").readings
    chosen = rng.choice(readings.meter_id.unique(), count)
    readings = readings[readings.timestamp.isin(readings.timestamp.unique()[:length])]
    readings = readings[readings.meter_id.isin(chosen)].sample(frac=kept, random_state=seed)
    readings["timestamp"] += pd.to_timedelta(rng.uniform(0, jitter_s, len(readings)), unit="s")
    for name, value, share in spoilt:
        readings.loc[rng.random(len(readings)) < share, name] = value
    other = {"g": feeder_signature(readings)}
    try:
        samples = clean(readings, neighbours=lambda: other)
    except FeederError as error:
        assert "'f'" in str(error)
        return
    assert samples.voltage_v.shape == (len(samples.times), len(samples.channels))
    assert samples.times.is_monotonic_increasing
    assert (samples.voltage_v > 0).any()
    assert not (samples.voltage_v <= 0).any()
    assert not np.isinf([samples.voltage_v, samples.p_w, samples.q_var]).any()
