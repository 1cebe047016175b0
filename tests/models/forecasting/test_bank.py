import numpy as np
import pytest

from tractwise.models.forecasting.bank import WIND_UP_LIMIT, Bank, Forgetting, subsets
from tractwise.models.forecasting.kernels import LAMBDA, THETA


def algorithm_1(xs, ys, forgetting, g=100.0):
    """The paper's lines as printed, for one model: its error, Q, ∂J/∂λ and λ from t = 2 on."""
    lam, low, high, gamma = forgetting
    eye = np.eye(xs.shape[1])
    c, dc, dtheta = g * eye, 0 * eye, np.zeros(len(eye))
    q = xs[0] @ c @ xs[0]
    theta, s = ys[0] * c @ xs[0] / q, (ys[0] ** 2 + ys[0] ** 2 / q) / 2
    ds = m = v = 0.0
    rows = []
    for t, (x, y) in enumerate(zip(xs[1:], ys[1:], strict=True), start=2):
        n = t + 1
        q = x @ c @ x / lam + s
        dq = x @ dc @ x / lam - x @ c @ x / lam**2 + ds
        e = y - x @ theta
        dj = -e * x @ dtheta
        a = c @ x / lam / q
        da = dc @ x / lam / q - a * (1 / lam + dq / q)
        ds += (ds * (e**2 - q) - s * (2 * e * x @ dtheta + e**2 / q * dq)) / (n * q)
        s += s / n * (e**2 / q - 1)
        theta, dtheta = theta + a * e, dtheta + e * da - x @ dtheta * a
        ax = np.outer(a, x)
        dc = (eye - ax) @ dc / lam - (eye + lam * np.outer(da, x) - ax) @ c / lam**2
        c, dc = c / lam - np.outer(a, a) * q, (dc + dc.T) / 2
        m, v = 0.8 * m + 0.2 * dj, 0.8 * v + 0.2 * dj**2
        move = gamma * m / ((1 - 0.8**t) * (np.sqrt(v / (1 - 0.8**t)) + 1e-8))
        lam = min(max(lam - move, low), high)
        rows.append((e, q, dj, lam))
    return np.array(rows)


def regression(steps, predictors, seed=0):
    rng = np.random.default_rng(seed)
    xs = np.column_stack([np.ones(steps), rng.normal(size=(steps, predictors))])
    theta = np.cumsum(rng.normal(0, 0.2, xs.shape), axis=0)
    return xs, (xs * theta).sum(axis=1) + rng.normal(size=steps)


def single(size, forgetting):
    return Bank(subsets(size, 0), np.full(size, 100.0), forgetting)


@pytest.mark.parametrize("threads", [1, 3])
def test_every_model_of_the_bank_equals_its_plain_twin(threads):
    xs, ys = regression(50, 8)  # Some blocks hold models of one size, and some of several.
    bank = Bank(subsets(1, 8), np.full(9, 100.0), Forgetting())
    bank.threads, rows = threads, []
    for x, y in zip(xs, ys, strict=True):
        said = bank.predict(x)
        errors = bank.update(x, y)
        np.testing.assert_allclose(y - said.mean, errors.error, atol=1e-9)
        np.testing.assert_allclose(-errors.error * said.sensitivity, errors.gradient, atol=1e-8)
        rows.append([*errors, bank.predict(x).forgetting])
    assert len({tuple(members) for members in bank.layout.members}) == 256
    for model, members in enumerate(bank.layout.members):
        twin = algorithm_1(xs[:, members], ys, Forgetting())
        np.testing.assert_allclose(np.array(rows)[1:, :, model], twin, rtol=1e-6, atol=1e-6)


