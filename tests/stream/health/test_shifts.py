"""Shifts in the volume and the mix of sales, against chance."""

from collections import Counter

import numpy as np
import pytest

from tractwise.stream.health.shifts import area_shift, home_shift, volume_shift

RECENT, EARLIER = range(12 * 2017, 12 * 2017 + 3), range(12 * 2016, 12 * 2017)


def drawn(rng, rates):
    return +Counter({f"T{tract}": int(count) for tract, count in enumerate(rng.poisson(rates))})


@pytest.mark.parametrize("monthly", [1, 10, 100, 3000])
@pytest.mark.parametrize("tracts", [1, 3, 40, 400])
def test_chance_alone_gives_no_warning(monthly, tracts):
    rng = np.random.default_rng(monthly + tracts)
    rates = monthly * rng.dirichlet(np.ones(tracts))
    for _ in range(100):
        now, then = drawn(rng, 3 * rates), drawn(rng, 12 * rates)
        worth, earlier = (rng.normal(0, 0.3, each.total()) for each in (now, then))
        assert not volume_shift(RECENT, now.total(), int(rng.poisson(3 * monthly)), 1)
        assert not area_shift(RECENT, now, EARLIER, then)
        assert not home_shift(RECENT, worth, EARLIER, earlier)


def test_volume_must_halve_or_double():
    assert not volume_shift(RECENT, 600, 1000, 1) and not volume_shift(RECENT, 1900, 1000, 1)
    assert "rose: 2,100" in volume_shift(RECENT, 2100, 1000, 1).text
    assert volume_shift(RECENT, 0, 1000, 1).text == (
        "the volume of sales fell: 0 in 2017-01 to 2017-03, "
        "against 1,000 in the same months a year before"
    )


def test_neither_slow_nor_faster_recording_is_a_shift_in_volume():
    assert not volume_shift(RECENT, 300, 1000, 0.3) and not volume_shift(RECENT, 1000, 1000, 0.3)
    assert "against 300 recorded by this time" in volume_shift(RECENT, 100, 1000, 0.3).text


def test_the_share_that_has_moved_is_net_of_chance():
    rng, rates = np.random.default_rng(0), np.append(np.full(100, 30.0), np.zeros(100))
    warning = area_shift(RECENT, drawn(rng, np.full(200, 5)), EARLIER, drawn(rng, rates))
    assert warning.kind == "area_mix" and 2.5 < warning.severity < 5  # Half have moved.
    assert "are in tracts that had no sale then" in warning.text


def test_a_shift_in_homes_says_which_way():
    worth = np.random.default_rng(0).normal(0, 0.3, 1000)
    assert not home_shift(RECENT, worth + 0.05, EARLIER, worth)
    assert "worth 20% less" in home_shift(RECENT, worth + np.log(0.8), EARLIER, worth).text
