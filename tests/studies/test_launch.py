"""The chance of a launch, and the days that it takes, against normal theory."""

from dataclasses import replace

import numpy as np
from pytest import approx
from scipy import stats

from netab_spark.config.load import load_config
from netab_spark.studies.cell import Trial
from netab_spark.studies.launch import Outlook, days_needed, launch_rate

METRICS = {"y": {"column": "y"}, "crashes": {"column": "c", "direction": "lower", "guardrail": {"margin": 0.1}}}
CONFIG = load_config(
    {"experiment": "x", "start_date": "2026-03-01", "control": "a", "arms": {"a": 0.5, "b": 0.5}, "metrics": METRICS}
    | {"decision": {"sequential": False}}
)
Z = stats.norm.isf(0.05 / 2 / 2)


def trials(seed, days, error):
    """The mean is 10 a day, and the error, as a share of it, is that after 4 days."""
    spread = 10 * days * error * (4 / days) ** 0.5
    errors = np.random.default_rng(seed).normal(0, spread, 4000)
    return [Trial(np.array([each]), np.full((1, 3, 2), Z * spread), 10 * days, None) for each in errors]


OUTLOOKS = {
    name: Outlook.of(CONFIG.metrics[name], trials(seed, 4, 0.04), 1).with_trend(
        trials(seed, 4, 0.04), trials(seed, 2, 0.04), 0.5
    )
    for seed, name in enumerate(METRICS)
}


def test_a_launch_takes_a_gain_and_a_safe_guardrail():
    safe, gain = stats.norm.cdf(0.1 / 0.04 - Z), stats.norm.cdf(0.12 / 0.04 - Z)
    assert OUTLOOKS["crashes"].is_safe.mean() == approx(safe, abs=0.02)
    assert launch_rate(list(OUTLOOKS.values()), 0.12) == approx(safe * gain, abs=0.02)


def test_the_days_follow_from_how_the_noise_shrinks():
    def chance(days):
        error = 0.04 * (4 / days) ** 0.5
        return stats.norm.cdf(0.1 / error - Z) * stats.norm.cdf(0.05 / error - Z)

    assert days_needed(CONFIG, OUTLOOKS, 4, 0.05, 0.8) == approx(
        next(d for d in range(1, 99) if chance(d) >= 0.8), abs=1
    )
    assert (
        days_needed(CONFIG, {name: replace(each, lasting=0.5) for name, each in OUTLOOKS.items()}, 4, 0.05, 0.8) is None
    )
