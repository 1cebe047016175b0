import numpy as np
import pytest

from tractwise.models.repeat_sales import HomeHistory, fit_home_history

PAIRS, PHI = 8000, 0.99


def resales(signal, seed=0):
    """Residuals of sd 0.15, of which the share `signal` is an AR(1) and the rest is noise."""
    rng = np.random.default_rng(seed)
    gap = rng.integers(1, 100, PAIRS)
    own = rng.normal(size=(2, PAIRS))
    own[1] = PHI**gap * own[0] + np.sqrt(1 - PHI ** (2 * gap)) * own[1]
    noise = rng.normal(size=(2, PAIRS))
    return gap, *(0.15 * (np.sqrt(signal) * own + np.sqrt(1 - signal) * noise))


def fit(gap, first, second, first_weight=1.0):
    home, month = np.tile(np.arange(len(gap)), 2), np.append(0 * gap, gap)
    weight = np.append(first_weight * np.ones(len(gap)), np.ones(len(gap)))
    return fit_home_history(home, month, np.append(first, second), weight)


def test_predictions_are_the_gaussian_conditional_of_an_ar1_with_noise():
    gap = np.array([6, 24, 80])
    mean, remains = fit(*resales(0.7)).predict(np.full(3, 0.2), np.ones(3), gap)
    np.testing.assert_allclose(mean, 0.7 * PHI**gap * 0.2, atol=0.012)
    np.testing.assert_allclose(remains, 1 - (0.7 * PHI**gap) ** 2, atol=0.05)


def test_a_low_price_before_a_short_hold_is_discounted_where_the_data_say_so():
    gap, first, second = resales(0.7)
    repaired = (gap < 12) & (first < 0)
    second[repaired] = np.random.default_rng(1).normal(0.03, 0.15, repaired.sum())
    last = np.array([-0.2, -0.2, 0.2]), np.ones(3), np.array([2, 48, 2])
    flipped, held, dear = fit(gap, first, second).predict(*last)[0]
    assert flipped > -0.02
    assert held < -0.06
    assert dear > 0.1


def test_an_outlying_earlier_sale_misleads_neither_the_fit_nor_the_prediction():
    gap, first, second = resales(0.7)
    gift = np.arange(PAIRS) % 10 == 0
    clean = fit(gap, first, second)
    history = fit(gap, np.where(gift, -3.0, first), second, np.where(gift, 1e-4, 1.0))
    mean, remains = history.predict(np.array([-3.0]), np.array([1e-4]), np.array([40]))
    assert history.signal == pytest.approx(clean.signal, abs=0.04)
    np.testing.assert_allclose([mean[0], remains[0]], [0, 1], atol=0.005)


def test_unrelated_sales_have_next_to_no_effect():
    last = np.array([0.2, -0.2]), np.ones(2), np.array([12, 60])
    np.testing.assert_allclose(fit(*resales(0.0)).predict(*last), [[0, 0], [1, 1]], atol=0.008)


@pytest.mark.parametrize("pairs", [0, 10])
def test_few_pairs_have_no_effect(pairs):
    history = fit(*(column[:pairs] for column in resales(0.9)))
    np.testing.assert_array_equal(history.predict(np.ones(1), np.ones(1), np.ones(1)), [[0], [1]])


def test_a_home_without_an_earlier_sale_is_left_alone():
    history = HomeHistory(signal=0.6, premium=0.1)
    predicted = history.predict(np.array([np.nan, 0.1]), np.ones(2), np.array([3, np.nan]))
    np.testing.assert_array_equal(predicted, [[0, 0], [1, 1]])
