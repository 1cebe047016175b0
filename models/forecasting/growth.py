"""Forecasts of a market's log growth, from an index that is revised as time goes on.

The ensemble, the index's own trend (the baseline) and no change meet in a second ConfHedge, where
the baseline is one expert of three and not one of thousands. Its losses are in units of the
baseline's variance, so it can start from Δ = 1 and need not follow the first lucky leader.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .ensemble import Answer, Ensemble, Question, anchored_recipe, paper_recipe
from .hedge import Hedge
from .intervals import recent_variance, widening
from .record import Prediction, Record, nested, section

# Outcomes that the models of a horizon must have learnt from before they are heard.
WARM_UP = 12
# An index value this many months old has had most of its revisions.
SETTLING = 3
OWN_TERMS = 2
# Of the ensemble, the baseline and no change. Prices trend, so no change must earn its weight.
SHARES = np.array([0.475, 0.475, 0.05])
LEAST_VARIANCE = 1e-10
_EXTRA = ("ensemble", "baseline", "baseline_variance", "footing", "rise", "last_year")


class Trend(NamedTuple):
    """The log index up to `month` as known now; its own forecast of growth over 1, 2, … months."""

    month: int
    path: Floats
    growth: Floats
    variance: Floats


def looked_up(path: Floats, month: int, months: Floats) -> Floats:
    """The values at `months` of a path that ends at `month`; NaN outside it."""
    position = months - month + len(path) - 1
    inside = (position >= 0) & (position < len(path))
    return np.where(inside, path[np.where(inside, position, 0).astype(int)], np.nan)


class GrowthModel:
    def __init__(self, anchored: bool, horizons: tuple[int, ...], predictors: int) -> None:
        self.anchored, self.horizons = anchored, horizons
        self.record = Record(predictors, len(horizons), _EXTRA)
        self.hedges = [Hedge(SHARES, gap=1.0) for _ in horizons]
        self.ensembles = [
            Ensemble(
                anchored_recipe(OWN_TERMS, predictors, horizon, 12)
                if anchored
                else paper_recipe(predictors)
            )
            for horizon in horizons
        ]

    def step(self, trend: Trend, predictors: Floats) -> list[Prediction]:
        """Learn from the forecasts that have fallen due, then forecast."""
        path, ahead = trend.path, np.array(self.horizons)
        back = min(12, len(path) - 1)
        rise = path[-1] - path[-1 - back]
        self.record.append(
            origin=trend.month,
            latest=1200 * (path[-1] - path[-2]) if back else 0.0,
            predictors=predictors,
            baseline=trend.growth[ahead - 1],
            baseline_variance=np.maximum(trend.variance[ahead - 1], LEAST_VARIANCE),
            footing=trend.month - back,
            rise=rise,
            last_year=rise / max(back, 1) * ahead,
        )
        standardised, predictions = self.record.standardised(12), []
        for column, ensemble in enumerate(self.ensembles):
            self._learn(column, trend)
            answer = ensemble.forecast(trend.month, self._question(column, standardised))
            predictions.append(self._conclude(column, answer, trend))
        return predictions

    def realised(self, column: int, path: Floats, month: int) -> Floats:
        """For each origin, the growth from the index as it then stood to the one in `path`.

        Each vintage is measured from a footing a year before the origin, which cancels any shift
        of the whole path and keeps the revision of its end.
        """
        record = self.record
        reached = looked_up(path, month, record["origin"] + self.horizons[column])
        footing = looked_up(path, month, record["footing"][:, column])
        return reached - footing - record["rise"][:, column]

    def _experts(self, row: int, column: int) -> Floats:
        said = self.record["ensemble"][row, column], self.record["baseline"][row, column]
        return np.array([*said, 0.0])

    def _learn(self, column: int, trend: Trend) -> None:
        horizon, ensemble = self.horizons[column], self.ensembles[column]
        for origin in ensemble.due(trend.month - horizon):
            first, last = looked_up(trend.path, trend.month, np.array([origin, origin + horizon]))
            row, outcome = self.record.row(origin), last - first
            self.record["outcome"][row, column] = outcome
            ensemble.learn(origin, outcome)
            if np.isfinite(outcome):
                losses = (outcome - self._experts(row, column)) ** 2 / 2
                losses /= self.record["baseline_variance"][row, column]
                self.hedges[column] = self.hedges[column].after(losses, horizon, SHARES)

    def _question(self, column: int, standardised: Floats) -> Question:
        record = self.record
        if not self.anchored:  # in annualised percent, as the paper's prior expects
            regressors = record.paper_regressors(len(record) - 1)
            return Question(regressors, 0.0, self.horizons[column] / 1200)
        baseline = float(record["baseline"][-1, column])
        scale = float(np.sqrt(record["baseline_variance"][-1, column]))
        own = np.array([baseline, record["last_year"][-1, column] - baseline]) / scale
        return Question(np.concatenate([[1.0], own, standardised]), baseline, scale)

    def _conclude(self, column: int, answer: Answer, trend: Trend) -> Prediction:
        horizon, record = self.horizons[column], self.record
        heard = self.ensembles[column].hedge.rounds >= WARM_UP
        mean = float(record["baseline"][-1, column])
        record["ensemble"][-1, column] = answer.mean if heard else mean
        if heard:
            mean = float(self.hedges[column].weights @ self._experts(-1, column))
        errors = self.realised(column, trend.path, trend.month) - record["mean"][:, column]
        errors[record["origin"] + horizon > trend.month - SETTLING] = np.nan
        expected = record["baseline_variance"][:, column]
        raw = expected[-1] * recent_variance(errors / np.sqrt(expected), 1.0, horizon, 12)
        scores = errors / np.sqrt(record["variance"][:, column])
        variance = raw * widening(scores, horizon, 12)
        record["mean"][-1, column], record["variance"][-1, column] = mean, variance
        if not heard:
            return Prediction(mean, float(variance), np.empty(0), None)
        first = len(answer.inclusion) - record["predictors"].shape[1]
        return Prediction(mean, float(variance), answer.inclusion[first:], answer.forgetting)

    def dump(self) -> dict[str, np.ndarray]:
        arrays = nested("record", self.record.columns)
        for horizon, ensemble in zip(self.horizons, self.ensembles, strict=True):
            arrays |= nested(f"h{horizon}", ensemble.dump())
        return arrays | {"hedges": np.array([hedge.packed() for hedge in self.hedges])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.record.columns = section("record", arrays)
        self.hedges = [Hedge.unpacked(packed) for packed in arrays["hedges"]]
        for horizon, ensemble in zip(self.horizons, self.ensembles, strict=True):
            ensemble.restore(section(f"h{horizon}", arrays))