def test_a_model_among_larger_ones_winds_up_and_takes_a_gradient_as_it_does_alone():
    xs, ys = regression(150, 4)
    xs[:, 2] = 0.001
    layout, prior = subsets(0, 5, empty=False), np.array([1.0, 2, 3, 4, 5])
    gradients = np.random.default_rng(1).normal(0.3, 1, (150, 31))  # The last block is not full.
    bank = Bank(layout, prior, Forgetting())
    together = np.array([bank.update(*step) for step in zip(xs, ys, gradients, strict=True)])
    for model, has in enumerate(layout.members):
        alone = Bank(subsets(int(has.sum()), 0), prior[has], Forgetting())
        steps = zip(xs, ys, gradients[:, [model]], strict=True)
        expected = np.array([alone.update(x[has], y, gradient) for x, y, gradient in steps])
        np.testing.assert_allclose(together[:, :, model], expected[:, :, 0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("stuck", [False, True], ids=["ordinary", "wind-up guard at work"])
def test_the_derivative_in_the_forgetting_factor_matches_finite_differences(stuck):
    xs, ys = regression(120, 3)
    if stuck:
        xs[:, 2] = 1.5

    def run(factor):
        bank = single(4, Forgetting.constant(factor))
        return np.array([bank.update(x, y) for x, y in zip(xs, ys, strict=True)])[:, :, 0]

    above, below = run(0.93 + 1e-6), run(0.93 - 1e-6)
    numerical = (above[:, 0] ** 2 - below[:, 0] ** 2) / 2 / 2e-6
    np.testing.assert_allclose(run(0.93)[:, 2], numerical, rtol=1e-4, atol=1e-4)
    assert np.abs(numerical).max() > 1


def test_a_predictor_that_stops_moving_neither_winds_up_nor_stops_the_others_adapting():
    rng = np.random.default_rng(1)
    bank = single(3, Forgetting.constant(0.9))
    for t in range(8000):  # 0.9 to the power of −8000 is beyond any float.
        x = np.array([1.0, 2.0, rng.normal()])
        bank.update(x, (3 if t < 7950 else -3) * x[2] + 0.1 * rng.normal())
    variances = bank.state[THETA + 6 + np.array([0, 2, 5]), 0]
    assert variances.min() > 0 and variances.max() <= WIND_UP_LIMIT * 100
    assert bank.predict(np.array([1.0, 2.0, 1.0])).mean[0] == pytest.approx(-3, abs=0.2)


def test_regressors_may_be_a_strided_read_only_view():
    xs, ys = regression(5, 3)
    strided = np.asfortranarray(xs)
    strided.flags.writeable = False
    bank, twin = single(4, Forgetting()), single(4, Forgetting())
    for x, view, y in zip(xs, strided, ys, strict=True):
        np.testing.assert_allclose(bank.update(view, y), twin.update(x, y))


def test_more_than_sixteen_predictors_are_refused():
    with pytest.raises(ValueError, match="at most 16 predictors"):
        subsets(1, 17)


def simulate(coefficients, runs=30):
    """Section 3: the median, over runs, of λ and θ after each step."""
    paths = []
    for seed in range(runs):
        rng, bank = np.random.default_rng(seed), single(5, Forgetting())
        xs, rows = rng.normal(size=(1000, 5)), []
        for x, theta in zip(xs, coefficients(rng, xs), strict=True):
            bank.update(x, x @ theta + rng.normal())
            rows.append(bank.state[[LAMBDA, *range(THETA, THETA + 5)], 0])
        paths.append(rows)
    median = np.median(paths, axis=0)
    return median[:, 0], median[:, 1:]


def test_with_static_coefficients_the_estimates_converge_and_little_is_forgotten():
    truth = np.array([-2.0, -1, 1, 2, 3])
    factor, theta = simulate(lambda rng, xs: np.tile(truth, (1000, 1)), runs=100)
    assert np.abs(theta[200:] - truth).max() < 0.1
    # ADAM moves λ by up to 0.005 a step for ever, so its level shows in stretches, not in steps.
    assert factor[500:].reshape(5, 100).mean(axis=1).min() > 0.99
    assert factor[800:].mean() > factor[20:100].mean()


def test_after_each_break_the_factor_falls_sharply_and_recovers():
    jumps = np.ones(1000)
    jumps[[100, 400, 700]] = 0.5, 1.4, 0.7
    truth = np.outer(np.cumprod(jumps), [3, 2, 1, -1, -2])
    factor, theta = simulate(lambda rng, xs: truth)
    for start in (100, 400, 700):
        assert factor[start : start + 60].min() < factor[start - 1] - 0.02
        assert factor[start + 150 : start + 300].max() > 0.99
        assert np.abs(theta[start + 100] - truth[start]).max() < 0.15
    assert factor[100:200].min() < factor[400:500].min()


@pytest.mark.parametrize("true_factor", [0.99, 0.97, 0.95])
def test_under_drift_the_factor_settles_near_the_true_one(true_factor):
    def drifting(rng, xs):  # (1) with W from (10)
        theta, c = np.zeros(5), np.eye(5)
        for x in xs:
            shocks = np.linalg.cholesky(c * (1 / true_factor - 1))
            theta, r = theta + shocks @ rng.normal(size=5), c / true_factor
            c = r - np.outer(r @ x, r @ x) / (x @ r @ x + 1)
            yield theta

    factor, _ = simulate(drifting, runs=20)
    assert factor[300:].mean() == pytest.approx(true_factor, abs=0.01)
