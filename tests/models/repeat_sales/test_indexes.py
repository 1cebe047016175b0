import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from tractwise.models.repeat_sales import (
    Transactions,
    autoregressive,
    bailey_muth_nourse,
    case_shiller,
    consecutive,
    fit_autoregressive,
    fit_mixed_effects,
    mixed_effects,
    time_dummy,
)
from tractwise.models.repeat_sales.pairs import variance_by_gap

METHODS = [bailey_muth_nourse, case_shiller, time_dummy, mixed_effects, autoregressive]
GROWTH = 0.02


def from_pairs(*pairs):
    """Each pair is (period, price, period, price), and a home of its own."""
    period, price = np.array(pairs).reshape(-1, 2).T
    home = np.arange(len(period)) // 2
    return Transactions(home, period, 0 * home, np.log(price), np.empty((len(home), 0)))


def simulate(homes, periods, areas, seed, phi=0.9, sells=0.25):
    """Model (1), with σ_ε² = 0.004 and σ_τ² = 0.04, in shuffled order."""
    rng = np.random.default_rng(seed)
    deviation = rng.normal(0, np.sqrt(0.004), (homes, periods))
    deviation[:, 0] /= np.sqrt(1 - phi**2)
    for t in range(1, periods):
        deviation[:, t] += phi * deviation[:, t - 1]
    home, period = np.nonzero(rng.random((homes, periods)) < sells)
    area = home % areas
    price = 12 + GROWTH * period + rng.normal(0, 0.2, areas)[area] + deviation[home, period]
    sales = Transactions(home, period, area, price, rng.normal(size=(len(home), 2)))
    return sales.take(rng.permutation(len(home)))


def same(values):
    return values[:, None] == values


def generalised_least_squares(sales, covariance):
    """The log likelihood, the period effects, their errors against the first, and V⁻¹ residual."""
    x = np.eye(sales.period.max() + 1)[sales.period]
    spread = np.linalg.inv(x.T @ np.linalg.solve(covariance, x))
    effects = spread @ x.T @ np.linalg.solve(covariance, sales.log_price)
    contrast = np.eye(len(effects)) - np.eye(len(effects))[0]
    return (
        multivariate_normal.logpdf(sales.log_price, x @ effects, covariance),
        effects,
        np.sqrt(np.diag(contrast @ spread @ contrast.T)),
        np.linalg.solve(covariance, sales.log_price - x @ effects),
    )


def check_against_dense(sales, fitted, covariance, parameters):
    likelihood, effects, errors, scaled = generalised_least_squares(sales, covariance(*parameters))
    assert fitted.log_likelihood == pytest.approx(likelihood, abs=1e-8)
    np.testing.assert_allclose(fitted.means.base + fitted.means.index.log_index, effects)
    np.testing.assert_allclose(fitted.means.index.standard_error, errors)
    areas = fitted.means.area_variance * np.bincount(sales.area, scaled)
    np.testing.assert_allclose(fitted.means.areas, areas)
    for nudge in np.vstack([np.eye(3), -np.eye(3)]):
        nearby = covariance(*(parameters * (1 + 0.02 * nudge)))
        assert generalised_least_squares(sales, nearby)[0] < likelihood
    return scaled


def test_three_pairs_give_the_indexes_worked_by_hand():
    sales = from_pairs((0, 100, 1, 200), (0, 100, 2, 150), (1, 200, 2, 200))
    geometric, arithmetic = bailey_muth_nourse(sales, 3), case_shiller(sales, 3, weighted=False)
    np.testing.assert_allclose(100 * np.exp(geometric.log_index), [100, 181.71, 165.10], atol=0.005)
    np.testing.assert_allclose(
        100 * np.exp(arithmetic.log_index), [100, 181.82, 166.67], atol=0.005
    )
    assert np.exp(arithmetic.carry(np.log(300), 0, 2)) == pytest.approx(500)


def test_the_autoregressive_fit_is_the_maximum_of_a_dense_gaussian():
    sales = simulate(80, 8, 6, seed=0)
    fitted, gap = fit_autoregressive(sales, 8), np.abs(sales.period[:, None] - sales.period)

    def covariance(phi, innovation, area):
        return same(sales.home) * phi**gap * innovation / (1 - phi**2) + area * same(sales.area)

    found = [fitted.persistence, fitted.innovation_variance, fitted.means.area_variance]
    check_against_dense(sales, fitted, covariance, np.array(found))


def test_the_mixed_effects_fit_is_the_maximum_of_a_dense_gaussian():
    sales = simulate(80, 8, 6, seed=1)
    fitted = fit_mixed_effects(sales, 8)

    def covariance(home, noise, area):
        return home * same(sales.home) + noise * np.eye(len(sales.home)) + area * same(sales.area)

    found = np.array([fitted.home_variance, fitted.noise_variance, fitted.means.area_variance])
    scaled = check_against_dense(sales, fitted, covariance, found)
    expected = sales.log_price - fitted.noise_variance * scaled
    np.testing.assert_allclose(fitted.predict(sales.period, sales.area, sales.home), expected)


def test_simulation_recovers_phi_and_both_variances():
    fitted = fit_autoregressive(simulate(20_000, 40, 500, seed=2, phi=0.97, sells=0.04), 40)
    assert fitted.persistence == pytest.approx(0.97, abs=0.002)
    assert fitted.innovation_variance == pytest.approx(0.004, rel=0.04)
    assert fitted.means.area_variance == pytest.approx(0.04, rel=0.15)


