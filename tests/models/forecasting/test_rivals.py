import numpy as np
import pytest
from scipy import stats

from tractwise.models.forecasting.accuracy import clark_west, compare
from tractwise.models.forecasting.bank import Bank, Errors, Forgetting, subsets
from tractwise.models.forecasting.record import Record
from tractwise.models.forecasting.rivals import GRID, log_density, rival_forecasts


def record_of(y, x, horizon):
    record = Record(1, 1)
    for t in range(len(y)):
        outcome = y[t + horizon] if t + horizon < len(y) else np.nan
        record.append(origin=t, latest=y[t], predictors=x[t], outcome=outcome)
    return record


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    return np.roll(x, 1) * 0.5 + rng.normal(size=40), x


def test_the_density_is_students():
    errors = Errors(np.array([0.3, -4.0]), np.array([2.0, 0.5]), np.zeros(2))
    expected = stats.t.logpdf(errors.error, 7, scale=np.sqrt(errors.variance))
    assert log_density(errors, 7) == pytest.approx(expected)


def test_the_autoregression_is_least_squares_on_the_pairs_known(data):
    y, x = data
    found = rival_forecasts(record_of(y, x, 3), 0, 3)["ar1"]
    assert found[30] == pytest.approx(np.polyval(np.polyfit(y[:28], y[3:31], 1), y[30]))


def test_the_averages_follow_equation_24_over_separate_models(data):
    y, x = data
    regressors = np.column_stack([np.ones(40), y, x])

    def run(factor, columns):
        bank = Bank(
            subsets(len(columns), 0), np.full(len(columns), 100.0), Forgetting.constant(factor)
        )
        errors = [bank.update(regressors[t, columns], y[t + 1]) for t in range(39)]
        densities = [log_density(e, t + 1)[0] for t, e in enumerate(errors)][1:]
        return np.array(densities), bank.predict(regressors[39, columns]).mean[0]

    def averaged(factors, alpha):
        runs = [run(f, columns) for f in factors for columns in ([0, 1], [0, 2], [0, 1, 2])]
        weights = np.exp([densities @ alpha ** np.arange(37, -1, -1) for densities, _ in runs])
        return weights @ [mean for _, mean in runs] / weights.sum()

    found = rival_forecasts(record_of(y, x, 1), 0, 1)
    assert found["dlm_0.99"][-1] == pytest.approx(run(0.99, [0, 1, 2])[1])
    assert found["dma_0.95"][-1] == pytest.approx(averaged([0.95], 0.95))
    assert found["bma"][-1] == pytest.approx(averaged([1.0], 1.0))
    assert found["edma"][-1] == pytest.approx(averaged(GRID, 1.0))


def test_no_rival_sees_an_outcome_before_it_is_due(data):
    y, x = data
    before = rival_forecasts(record_of(y, x, 3), 0, 3)
    after = rival_forecasts(record_of(y + 5 * (np.arange(40) >= 25), x, 3), 0, 3)
    for name in before:
        assert np.array_equal(before[name][:25], after[name][:25]), name
        assert before[name][25] != after[name][25], name


@pytest.mark.parametrize("horizon", [1, 4])
def test_clark_west_keeps_its_size_and_has_power(horizon):
    rng, false, true = np.random.default_rng(0), [], []
    for _ in range(400):
        noise, signal = (np.convolve(rng.normal(size=200), np.ones(horizon)) for _ in range(2))
        false.append(clark_west(noise, 0 * noise, signal / 2, horizon) < 0.05)
        true.append(clark_west(noise + signal / 2, 0 * noise, signal / 2, horizon) < 0.05)
    assert 0.02 < np.mean(false) < 0.11
    assert np.mean(true) > 0.9


def test_scores_use_only_the_known_outcomes():
    actual, ar1 = np.array([1.0, 2.0, np.nan]), np.array([3.0, 6.0, 0.0])
    score = compare(actual, np.zeros(3), np.ones(3), {"ar1": ar1}, 1)
    assert (score["count"], score["coverage"], score["msfe_ratio"]) == (2, 0.5, 0.25)
