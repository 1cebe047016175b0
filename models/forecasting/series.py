"""Forecasts of a plain series, one closed period at a time."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from .ensemble import Answer, Ensemble, Question, anchored_recipe, paper_recipe
from .intervals import recent_mean, recent_variance, widening
from .record import Prediction, Record, nested, section

# Outcomes that the models of a horizon must have learnt from before they are heard.
WARM_UP = 8
# These were chosen on the FHFA states and the Case-Shiller cities. The anchor's weights on the
# latest value and on the last year's mean fade with each further quarter ahead.
LATEST_WEIGHT, LATEST_FADE, YEAR_WEIGHT, YEAR_FADE = 0.3, 0.81, 0.45, 0.9
SCALE_HALF_LIFE_YEARS = 5.7
AUTOREGRESSION_SHARE = 0.3
OWN_TERMS = 3


class SeriesModel:
    def __init__(
        self, anchored: bool, horizons: tuple[int, ...], predictors: int, per_year: int
    ) -> None:
        self.anchored, self.horizons, self.per_year = anchored, horizons, per_year
        self.record = Record(predictors, len(horizons), extra=("anchor",))
        self.ensembles = [
            Ensemble(
                anchored_recipe(OWN_TERMS, predictors, horizon, per_year)
                if anchored
                else paper_recipe(predictors)
            )
            for horizon in horizons
        ]

    def step(self, period: int, year: Floats, predictors: Floats) -> list[Prediction]:
        """Learn, then forecast. `year` is the last year's values as known now, up to `period`."""
        self.record.append(origin=period, latest=year[-1], predictors=predictors)
        year = np.where(np.isnan(year), np.nanmean(year), year)
        standardised = self.record.standardised(self.per_year)
        predictions = []
        for column, horizon in enumerate(self.horizons):
            ensemble = self.ensembles[column]
            for origin in ensemble.due(period - horizon):
                outcome = year[-1] if origin + horizon == period else np.nan
                self.record["outcome"][self.record.row(origin), column] = outcome
                ensemble.learn(origin, outcome)
            question = self._question(column, year, standardised)
            self.record["anchor"][-1, column] = question.anchor
            if not self.anchored:
                question = Question(self.record.paper_regressors(len(self.record) - 1))
            predictions.append(self._conclude(column, ensemble.forecast(period, question)))
        return predictions

    def _prior_variance(self) -> float:
        """Of errors, before any is known. Never zero, even for a series that has not moved."""
        values = self.record["latest"]
        size = float(np.mean(values**2)) or 1.0
        return float(np.var(values)) + size / len(values) ** 4

    def _question(self, column: int, year: Floats, standardised: Floats) -> Question:
        horizon, record = self.horizons[column], self.record
        latest, recent, usual = year[-1], year.mean(), record["latest"].mean()
        same_season = year[(horizon - 1) % self.per_year]
        quarters = (horizon - 1) * 4 / self.per_year
        anchor = usual + LATEST_WEIGHT * LATEST_FADE**quarters * (latest - usual)
        anchor += YEAR_WEIGHT * YEAR_FADE**quarters * (recent - usual)
        misses = record["outcome"][:, column] - record["anchor"][:, column]
        half_life = SCALE_HALF_LIFE_YEARS * self.per_year
        scale = np.sqrt(recent_mean(misses**2, self._prior_variance(), half_life, 1.0))
        own = np.array([latest - recent, recent - usual, same_season - recent]) / scale
        return Question(np.concatenate([[1.0], own, standardised]), float(anchor), float(scale))

    def _conclude(self, column: int, answer: Answer) -> Prediction:
        horizon, record = self.horizons[column], self.record
        heard = self.ensembles[column].hedge.rounds >= WARM_UP
        mean = answer.mean if heard else float(record["anchor"][-1, column])
        if heard and self.anchored:
            plain = record.autoregression(len(record) - 1, column, horizon)
            mean += AUTOREGRESSION_SHARE * (plain - mean)
        errors = record["outcome"][:, column] - record["mean"][:, column]
        raw = recent_variance(errors, self._prior_variance(), horizon, self.per_year)
        variance = raw * widening(errors / np.sqrt(record["raw_variance"][:, column]), horizon)
        record["mean"][-1, column], record["raw_variance"][-1, column] = mean, raw
        record["variance"][-1, column] = variance
        if not heard:
            return Prediction(mean, variance, np.empty(0), None)
        first = len(answer.inclusion) - record["predictors"].shape[1]
        return Prediction(mean, variance, answer.inclusion[first:], answer.forgetting)

    def dump(self) -> dict[str, np.ndarray]:
        arrays = nested("record", self.record.columns)
        for horizon, ensemble in zip(self.horizons, self.ensembles, strict=True):
            arrays |= nested(f"h{horizon}", ensemble.dump())
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.record.columns = section("record", arrays)
        for horizon, ensemble in zip(self.horizons, self.ensembles, strict=True):
            ensemble.restore(section(f"h{horizon}", arrays))
