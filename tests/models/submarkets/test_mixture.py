import numpy as np
import pytest
from scipy.stats import norm

from tractwise.models.submarkets import Mixture, fit_mixture
from tractwise.models.submarkets.mixture import Bins, gather, update_components


def draw(share, mean, sd, sales, rng):
    label = rng.choice(len(share), sales, p=share)
    return rng.normal(np.array(mean)[label], np.array(sd)[label])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sd", [4000, 10_000], ids=["table 1", "table 2"])
def test_the_papers_separated_components_are_found(sd, seed):
    rng, share, mean = np.random.default_rng(seed), [0.25, 0.5, 0.25], [200e3, 240e3, 280e3]
    found = fit_mixture(draw(share, mean, [sd] * 3, 15_382, rng), rng)
    np.testing.assert_allclose(found.share, share, atol=0.02)
    np.testing.assert_allclose(found.mean, mean, atol=0.1 * sd)
    np.testing.assert_allclose(np.sqrt(found.variance), sd, rtol=0.06)


@pytest.mark.parametrize("sales", [100, 1000, 30_000])
def test_one_gaussian_is_one_component(sales):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.normal(0.1, 0.2, sales)
        found = fit_mixture(values, rng)
        np.testing.assert_allclose(np.ravel(found), [1, values.mean(), values.var()])


def test_a_heavy_left_tail_is_a_component_of_its_own():
    rng = np.random.default_rng(0)
    found = fit_mixture(draw([0.1, 0.9], [-1, 0], [0.8, 0.1], 20_000, rng), rng)
    np.testing.assert_allclose(found, [[0.1, 0.9], [-1, 0], [0.64, 0.01]], rtol=0.1, atol=0.003)


def test_bins_keep_the_moments_of_the_values():
    values = np.round(np.random.default_rng(0).standard_t(2, 5000), 1)
    sales, mean, variance = gather(values)
    moments = [sales.sum(), sales @ mean, sales @ (mean**2 + variance)]
    np.testing.assert_allclose(moments, [5000, values.sum(), values @ values])


def test_a_round_of_em_equals_the_equations_applied_to_every_value():
    values = draw([0.4, 0.6], [-1, 1], [0.5, 1], 500, np.random.default_rng(0))
    share, mean, variance = np.array([[0.2, 0.3, 0.5], [-2.0, 0.0, 1.0], [1.0, 0.5, 2.0]])

    def densities():
        return norm.pdf(values, mean[:, None], np.sqrt(variance)[:, None])

    mixture = Mixture(share.copy(), mean.copy(), variance.copy())
    length = update_components(Bins(np.ones(500), values, np.zeros(500)), mixture, densities(), 0.0)
    for m in range(3):
        owned = share[:, None] * densities() / (share @ densities())
        if m == 0:
            np.testing.assert_allclose(
                Mixture(share, mean, variance).responsibilities(values), owned
            )
        support = owned.sum(axis=1) - 1
        share[m] = support[m] / support.sum()
        share /= share.sum()
        mean[m] = np.average(values, weights=owned[m])
        variance[m] = np.average((values - mean[m]) ** 2, weights=owned[m])
    np.testing.assert_allclose(mixture, [share, mean, variance])
    penalty = np.log(500 * share / 12).sum() + 3 / 2 * np.log(500 / 12) + 3 * (2 + 1) / 2
    assert length == pytest.approx(penalty - np.log(share @ densities()).sum())
