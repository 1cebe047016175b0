"""Large shocks: their odds against a joint Gaussian, and what the index makes of each kind."""

from dataclasses import replace

import numpy as np
import pytest
from fitted_cities import fitted, inputs, market_index
from scipy.stats import multivariate_normal

from tractwise.models.arrays import Z90
from tractwise.models.index import shocks
from tractwise.models.index.factors import no_factors
from tractwise.models.index.market import TREND_STATES, Dynamics, Market
from tractwise.models.index.online import CheckpointTooLate, track
from tractwise.models.simulation import CityPlan, simulate_city

MARKET = Market(0.0, Dynamics(), no_factors(1))
MONTHS, FITTED = 48, 42
SINCE = np.arange(MONTHS) - FITTED + 1  # 1 in the first month after the fit


def brute_force(level, precision):
    """The chance of each kind of large shock in each month, if at most one happened."""
    system, months = MARKET.system(), len(level)
    row = MARKET.seen_by_sales(1)[0] @ system.readout
    effect = np.zeros((months, months, TREND_STATES))
    for t in range(months):
        for s in range(t + 1):
            effect[t, s] = row @ np.linalg.matrix_power(system.transition, t - s)
    variance = [np.diag(MARKET.prior(system).covariance), *[np.diag(system.shocks)] * (months - 1)]
    usual = np.einsum("tsk,sk,usk->tu", effect, variance, effect) + np.diag(1 / precision)

    def density(added):
        return multivariate_normal(np.full(months, level[0]), usual + added).pdf(level)

    weights, odds = 1 / shocks.SCALES / np.sum(1 / shocks.SCALES), np.zeros((3, months))
    for kind, month in np.ndindex(3, months):
        if month and (g := effect[:, month, kind]).any():
            sizes = shocks.SMALLEST[kind] * shocks.SCALES
            factor = weights @ [density(size**2 * np.outer(g, g)) for size in sizes] / density(0)
            odds[kind, month] = factor / (shocks.RARITY - 1)
    return odds / (1 + odds.sum())


def test_the_chance_of_each_kind_of_shock_is_that_of_a_joint_gaussian():
    level, precision = np.array([0, 0.004, -0.002, 0.003, 0.06, 0.07]), np.full(6, 0.008**-2)
    expected = brute_force(level, precision).sum(axis=1)
    found = MARKET.all_shocks(np.array([level, precision, 0 * level]))
    assert 0.2 < expected.sum() < 0.9
    assert found.rate * (shocks.RARITY + 6) - 1 == pytest.approx(expected, rel=1e-6)


def test_noise_is_seldom_taken_for_a_shock():
    rng, precision, shocked = np.random.default_rng(0), np.full(60, 0.03**-2), []
    for _ in range(200):
        level = np.cumsum(rng.normal(0, 0.003, 60)) + rng.normal(0, 0.03, 60)
        shocked.append(
            MARKET.all_shocks(np.array([level, precision, 0 * level])).variance.max() > 0.03**2
        )
    assert np.mean(shocked) < 0.1


def moved(seed, path):
    """A calm city whose log prices gain `path`; a model from before; and the true market."""
    city = simulate_city(CityPlan(tracts=6, months=MONTHS, sales_rate=5, cluster_sd=0), seed)
    first = city.sales.month[0]
    sales = city.sales._replace(log_price=city.sales.log_price + path[city.sales.month - first])
    return sales, fitted(sales, first + FITTED - 1), np.log(city.true_market() / 100)


def test_a_sharp_turn_is_followed_and_its_interval_holds():
    rise, misses, steady_misses = 0.025 * np.maximum(SINCE, 0), [], []
    for seed in range(12):
        sales, model, truth = moved(seed, rise)
        market = model.filters.market
        never = replace(market, shocks=market.shocks._replace(rate=np.full(3, 1e-300)))
        steady = replace(model, filters=replace(model.filters, market=never))
        for each, found in ((model, misses), (steady, steady_misses)):
            index, spread = market_index(each, sales)
            found.append((truth[-1] + rise[-1] - index[-1], spread[-1]))
    (lag, spread), (steady_lag, _) = np.transpose(misses), np.transpose(steady_misses)
    assert steady_lag.mean() > 0.03 and lag.mean() < steady_lag.mean() / 2
    assert np.mean(np.abs(lag) < Z90 * spread) >= 0.75


def test_one_odd_month_widens_the_interval_and_the_next_says_whether_it_lasted():
    for path in (0.25 * (SINCE == 1), 0.25 * (SINCE >= 1)):
        sales, model, truth = moved(0, path)
        index, spread = market_index(model, sales.take(sales.month <= sales.month[0] + FITTED))
        assert spread[-1] > 2 * spread[-2] and index[-1] - truth[FITTED] < 0.22
        lasting = truth + path[-1] * (SINCE >= 1)
        for each in (model, fitted(sales)):
            assert np.abs(market_index(each, sales)[0] - lasting)[FITTED - 2 :].max() < 0.04


@pytest.mark.parametrize("rate", [1.95583, 7.5345, 1000, 1 / 3])
def test_a_new_currency_is_in_the_prices_and_not_in_the_index(rate):
    sales, model, truth = moved(1, -np.log(rate) * (SINCE >= 1))
    first_sight = sales.take(sales.month <= sales.month[0] + FITTED)
    for each, known in ((model, first_sight), (model, sales), (fitted(sales), sales)):
        paths = track(each.filters, *inputs(each, known), range(12))
        index = paths.areas.based[:, -1]
        assert np.abs(index - truth[: len(index)])[FITTED:].max() < 0.035
        [step] = paths.shocks.steps
        assert step == (FITTED, pytest.approx(-np.log(rate), abs=0.06), True)
    assert np.diff(paths.areas.level[:, -1])[FITTED - 1] == pytest.approx(-np.log(rate), abs=0.06)


def test_sizes_that_change_their_unit_do_not_move_the_index():
    sales, model, truth = moved(2, np.zeros(MONTHS))
    sales.homes.numbers[sales.month >= sales.month[0] + FITTED, 0] *= 0.0929
    first_sight = sales.take(sales.month <= sales.month[0] + FITTED)
    for each, known in ((model, first_sight), (model, sales), (fitted(sales), sales)):
        index, _ = market_index(each, known)
        assert np.abs(index - truth[: len(index)])[FITTED:].max() < 0.05


def test_no_checkpoint_lies_past_a_shock_that_later_sales_may_change():
    sales, model, _ = moved(0, 0.025 * np.maximum(SINCE, 0))
    months, market = inputs(model, sales)
    whole = track(model.filters, months, market, range(12), keep=MONTHS - 1)
    start = whole.checkpoint.elapsed
    assert FITTED <= start < MONTHS - 1 and whole.shocks.variance[start].any()
    resumed = track(model.filters, months[start:], market, range(12), whole.checkpoint, start)
    for ours, theirs in zip(resumed.areas, whole.areas, strict=True):
        np.testing.assert_allclose(ours, theirs[start:], atol=1e-12)
    np.testing.assert_allclose(resumed.own_share, whole.own_share[start:])

    unaware = track(
        model.filters,
        [*months[:FITTED], *months[FITTED - 2 : FITTED]],
        market,
        range(12),
        keep=FITTED + 1,
    )
    assert unaware.checkpoint.elapsed == FITTED + 1
    with pytest.raises(CheckpointTooLate):
        track(model.filters, months[FITTED + 1 :], market, range(12), unaware.checkpoint)
