import math

import numpy as np
import pytest

from tractwise.models.forecasting.hedge import Hedge

ROUNDS = 20_000


def test_two_rounds_match_the_case_worked_by_hand():
    # η = ∞: the leader takes all, half is shared out, and Δ = h − m = 1 − 0.
    first = Hedge.uniform(2).after(np.array([0.0, 2.0]))
    assert first.weights.tolist() == [0.75, 0.25]
    assert first.gap == 1
    # η = 1: the weights tilt to (1/4, 1/4), so m = ln 2, while h = (3/4) ln 3.
    second = first.after(np.array([math.log(3), 0.0]))
    assert second.weights == pytest.approx([0.5, 0.5])
    assert second.gap == pytest.approx(1 + 0.75 * math.log(3) - math.log(2))


def test_the_learning_rate_grows_with_the_log_of_the_number_of_experts():
    # η = ln 4 / Δ, so a loss of Δ quarters a weight: (4, 1, 1, 1) / 7, then mixed half and half.
    hedge = Hedge(np.full(4, 0.25), gap=2.0).after(np.array([0.0, 2, 2, 2]))
    assert hedge.weights == pytest.approx(np.array([4, 1, 1, 1]) / 14 + 1 / 8)


def test_the_units_of_the_losses_do_not_matter_even_where_exp_would_underflow():
    small, large = Hedge.uniform(5), Hedge.uniform(5)
    for losses in np.random.default_rng(0).exponential(size=(50, 5)):
        small, large = small.after(1e-9 * losses), large.after(1e12 * (losses + 5000))
    assert small.weights == pytest.approx(large.weights)


def punish_the_favourite(t, weights):
    return np.eye(2)[np.argmax(weights)]


def swap_the_best_half_way(t, weights):
    return np.eye(2)[int(t < ROUNDS // 2)]


def raise_the_stakes(t, weights):
    return (1 + t) * punish_the_favourite(t, weights)


@pytest.mark.parametrize(
    ("adversary", "switches"),
    [(punish_the_favourite, 0), (swap_the_best_half_way, 1), (raise_the_stakes, 0)],
)
def test_the_shifting_regret_stays_within_its_bound(adversary, switches):
    hedge, suffered, history = Hedge.uniform(2), 0.0, []
    for t in range(ROUNDS):
        history.append(adversary(t, hedge.weights))
        suffered += hedge.weights @ history[-1]
        hedge = hedge.after(history[-1])
    losses = np.array(history)
    best = sum(part.sum(axis=0).min() for part in np.split(losses, switches + 1))
    # Fixed share costs at most (switches + 2)(ln T + 1) gaps, and the ranges bound the gap.
    ranges = np.ptp(losses, axis=1)
    gap_bound = np.sqrt(ranges @ ranges) / 2 + (2 / 3 + 1) * ranges.max()
    bound = (switches + 2) * (math.log(ROUNDS) + 1) * gap_bound
    assert hedge.gap <= gap_bound
    assert suffered - best <= bound
    assert bound < ranges.sum() / 4  # Following the leader loses at least twice this.
