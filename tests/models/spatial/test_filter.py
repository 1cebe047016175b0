import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tractwise.models.spatial import FilterSettings, fit_spatial_filter, morans_i
from tractwise.models.spatial.candidates import broad_patterns, cross_products
from tractwise.models.spatial.moran import moran_eigenvectors, place_knots

QUICK = FilterSettings(knots=300, iterations=5000)


def surfaces(points):
    east, north = points.T
    return np.column_stack([0.2 * np.sin(east) * np.cos(north), 0.5 * np.sin(east / 2), 0 * east])


def city(sales, seed=0):
    rng = np.random.default_rng(seed)
    points, features = rng.uniform(0, 10, (sales, 2)), rng.normal(0, 0.2, (sales, 2))
    truth = surfaces(points)
    residual = truth[:, 0] + np.sum(truth[:, 1:] * features, axis=1) + rng.normal(0, 0.1, sales)
    return points, features, residual, np.ones(sales)


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


@pytest.fixture(scope="module")
def fitted():
    return fit_spatial_filter(*city(5000), seed=0, settings=QUICK)


def test_eigenvectors_are_those_of_the_dense_centred_connectivity_matrix():
    points = city(200)[0]
    ties, _ = place_knots(points, 40, np.random.default_rng(0)).ties(points)
    values, at_knots = moran_eigenvectors(ties, np.ones(200))
    dense, centring = ties.toarray(), np.eye(200) - 1 / 200
    expected, vectors = np.linalg.eigh(centring @ (dense / dense.sum(axis=0) @ dense.T) @ centring)
    np.testing.assert_allclose(values, expected[::-1][: len(values)], atol=1e-10)
    overlap = (ties @ at_knots).T @ vectors[:, ::-1][:, : len(values)]
    np.testing.assert_allclose(np.abs(overlap), np.eye(len(values)), atol=1e-7)


def test_integrating_out_the_fine_eigenvectors_equals_dense_generalised_least_squares(monkeypatch):
    monkeypatch.setattr("tractwise.models.spatial.candidates.ROWS_AT_ONCE", 64)
    points, features, residual, _ = city(200)
    rng = np.random.default_rng(1)
    weight = rng.uniform(0.1, 1, 200)
    ties, _ = place_knots(points, 40, rng).ties(points)
    eigenvectors = moran_eigenvectors(ties, weight)
    broad, fine = broad_patterns(eigenvectors, 3, weight.sum()), eigenvectors.at_knots[:, 3:]
    observed = np.column_stack([np.ones(200), features, residual])
    variance = rng.uniform(0.5, 5, fine.shape[1])

    columns = [regressor * pattern for regressor in observed.T[:-1] for pattern in (ties @ broad).T]
    z = np.column_stack([*columns, residual])
    z -= np.average(z, axis=0, weights=weight)
    covariance = np.diag(1 / weight) + (ties @ fine) * variance @ (ties @ fine).T
    gram = cross_products(ties, broad, fine, observed, weight).without_fine(variance)
    np.testing.assert_allclose(gram, z.T @ np.linalg.solve(covariance, z), atol=1e-9)


def test_morans_i_equals_its_definition():
    points, _, residual, _ = city(150)
    connected = np.zeros((150, 150))
    np.put_along_axis(connected, np.argsort(cdist(points, points))[:, 1:9], 1, axis=1)
    z = residual - residual.mean()
    expected = 150 / connected.sum() * (z @ connected @ z) / (z @ z)
    assert morans_i(points, residual[:, None])[0] == pytest.approx(expected)


def test_known_surfaces_are_recovered_at_homes_that_never_sold(fitted):
    points = city(1000, seed=9)[0]
    assert np.all(rms(fitted.coefficients(points) - surfaces(points)) < [0.02, 0.06, 0.02])


def test_the_filter_removes_spatial_autocorrelation(fitted):
    assert fitted.moran_before > 0.3
    assert abs(fitted.moran_after) < 0.05


def test_the_varying_slope_is_selected(fitted):
    assert np.sum(fitted.inclusion[1, 1:] > 0.99) >= 3
    assert fitted.inclusion[2].max() < 0.99