def test_a_prediction_decays_from_the_last_sale_toward_the_mean():
    fitted = fit_autoregressive(simulate(80, 8, 6, seed=0), 8)
    means, area = fitted.means.base + fitted.means.index.log_index, fitted.means.areas[2]
    last_price = np.array([means[1] + area + 0.3, np.nan, np.nan])
    predicted = fitted.predict(
        np.full(3, 5), np.array([2, 2, 99]), np.array([1, -1, -1]), last_price
    )
    np.testing.assert_allclose(predicted - means[5], [area + 0.3 * fitted.persistence**4, area, 0])


def test_pair_indexes_equal_the_dense_regressions():
    sales = simulate(300, 8, 6, seed=3)
    pairs = []
    for home in range(300):
        rows = sorted(np.flatnonzero(sales.home == home), key=lambda row: sales.period[row])
        pairs += zip(rows, rows[1:], strict=False)
    first, second = np.array(pairs).T
    bought, sold = np.eye(8)[sales.period[first]], np.eye(8)[sales.period[second]]
    z, price = (sold - bought)[:, 1:], np.exp(sales.log_price)[:, None]

    effects, squares, *_ = np.linalg.lstsq(z, sales.log_price[second] - sales.log_price[first])
    errors = np.sqrt(squares / (len(z) - 7) * np.diag(np.linalg.inv(z.T @ z)))
    np.testing.assert_allclose(np.array(bailey_muth_nourse(sales, 8))[:, 1:], [effects, errors])

    full = sold * price[second] - bought * price[first]
    x, w = full[:, 1:], -full[:, 0]
    residual = w - x @ np.linalg.solve(z.T @ x, z.T @ w)
    gaps = np.column_stack([np.ones(len(z)), sales.period[second] - sales.period[first]])
    weighted = z.T / (gaps @ lsq_linear(gaps, residual**2, (0, np.inf), method="bvls").x)
    expected = -np.log(np.linalg.solve(weighted @ x, weighted @ w))
    np.testing.assert_allclose(case_shiller(sales, 8).log_index[1:], expected)


def test_case_shiller_never_fits_a_negative_variance():
    gap, residual = np.array([1, 1, 2, 9, 10]), np.array([5.0, -5, 0.1, 0.1, 0.1])
    assert np.polyval(np.polyfit(gap, residual**2, 1), 10) < 0
    np.testing.assert_allclose(variance_by_gap(gap, residual), 1)


def test_case_shillers_standard_error_matches_its_spread_over_samples():
    found = np.array([case_shiller(simulate(300, 6, 20, seed), 6) for seed in range(200)])
    np.testing.assert_allclose(found[:, 1].mean(axis=0), found[:, 0].std(axis=0), rtol=0.2)


def test_the_time_dummy_index_is_least_squares_even_with_collinear_features():
    sales = simulate(200, 8, 6, seed=4)
    x = np.column_stack([np.eye(8)[sales.period, 1:], np.eye(6)[sales.area], sales.features])
    effects, squares, *_ = np.linalg.lstsq(x, sales.log_price)
    errors = np.sqrt(squares / (len(x) - x.shape[1]) * np.diag(np.linalg.inv(x.T @ x)))
    useless = [3 * sales.features[:, 0], sales.area, np.full(len(x), 0.1)]
    index = time_dummy(sales._replace(features=np.column_stack([sales.features, *useless])), 8)
    np.testing.assert_allclose(np.array(index)[:, 1:], [effects[:7], errors[:7]])


@pytest.mark.parametrize("method", METHODS)
def test_a_period_without_sales_is_unknown_and_the_rest_track_the_market(method):
    sales = simulate(2000, 8, 6, seed=5)
    index = method(sales.take(~np.isin(sales.period, [0, 4])), 9)
    expected = GROWTH * np.array([np.nan, 0, 1, 2, np.nan, 4, 5, 6, np.nan])
    np.testing.assert_allclose(index.log_index, expected, atol=0.025)
    np.testing.assert_array_equal(np.isnan(index.standard_error), np.isnan(expected))


@pytest.mark.parametrize("method", [bailey_muth_nourse, case_shiller, time_dummy])
def test_periods_cut_off_from_the_rest_are_unknown_not_flat(method):
    sales = from_pairs((0, 100, 2, 300), (1, 100, 3, 110), (3, 110, 4, 121))
    index = method(sales._replace(area=np.minimum(sales.home, 1)), 5)
    np.testing.assert_allclose(np.exp(index.log_index), [np.nan, 1, np.nan, 1.1, 1.21])


@pytest.mark.parametrize("method", METHODS)
def test_no_sales_and_no_resales_are_not_errors(method):
    sales = simulate(2000, 4, 6, seed=6)
    assert np.isnan(method(sales.take(sales.home < 0), 4)).all()
    index = method(sales._replace(home=np.full(len(sales.home), -1)), 4)
    unpaired = method in (bailey_muth_nourse, case_shiller)
    np.testing.assert_allclose(
        index.log_index, np.nan if unpaired else GROWTH * np.arange(4), atol=0.025
    )


def test_pairs_skip_unknown_homes_and_all_but_the_last_sale_in_a_period():
    home, period = np.array([[7, 5], [-1, 0], [7, 2], [-1, 3], [7, 2], [4, 1], [7, 9]]).T
    np.testing.assert_array_equal(consecutive(home, period), [[4, 0], [0, 6]])
