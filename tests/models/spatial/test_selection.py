from itertools import product

import numpy as np
import pytest
from scipy import stats

from tractwise.models.spatial.selection import log_bayes_factor, sample_models, stepwise, sweep


def regression(sales, candidates, effect, seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(sales, candidates)) + 0.7 * rng.normal(size=(sales, 1))
    y = z @ (effect * np.linspace(0, 1, candidates) ** 2) + rng.normal(size=sales)
    return z - z.mean(axis=0), y - y.mean()


def gram_of(z, y):
    both = np.column_stack([z, y])
    return both.T @ both


def log_marginal(z, y, variance, included):
    """Equation (11) as printed, and the posterior mean."""
    chosen, coefficients = z[:, included], np.zeros(len(included))
    precision = chosen.T @ chosen + np.diag(1 / variance[included])
    coefficients[included] = np.linalg.solve(precision, chosen.T @ y)
    determinants = np.linalg.slogdet(precision)[1] + np.log(variance[included]).sum()
    return -0.5 * (determinants + (len(y) - 1) * np.log(y @ (y - z @ coefficients))), coefficients


def test_sweeping_gives_the_partitioned_inverse_and_can_be_undone():
    gram = gram_of(*regression(30, 6, 1.0, seed=0))
    swept, inside, outside = gram.copy(), [1, 4], [0, 2, 3, 5, 6]
    for column, entering in [(4, True), (2, True), (1, True), (2, False)]:
        sweep(swept, column, entering)
    swept = np.tril(swept) + np.tril(swept, -1).T
    inverse, across = np.linalg.inv(gram[np.ix_(inside, inside)]), gram[np.ix_(inside, outside)]
    np.testing.assert_allclose(swept[np.ix_(inside, inside)], -inverse)
    np.testing.assert_allclose(swept[np.ix_(inside, outside)], inverse @ across)
    rest = gram[np.ix_(outside, outside)] - across.T @ inverse @ across
    np.testing.assert_allclose(swept[np.ix_(outside, outside)], rest)


@pytest.mark.parametrize("changed", [[1], [0], [5, 3, 0, 4]])
def test_a_move_is_scored_as_the_papers_marginal_likelihood(changed):
    z, y = regression(30, 6, 1.0, seed=1)
    before = np.array([True, False, True, True, False, False])
    after = before ^ np.isin(np.arange(6), changed)
    swept = gram_of(z, y) + np.diag([1.0] * 6 + [0.0])
    for column in np.flatnonzero(before):
        sweep(swept, column, True)
    expected = log_marginal(z, y, np.ones(6), after)[0] - log_marginal(z, y, np.ones(6), before)[0]
    assert log_bayes_factor(swept, before, np.array(changed), 30) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("candidates", "effect", "scale"),
    [(12, 0.5, 0.3), (12, 0.0, 100.0), (3, 3.0, 1.0)],
    ids=["spread out", "nearly empty", "nearly full"],
)
def test_inclusion_probabilities_match_exact_enumeration(candidates, effect, scale):
    z, y = regression(80, candidates, effect, seed=2)
    variance = scale * np.linspace(0.5, 2, candidates)
    models = np.array(list(product([False, True], repeat=candidates)))
    scores, means = zip(*(log_marginal(z, y, variance, model) for model in models), strict=True)
    posterior = np.exp(np.array(scores) - max(scores))
    posterior /= posterior.sum()

    found = sample_models(gram_of(z, y), variance, 80, 600_000, np.random.default_rng(0))
    np.testing.assert_allclose(found.inclusion, posterior @ models, atol=0.015)
    np.testing.assert_allclose(found.coefficients, posterior @ np.array(means), atol=0.006)


def test_stepwise_stops_where_no_t_test_would_add_or_drop_a_column():
    z, y = regression(200, 12, 0.5, seed=3)
    found = stepwise(gram_of(z, y), 200)
    chosen = list(np.flatnonzero(found.inclusion))

    def least_squares(columns):
        coefficients, squares, *_ = np.linalg.lstsq(z[:, columns], y)
        freedom = 199 - len(columns)
        errors = np.sqrt(squares / freedom * np.diag(np.linalg.inv(z.T[columns] @ z[:, columns])))
        return coefficients, 2 * stats.t.sf(np.abs(coefficients / errors), freedom)

    coefficients, p_values = least_squares(chosen)
    assert 0 < len(chosen) < 12
    np.testing.assert_allclose(found.coefficients[chosen], coefficients)
    assert p_values.max() <= 0.10
    assert all(least_squares([*chosen, c])[1][-1] >= 0.05 for c in set(range(12)) - set(chosen))