def test_pure_noise_is_not_mapped():
    points, features, _, weight = city(2000)
    noise = np.random.default_rng(5).normal(0, 0.1, 2000)
    fitted = fit_spatial_filter(points, features, noise, weight, seed=0, settings=QUICK)
    assert rms(fitted.effect(points, features)) < 0.01


def test_homes_without_coordinates_or_far_away_get_no_effect(fitted):
    points = np.array([[np.nan, np.nan], [1.0, np.nan], [60.0, 5.0], [1.5, 3.1]])
    effect = fitted.effect(points, np.zeros((4, 2)))
    np.testing.assert_array_equal(effect[:3], 0)
    assert effect[3] == pytest.approx(-0.2, abs=0.05)
    np.testing.assert_array_equal(fitted.effect(points[:1], np.ones((1, 2))), 0)


@pytest.mark.parametrize("sites", [np.full((1, 2), np.nan), np.arange(8.0).reshape(4, 2)])
def test_there_is_no_filter_without_a_map(sites):
    _, *rest = city(200)
    assert fit_spatial_filter(np.resize(sites, (200, 2)), *rest, seed=0) is None


@pytest.mark.parametrize("settings", [QUICK, FilterSettings(search="stepwise", prior_scale=100)])
def test_rare_constant_and_repeated_features_do_not_make_the_fit_singular(settings):
    points, features, residual, weight = city(400)
    awkward = np.column_stack([features, features[:, 0], np.zeros(400), np.arange(400) == 7])
    fitted = fit_spatial_filter(points, awkward, residual, weight, seed=0, settings=settings)
    assert rms(residual - fitted.effect(points, awkward)) < 0.75 * rms(residual)


def test_one_odd_sale_does_not_set_the_worth_of_a_rare_feature():
    points, _, residual, weight = city(400)
    rare = np.where(np.arange(400) == 7, 0.02, 0.0)[:, None]
    residual[7] += 0.5
    fitted = fit_spatial_filter(points, rare, residual, weight, seed=0, settings=QUICK)
    # Fitting that sale exactly would take a slope of 25.
    assert np.abs(fitted.coefficients(points)[:, 1]).max() < 1


@pytest.mark.parametrize("effect", [0.01, -0.001])
def test_a_feature_with_next_to_no_city_wide_effect_gets_its_local_worth(effect):
    points, features, residual, weight = city(2000)
    lot = np.random.default_rng(4).normal(size=2000)
    features = np.column_stack([features, effect * lot])
    fitted = fit_spatial_filter(
        points, features, residual + 0.1 * lot, weight, seed=0, settings=QUICK
    )
    np.testing.assert_allclose(effect * fitted.coefficients(points)[:, 3], 0.1, atol=0.015)


@pytest.mark.parametrize("value", [1e-17, 0.001])
def test_a_feature_that_no_sale_differs_in_gets_no_large_slope(value):
    points, _, residual, weight = city(400)
    same = np.full((400, 1), value)
    fitted = fit_spatial_filter(points, same, residual, weight, seed=0, settings=QUICK)
    assert np.abs(fitted.coefficients(points)[:, 1]).max() < 0.1


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_hundred_equal_prices_with_no_features_give_that_price(level):
    points, none = np.round(city(100)[0] / 2), np.empty((100, 0))
    fitted = fit_spatial_filter(points, none, np.full(100, level), np.ones(100), seed=0)
    np.testing.assert_allclose(fitted.effect(points, none), level, atol=1e-6)


def test_a_sale_with_no_weight_has_no_say():
    points, features, residual, weight = city(500)
    weight[0] = 1e-12
    effects = []
    for residual[0] in (0.0, 50.0):
        fitted = fit_spatial_filter(points, features, residual, weight, seed=3, settings=QUICK)
        effects.append(fitted.effect(points, features))
    np.testing.assert_allclose(*effects, atol=1e-6)


def test_memory_per_sale_is_far_below_a_dense_row():
    sales = city(40_000)
    tracemalloc.start()
    fit_spatial_filter(*sales, seed=0, settings=QUICK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 40_000 < 1500
