from dataclasses import replace

import numpy as np
import pytest
from paper_clusters import OWN_SD, PAPER_LABELS, PAPER_MONTHS, TABLE_2, score, simulate

from tractwise.models.clusters import PUBLISHED, Draw, SamplerSettings, carry_over, sample_clusters
from tractwise.models.clusters.emissions import monthly_cells, summarise
from tractwise.models.clusters.records import LENGTHS
from tractwise.models.clusters.tract_filter import Dynamics

SHORT = SamplerSettings(sweeps=24, burn_in=8, kept=5)


@pytest.fixture(scope="module")
def city():
    return simulate(0.9, 0.1, np.repeat([0, 1], 5), months=40, seed=0)


@pytest.fixture(scope="module")
def posterior(city):
    return fit(city.sales)


def fit(sales, seed=0, start=(), level_variance=0.05, **changes):
    settings = replace(SHORT, **changes)
    return sample_clusters(
        sales, level_variance=level_variance, settings=settings, seed=seed, start=start
    )


def only(sales, chosen):
    return sales._replace(**{name: getattr(sales, name)[chosen] for name in sales._fields[:5]})


@pytest.mark.parametrize(("persistence", "loading", "paper_gain"), TABLE_2)
def test_the_papers_simulations_are_reproduced(persistence, loading, paper_gain):
    city = simulate(persistence, loading, PAPER_LABELS, PAPER_MONTHS, seed=0)
    scores = score(city, SamplerSettings(chains=1, sweeps=140, burn_in=60), seed=0)
    gain = 1 - scores.clustered / scores.independent
    assert gain >= paper_gain or scores.clustered <= 1.05 * scores.oracle
    assert loading < 0.1 or scores.hamming <= 0.05


def test_levels_slopes_and_weighted_noise_are_told_apart_from_the_states(dense):
    # Only mean reversion tells a level from a lasting state, and that takes years to show.
    city = simulate(0.9, 0.1, np.repeat([0, 1], 5), months=120, seed=0)
    rng, sales = np.random.default_rng(1), city.sales
    weight = np.where(rng.random(len(sales.value)) < 0.3, 0.05, 1.0)
    value = sales.value + rng.normal(0, 0.5, 10)[sales.tract]
    value += rng.normal(0, 0.115 * np.sqrt(1 / weight - 1))
    sales = sales._replace(value=value, weight=weight)
    found = fit(sales, level_variance=0.25, sweeps=150, burn_in=50)
    truth = replace(
        dense(),
        cells=monthly_cells(summarise(sales, 0.25), city.slopes, np.full(10, 0.115**2)),
        dynamics=Dynamics(city.persistence, city.loading, OWN_SD**2),
    )
    best = np.hstack([truth.smoothed(members) for members in np.arange(10).reshape(2, 5)])
    assert np.linalg.norm(found.states - city.states) < 1.1 * np.linalg.norm(best - city.states)
    assert np.median(found.noise) ** 0.5 == pytest.approx(0.115, rel=0.1)
    assert np.abs(found.slopes - city.slopes).mean() < 0.015


def test_tracts_that_do_not_move_get_shocks_near_zero():
    still = simulate(0.99, 0.0, np.arange(40), months=60, seed=0)
    sales = still.sales
    flat = sales._replace(value=sales.value - still.states[sales.month, sales.tract])
    found = fit(flat, sweeps=400, burn_in=40, kept=40)
    shocks = [np.sqrt(draw.own_variance + np.mean(draw.loading**2)) for draw in found.draws]
    assert np.median(shocks) < 0.003
    assert np.abs(found.states).max() < 0.005


def test_the_seed_alone_decides_the_result(city, posterior):
    np.testing.assert_equal(fit(city.sales, threads=2), posterior)
    assert not np.array_equal(fit(city.sales, seed=1).states, posterior.states)


def test_left_to_themselves_chains_stop_once_they_agree_and_sooner_from_a_warm_start(city):
    cold = fit(city.sales, sweeps=None, burn_in=60, kept=4)
    assert 60 + LENGTHS[0] <= cold.sweeps < 60 + LENGTHS[-1]
    assert all(cold.ess[name] >= 8 and cold.rhat[name] <= 1.25 for name in PUBLISHED)
    np.testing.assert_equal(fit(city.sales, sweeps=cold.sweeps, burn_in=60, kept=4), cold)
    assert fit(city.sales, sweeps=None, burn_in=60, kept=32).sweeps > cold.sweeps
    warm = fit(city.sales, start=cold.last, sweeps=None, burn_in=60, kept=4)
    assert warm.sweeps - 20 in LENGTHS
    assert fit(city.sales, start=cold.last).sweeps == SHORT.sweeps


