import numpy as np
import pytest

from tractwise.models.pricing.comparables import (
    Comparables,
    Described,
    fit_comparables,
    match,
    posterior_cost,
)


def street(count, seed):
    """Homes in 60 developments, each of one design and at one spot."""
    rng = np.random.default_rng(seed)
    development = rng.integers(60, size=count)
    points = rng.uniform(0, 3, (60, 2))[development] + rng.normal(0, 0.01, (count, 2))
    homes = rng.integers(count, size=count).astype(str).astype(object)
    month, effects = np.sort(rng.integers(24, size=count)), rng.normal(0, 0.2, (60, 3))[development]
    return Described(development % 3, month, homes, points, effects), development, rng


def test_the_effect_equals_a_plain_loop_over_earlier_sales_of_other_homes():
    sold, _, rng = street(50, 0)
    residual, weight = rng.normal(size=50), rng.uniform(0.5, 1, 50)
    scales = Comparables(0.3, 1.0, 12.0, 0.7)
    found, _ = scales.predict(match(sold, residual, weight, sold))
    for i in range(50):
        total = weighted = 0.0
        for j in range(50):
            if (
                sold.tract[i] == sold.tract[j]
                and sold.month[j] < sold.month[i]
                and sold.home[i] != sold.home[j]
            ):
                distance = np.linalg.norm(sold.effects[i] - sold.effects[j]) / 0.3
                distance += (
                    np.linalg.norm(sold.points[i] - sold.points[j])
                    + (sold.month[i] - sold.month[j]) / 12
                )
                total += weight[j] * np.exp(-distance)
                weighted += weight[j] * np.exp(-distance) * residual[j]
        assert found[i] == pytest.approx(weighted / (total + 0.7), abs=1e-12)


@pytest.mark.parametrize(("shared_sd", "most_error"), [(0.1, 0.8), (0.0, 1.005)])
def test_comparables_help_where_like_homes_share_a_residual_and_fade_where_not(
    shared_sd, most_error
):
    sold, development, rng = street(2000, 1)
    residual = rng.normal(0, shared_sd, 60)[development] + rng.normal(0, 0.07, 2000)
    matches = match(sold, residual, np.ones(2000), sold)
    fitted = fit_comparables(matches, residual, np.full(2000, residual.var()), np.zeros(2000))
    effect = fitted.predict(matches)[0] if fitted else 0.0
    assert np.std(residual - effect) < most_error * np.std(residual)


def test_the_gradient_of_the_posterior_is_its_slope():
    sold, _, rng = street(300, 2)
    residual, free = rng.normal(0, 0.1, 300), rng.normal(0.5, 0.3, 6)
    given = match(sold, residual, rng.random(300), sold), residual, *rng.random((2, 300)) / 100
    slopes = [
        (posterior_cost(free + step, *given)[0] - posterior_cost(free - step, *given)[0]) / 2e-6
        for step in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(posterior_cost(free, *given)[1], slopes, rtol=1e-5)
