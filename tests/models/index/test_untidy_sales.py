"""Blocks of flats, portfolios, areas that come and go, and land, under an old model and a new."""

from dataclasses import replace

import numpy as np
import pytest
from fitted_cities import QUICK, areas_of, fitted, market_index

from tractwise.models.index.tracts import fit_independent
from tractwise.models.pricing.crowds import fit_crowds
from tractwise.models.sales import join_sales, positions_in
from tractwise.models.simulation import CityPlan, simulate_city

ONSET = 30
SMALL, LARGE = CityPlan(tracts=6, months=36), CityPlan(tracts=48, months=36, sales_rate=8)


def dated(city, seed=0):
    days = np.random.default_rng(seed).integers(1, 29, len(city.sales.month))
    return city.sales._replace(day=days)


def with_added(sales, added):
    both = join_sales([sales, added])
    return both.take(np.argsort(both.month, kind="stable"))


def copies(sales, times, log_change, **columns):
    """More sales in the month of the onset, with no history, that have these columns."""
    month = np.flatnonzero(sales.month == sales.month[0] + ONSET)
    added = sales.take(np.resize(month, round(times * len(month))))
    count = len(added.month)
    homes = added.homes._replace(
        home=np.full(count, "", object),
        **{
            name: np.array([value] * count, getattr(added.homes, name).dtype)
            for name, value in columns.items()
        },
    )
    return added._replace(log_price=added.log_price + log_change, homes=homes)


def largest_moves(sound, troubled):
    """Of the market and the tracts: at first sight, under the old model, and after a refit."""
    onset, moves = sound.month[0] + ONSET, []
    for last, seen in (
        (onset - 4, onset),
        (onset - 4, onset + 5),
        (onset, onset),
        (None, onset + 5),
    ):
        ours, theirs = (
            areas_of(fitted(each, last), each.take(each.month <= seen)).based
            for each in (sound, troubled)
        )
        moves.append([np.abs(ours - theirs)[:, part].max() for part in (-1, slice(-1))])
    return np.max(moves, axis=0)


@pytest.mark.parametrize("plan", [SMALL, LARGE], ids=["small", "large"])
@pytest.mark.parametrize("log_change", [-0.6, -0.1, 0.2])
def test_a_block_of_twice_a_months_sales_moves_neither_the_market_nor_its_tract(plan, log_change):
    sales = dated(simulate_city(plan, 1))
    block = copies(sales, 2, log_change, tract="T0003", position=[np.nan, np.nan])
    market, tracts = largest_moves(sales, with_added(sales, block))
    assert market < 0.015 and tracts < 0.03


