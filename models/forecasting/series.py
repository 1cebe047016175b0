"""Forecasts of a plain series, one closed period at a time.

Two ensembles may serve a horizon: the paper's, whose priors are vague, and an anchored one, which
shrinks toward a blend of the series' own past. Where both do, a second ConfHedge weighs them.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from .ensemble import Answer, Ensemble, Question, anchored_recipe, paper_recipe
from .hedge import Hedge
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
# In a blend, no ensemble is heard further from the anchor than this many of its usual misses.
REACH = 6.0
ANCHORED, PAPER = "anchored", "paper"


class SeriesModel:
    """Without `blend`, the paper's ensemble alone. With it, the anchored one, and the paper's
    beside it one period ahead only: further out, overlapping errors make that one overfit.
    """

    def __init__(
        self, blend: bool, horizons: tuple[int, ...], predictors: int, per_year: int
    ) -> None:
        self.blend, self.horizons, self.per_year = blend, horizons, per_year
        self.record = Record(predictors, len(horizons), extra=("anchor", ANCHORED, PAPER))
        self.ensembles: list[dict[str, Ensemble]] = []
        for horizon in horizons:
            recipes = {}
            if blend:
                recipes[ANCHORED] = anchored_recipe(OWN_TERMS, predictors, horizon, per_year)
            if horizon == 1 or not blend:
                recipes[PAPER] = paper_recipe(predictors)
            self.ensembles.append({name: Ensemble(recipe) for name, recipe in recipes.items()})
        self.hedges = [Hedge.uniform(len(ensembles)) for ensembles in self.ensembles]

    def step(self, period: int, year: Floats, predictors: Floats) -> list[Prediction]:
        """Learn, then forecast. `year` is the last year's values as known now, up to `period`."""
        self.record.append(origin=period, latest=year[-1], predictors=predictors)
        year = np.where(np.isnan(year), np.nanmean(year), year)
        standardised = self.record.standardised(self.per_year)
        unscaled = Question(self.record.paper_regressors(len(self.record) - 1))
        predictions = []
        for column, ensembles in enumerate(self.ensembles):
            self._learn(column, period, year[-1])
            questions = {ANCHORED: self._question(column, year, standardised), PAPER: unscaled}
            self.record["anchor"][-1, column] = questions[ANCHORED].anchor
            answers = {
                name: one.forecast(period, questions[name]) for name, one in ensembles.items()
            }
            predictions.append(self._conclude(column, answers, questions[ANCHORED]))
        return predictions

    def _learn(self, column: int, period: int, value: float) -> None:
        horizon, ensembles = self.horizons[column], self.ensembles[column]
        for origin in next(iter(ensembles.values())).due(period - horizon):
            row, outcome = self.record.row(origin), value if origin + horizon == period else np.nan
            self.record["outcome"][row, column] = outcome
            for ensemble in ensembles.values():
                ensemble.learn(origin, outcome)
            if np.isfinite(outcome):
                said = np.array([self.record[name][row, column] for name in ensembles])
                self.hedges[column] = self.hedges[column].after((outcome - said) ** 2 / 2)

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

    def _conclude(self, column: int, answers: dict[str, Answer], question: Question) -> Prediction:
        horizon, record, hedge = self.horizons[column], self.record, self.hedges[column]
        heard = hedge.rounds >= WARM_UP
        anchor, reach = question.anchor, REACH * question.scale if self.blend else np.inf
        for name, answer in answers.items():
            said = answer.mean if heard else anchor
            if heard and name == ANCHORED:
                plain = record.autoregression(len(record) - 1, column, horizon)
                said += AUTOREGRESSION_SHARE * (plain - said)
            record[name][-1, column] = np.clip(said, anchor - reach, anchor + reach)
        mean = float(hedge.weights @ [record[name][-1, column] for name in answers])
        errors = record["outcome"][:, column] - record["mean"][:, column]
        variance = recent_variance(errors, self._prior_variance(), horizon, self.per_year)
        scores = errors / np.sqrt(record["variance"][:, column])
        variance *= widening(scores, horizon, self.per_year)
        record["mean"][-1, column], record["variance"][-1, column] = mean, variance
        if not heard:
            return Prediction(mean, variance, np.empty(0), None)
        count = record["predictors"].shape[1]
        inclusions = [one.inclusion[len(one.inclusion) - count :] for one in answers.values()]
        forgetting = hedge.weights @ [one.forgetting for one in answers.values()]
        return Prediction(mean, variance, hedge.weights @ np.array(inclusions), float(forgetting))

    def dump(self) -> dict[str, np.ndarray]:
        arrays = nested("record", self.record.columns)
        for column, ensembles in enumerate(self.ensembles):
            arrays[f"hedge{column}"] = self.hedges[column].packed()
            for name, ensemble in ensembles.items():
                arrays |= nested(f"{name}{column}", ensemble.dump())
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.record.columns = section("record", arrays)
        for column, ensembles in enumerate(self.ensembles):
            self.hedges[column] = Hedge.unpacked(arrays[f"hedge{column}"])
            for name, ensemble in ensembles.items():
                ensemble.restore(section(f"{name}{column}", arrays))
