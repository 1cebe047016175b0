"""Spatial filters, submarkets and repeat sales, on Seattle's sales."""

from pathlib import Path

import numpy as np
from harness import Comparison, Costs, Stopwatch, in_turns, require, trial
from paper_valuation import Seattle, least_squares, read, rms
from scipy.special import logsumexp
from seattle import seattle_sales

from tractwise.models.arrays import Flags, Floats, Ints
from tractwise.models.repeat_sales import Transactions, fit_autoregressive
from tractwise.models.spatial import fit_spatial_filter
from tractwise.models.submarkets import Mixture, fit_mixture, fit_submarkets
from tractwise.models.submarkets.mixture import MOST_COMPONENTS, log_density

SPATIAL_SALES, HELD_OUT = 10_000, 2_000
# Waterfront and townhouse are constant in most neighbourhoods, which makes GWR singular.
SPATIAL_FEATURES = 6
SUBMARKET_SALES = 108_488


def _hedonic(city: Seattle, features: Floats, train: Flags) -> tuple[Floats, Floats]:
    """Each feature's centred effect, and the residual of a regression on them and the months."""
    months = np.eye(city.month.max() + 1)[city.month, 1:]
    slopes, residual = least_squares(np.column_stack([features, months]), city.log_price, train)
    return (features - features[train].mean(axis=0)) * slopes[: features.shape[1]], residual


def spatial(data: Path) -> list[Comparison]:
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    city = read(seattle_sales(data))
    rows = np.random.default_rng(0).permutation(len(city.home))
    train, test = rows[:SPATIAL_SALES], rows[-HELD_OUT:]
    is_training = np.isin(np.arange(len(rows)), train)
    effects, residual = _hedonic(city, city.features[:, :SPATIAL_FEATURES], is_training)

    def filtered(rows: Ints) -> Floats:
        known = city.points[rows], effects[rows], residual[rows], np.ones(len(rows))
        fitted = fit_spatial_filter(*known, seed=0)
        assert fitted is not None
        return fitted.effect(city.points[test], effects[test])

    def ours(watch: Stopwatch) -> Floats:
        with watch:
            return filtered(train)

    def peer(watch: Stopwatch) -> Floats:
        known = city.points[train], residual[train, None], effects[train]
        with watch:
            model = GWR(*known, Sel_BW(*known, n_jobs=1).search(), n_jobs=1)
            # Given a scale and residuals, it does not first fit at every sale to find them.
            found = model.predict(city.points[test], effects[test], 1.0, residual[train])
            return found.predictions.ravel()

    filtered(train[:200])
    before, theirs, after = in_turns(ours, rounds=2)[0], trial(peer), in_turns(ours, rounds=2)[0]
    error, peer_error = (rms(residual[test] - each.answer) for each in (before[0], theirs))
    finding = f"held-out RMSE {error:.4f}; GWR's {peer_error:.4f}"
    costs = Costs.of(before + after), Costs.of([theirs])
    require(error <= peer_error, f"{finding} (ours took {costs[0]}; GWR {costs[1]})")
    work = f"Spatial filter refit, {SPATIAL_SALES:,} sales, beside mgwr's GWR and bandwidth search"
    return [Comparison(work, *costs, finding, at_least=10)]


def _mean_log_density(mixture: Mixture, values: Floats) -> float:
    densities = log_density(values - mixture.mean[:, None], mixture.variance)
    return float(np.mean(logsumexp(densities, axis=0, b=mixture.share[:, None])))


def submarkets(data: Path) -> list[Comparison]:
    from sklearn.mixture import GaussianMixture

    city, rng = read(seattle_sales(data)), np.random.default_rng(0)
    effects, residual = _hedonic(city, city.features, np.ones(len(city.home), np.bool_))
    # Seattle has fewer sales than the paper, so four in five are resampled and jittered.
    test, pool = np.split(rng.permutation(len(residual)), [len(residual) // 5])
    rows = rng.choice(pool, SUBMARKET_SALES)
    values = residual[rows] + rng.normal(0, 0.01, len(rows))
    homes = city.points[rows], effects[rows], city.zip[rows]

    def mixture(watch: Stopwatch) -> Mixture:
        with watch:
            return fit_mixture(values, np.random.default_rng(0))

    def whole(watch: Stopwatch) -> Mixture:
        with watch:
            return fit_submarkets(*homes, values, np.ones(len(rows)), seed=0).mixture

    def peer(watch: Stopwatch) -> Mixture:
        column, counts = values[:, None], range(1, MOST_COMPONENTS + 1)
        with watch:
            fits = [GaussianMixture(count, random_state=0).fit(column) for count in counts]
            best = min(fits, key=lambda fit: fit.bic(column))
        return Mixture(best.weights_, best.means_.ravel(), best.covariances_.ravel())

    fit_mixture(values[:500], rng)
    *ours, theirs = in_turns(mixture, whole, peer, rounds=3)
    peer_score = _mean_log_density(theirs[0].answer, residual[test])
    works = (
        (f"Submarkets of {len(rows):,} sales, beside scikit-learn's mixtures swept by BIC", 10),
        ("The same with membership and a hedonic model for each, which the peer lacks", None),
    )
    comparisons = []
    for (work, target), trials in zip(works, ours, strict=True):
        score = _mean_log_density(trials[0].answer, residual[test])
        finding = f"held-out log density {score:.4f} a sale; the peer's {peer_score:.4f}"
        require(score >= peer_score - 0.001, finding)
        comparisons.append(Comparison(work, Costs.of(trials), Costs.of(theirs), finding, target))
    return comparisons


def repeat_sales(data: Path) -> list[Comparison]:
    from statsmodels.regression.mixed_linear_model import MixedLM

    city = read(seattle_sales(data))
    months = int(city.month.max()) + 1
    sales = Transactions(city.home, city.month, city.zip, city.log_price, city.features[:, :0])
    # Sales are in order of date. Hold out the last sale of every other home that was resold.
    rows_of: dict[int, list[int]] = {}
    for row, home in enumerate(city.home.tolist()):
        rows_of.setdefault(home, []).append(row)
    earlier, later = np.array([rows[-2:] for rows in rows_of.values() if len(rows) > 1])[::2].T
    train, test = sales.take(np.setdiff1d(np.arange(len(city.home)), later)), sales.take(later)

    def ours(watch: Stopwatch) -> Floats:
        with watch:
            fit = fit_autoregressive(train, months)
        return fit.predict(test.period, test.area, city.month[earlier], city.log_price[earlier])

    def peer(watch: Stopwatch) -> Floats:
        with watch:
            fit = MixedLM(train.log_price, np.eye(months)[train.period], train.area).fit(reml=False)
        effects = {area: effect.iloc[0] for area, effect in fit.random_effects.items()}
        return fit.fe_params[test.period] + [effects.get(area, 0.0) for area in test.area]

    mine, theirs = in_turns(ours, peer, rounds=5)
    error, peer_error = (rms(test.log_price - trials[0].answer) for trials in (mine, theirs))
    finding = require(error <= peer_error, f"held-out RMSE {error:.4f}; MixedLM's {peer_error:.4f}")
    work = f"AR repeat sales, {len(train.home):,} sales, beside statsmodels' MixedLM"
    return [Comparison(work, Costs.of(mine), Costs.of(theirs), finding, at_least=10)]