@pytest.mark.parametrize("others", [0, 4])
def test_a_small_block_that_opens_a_month_does_not_carry_the_market(others):
    sales = dated(simulate_city(SMALL, 1))
    model, first = (
        fitted(sales, sales.month[0] + ONSET - 1),
        np.sum(sales.month < sales.month[0] + ONSET),
    )
    block = copies(sales, 1, -0.7, tract="T0003", position=[np.nan, np.nan]).take(np.arange(8))
    month = np.flatnonzero(sales.month == sales.month[0] + ONSET)
    so_far = sales.take(np.append(np.arange(first), month[:: len(month) // 4][:others]))
    index, _ = market_index(model, with_added(so_far, block))
    assert index[-1] == pytest.approx(market_index(model, so_far)[0][-1], abs=0.015)


def test_a_portfolio_sold_on_one_day_across_the_city_does_not_move_it():
    sales = dated(simulate_city(SMALL, 2))
    portfolio = copies(sales, 2, -0.2)
    troubled = with_added(sales, portfolio._replace(day=np.full(len(portfolio.day), 15)))
    assert largest_moves(sales, troubled)[0] < 0.015


def test_a_building_is_found_by_its_coordinates_in_a_market_of_one_tract():
    sales = dated(simulate_city(CityPlan(tracts=1, months=36, sales_rate=40), 3))
    block = copies(sales, 2, -0.2, position=[45.0, -100.0])
    assert largest_moves(sales, with_added(sales, block))[0] < 0.015


@pytest.mark.parametrize("is_dated", [True, False], ids=["days", "months only"])
def test_ordinary_sales_make_no_crowds_even_when_they_triple(is_dated):
    sales = dated(simulate_city(replace(LARGE, sales_rate=12), 4))
    sales = sales if is_dated else sales._replace(day=np.ones_like(sales.day))
    is_early = sales.month < sales.month[0] + ONSET
    sales = sales.take(~is_early | (np.arange(len(is_early)) % 3 == 0))
    tract = np.unique(sales.homes.tract, return_inverse=True)[1]
    is_early = sales.month < sales.month[0] + ONSET
    crowds = fit_crowds(sales.take(is_early), tract[is_early])
    assert np.mean(crowds.counts(sales, tract) < 1) < 0.01


@pytest.mark.parametrize("joins", [True, False], ids=["joins", "leaves"])
@pytest.mark.parametrize("seed", range(3))
def test_the_cheaper_half_of_a_city_comes_or_goes_without_moving_the_market_or_a_region(
    joins, seed
):
    # All tracts grow alike, so that the market's true index is the same with them and without.
    city = simulate_city(replace(LARGE, cluster_sd=0, own_sd=0, price_drift_sd=0), seed)
    level = city.true_level[0][positions_in(city.tracts, city.sales.homes.tract)]
    is_cheap, onset = level < np.median(level), city.sales.month[0] + ONSET
    sales = city.sales._replace(log_price=city.sales.log_price - 0.5 * is_cheap)
    sales = sales.take(~is_cheap | ((sales.month >= onset) == joins))
    truth = np.log(city.true_market() / 100)[ONSET - 3 :, None]
    for last in (onset - 4, onset, None):
        model = fitted(sales, last)
        areas, groups = areas_of(model, sales, None), np.s_[ONSET - 3 :, -len(model.groups) :]
        error = np.abs(areas.based[groups] - truth)
        assert error[:, 0].max() < 0.015 and np.median(error.max(axis=0)) < 0.015
        # A ZIP code of newcomers has few sales, and its interval must say so.
        assert np.all(error < 3 * np.sqrt(areas.variance[groups]))


def test_areas_that_replace_all_the_old_ones_speak_of_growth_once_their_levels_are_learnt():
    city = simulate_city(LARGE, 5)
    since = city.sales.month - city.sales.month[0] - ONSET
    renamed = np.where(since >= 0, city.sales.homes.tract + "-new", city.sales.homes.tract)
    sales = city.sales._replace(
        log_price=city.sales.log_price + 0.1 * (since >= 2),
        homes=city.sales.homes._replace(tract=renamed),
    )
    index, _ = market_index(fitted(sales, sales.month[0] + ONSET - 1), sales)
    assert index[-1] == pytest.approx(np.log(city.true_market()[-1] / 100) + 0.1, abs=0.025)


def test_land_does_not_move_the_index_but_a_sale_off_plan_counts():
    sales = simulate_city(SMALL, 6).sales
    unbuilt = [1500, -1, np.nan]
    lots = copies(sales, 1, -1.0, numbers=unbuilt)
    assert largest_moves(sales, with_added(sales, lots))[0] < 0.005
    model = fitted(sales, sales.month[0] + ONSET - 1)
    low, high = (
        market_index(model, with_added(sales, copies(sales, 1, change, numbers=unbuilt)))[0][ONSET]
        for change in (0.0, 0.1)
    )
    assert high - low > 0.002


@pytest.mark.parametrize("shared_sd", [0.0, 0.04])
def test_the_error_that_a_tracts_sales_of_one_month_share_is_estimated(shared_sd):
    rng, shape = np.random.default_rng(0), (60, 80)
    precision = rng.poisson(6, shape) / 0.1**2
    mean = np.cumsum(rng.normal(0, 0.005, shape), axis=0) + rng.normal(0, shared_sd, shape)
    mean += rng.normal(size=shape) / np.sqrt(np.maximum(precision, 1))
    alone, shared = fit_independent(mean, precision, 0.01)
    assert np.sqrt(shared) == pytest.approx(shared_sd, abs=0.007)
    assert np.sqrt(alone.own_variance) == pytest.approx(0.005, rel=0.2)


@pytest.mark.slow
def test_clusters_earn_their_weight_where_tracts_share_shocks_and_nowhere_else():
    options, shares = replace(QUICK, clusters=True, shared_factors=False), []
    for cluster_sd, own_sd in ((0.03, 0.003), (0, 0.03)):
        plan = CityPlan(
            tracts=16, clusters=2, cluster_sd=cluster_sd, own_sd=own_sd, price_drift_sd=0
        )
        sales, model = simulate_city(plan, 3).sales, None
        for months in (36, 48, 60, 72):
            model = fitted(sales, sales.month[0] + months - 1, options, model)
        shares.append(model.filters.cluster_share)
    assert shares[0] > 0.7 and shares[1] < 0.3
    assert (
        fitted(sales, options=replace(options, cluster_share=1))
        .filters.weighted_groupings()[1]
        .tolist()
        == [1 / 8] * 8
    )