def test_the_order_of_the_sales_is_irrelevant(city, posterior):
    backwards = fit(only(city.sales, slice(None, None, -1)))
    np.testing.assert_allclose(backwards.states, posterior.states, atol=1e-6)


def test_kept_draws_are_distinct_and_numbered_without_gaps(posterior):
    assert len({draw.noise_scale for draw in posterior.draws}) == 5
    assert len(posterior.last) == 2
    assert all(np.bincount(draw.labels).all() for draw in posterior.draws)


@pytest.mark.parametrize(
    ("changes", "size"), [({"largest_cluster": 3}, 3), ({"cluster": False}, 1)]
)
def test_no_cluster_exceeds_the_limit_even_from_a_larger_start(city, posterior, changes, size):
    start = posterior.last[0]._replace(labels=np.zeros(10, np.int64))
    found = fit(city.sales, start=[start], burn_in=0, kept=48, **changes)
    assert max(np.bincount(draw.labels).max() for draw in found.draws) == size
    assert np.bincount(found.partition).max() <= size


def test_a_stored_draw_resumes_at_the_answer_and_is_left_untouched(city):
    before = fit(city.sales, sweeps=80, burn_in=60).last[0]
    stored = Draw._make(np.array(field) for field in before)
    found = fit(city.sales, start=[stored], sweeps=4, burn_in=0)
    np.testing.assert_equal(stored, before)
    assert found.together[1, :5].mean() > 0.7 > 0.3 > found.together[1, 5:].mean()
    assert all(np.abs(draw.loading).mean() > 0.06 for draw in found.draws)


def test_carry_over_follows_tracts_and_starts_new_ones_alone(posterior):
    draw = posterior.last[0]._replace(labels=np.repeat([0, 1], 5))
    carried = carry_over(draw, np.array([7, -1, 9, -1]))
    assert carried.labels.tolist() == [0, 1, 0, 2]
    for name in ("persistence", "loading", "noise", "slopes"):
        np.testing.assert_equal(getattr(carried, name)[[0, 2]], getattr(draw, name)[[7, 9]])
    np.testing.assert_equal(carried.slopes[1], draw.slope_mean)


@pytest.mark.parametrize("covariates", [0, 2])
def test_a_start_survives_new_tracts_and_other_covariates(city, posterior, covariates):
    sales = city.sales
    dropped = (sales.covariates * city.slopes[sales.tract])[:, covariates:].sum(axis=1)
    sales = sales._replace(
        value=sales.value - dropped, covariates=sales.covariates[:, :covariates], tracts=12
    )
    start = [carry_over(draw, np.r_[np.arange(10), -1, -1]) for draw in posterior.last]
    found = fit(sales, start=start, level_variance=0.0)
    assert found.slopes.shape == (12, covariates)
    assert np.corrcoef(found.states[:, :10].ravel(), city.states.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("tracts", "months"), [(10, 1), (1, 3), (10, 0)])
def test_hardly_any_data_gives_finite_answers(city, tracts, months):
    sales = only(city.sales, (city.sales.tract < tracts) & (city.sales.month < months))
    found = fit(sales._replace(tracts=tracts, months=max(months, 1)))
    assert found.states.shape == (max(months, 1), tracts)
    diagnostics = [*found.rhat.values(), *found.ess.values()]
    for values in (found.states, found.noise, found.slopes, found.membership, diagnostics):
        assert np.isfinite(values).all()
    assert all(np.abs(draw.persistence).max() < 1 for draw in found.draws)


@pytest.mark.parametrize(
    ("field", "bad"),
    [("tract", 10), ("month", -1), ("value", np.nan), ("weight", 0.0), ("covariates", np.inf)],
)
def test_a_bad_sale_is_named(city, field, bad):
    column = getattr(city.sales, field).copy()
    column[7] = bad
    with pytest.raises(ValueError, match=f"sale 7: {field}"):
        fit(city.sales._replace(**{field: column}))


def test_a_start_for_other_tracts_points_to_carry_over(city, posterior):
    with pytest.raises(ValueError, match="carry_over"):
        fit(city.sales._replace(tracts=11), start=posterior.last)


@pytest.mark.parametrize("changes", [{"chains": 0}, {"burn_in": 22}, {"kept": 33}])
def test_impossible_settings_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes)).replace("kept", "keep")):
        replace(SHORT, **changes)
