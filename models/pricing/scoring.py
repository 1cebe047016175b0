"""How close valuations came to prices, and the ratio statistics that assessors report."""

from typing import TypedDict

import numpy as np

from ..arrays import Z90, Floats

Scores = dict[str, float | None]


# The greatest forecast standard deviation of each grade of confidence. Set by judgement.
GRADES = {"high": 0.13, "medium": 0.20, "low": np.inf}


class ValuationScores(TypedDict):
    overall: Scores
    by_decile: list[Scores]  # from the cheapest tenth of the sales to the dearest


def forecast_deviation(lower: Floats, upper: Floats) -> Floats:
    """FSD: the standard deviation of a normal error in log price with this 90% interval."""
    return np.log(upper / lower) / (2 * Z90)


def confidence(deviation: Floats) -> list[str]:
    return [list(GRADES)[grade] for grade in np.searchsorted(list(GRADES.values()), deviation)]


def score_grades(
    price: Floats, estimate: Floats, lower: Floats, upper: Floats
) -> dict[str, Scores]:
    """For each grade, whether errors were as small as was said."""
    deviation = forecast_deviation(lower, upper)
    known = np.flatnonzero(np.isfinite(deviation))
    grades, found = np.array(confidence(deviation[known])), {}
    for grade in GRADES:
        if len(rows := known[grades == grade]):
            is_within = np.abs(np.log(estimate[rows] / price[rows])) <= deviation[rows]
            own = {"fsd": float(np.median(deviation[rows])), "within_fsd": float(is_within.mean())}
            found[grade] = own | _scores(price[rows], estimate[rows], lower[rows], upper[rows])
    return found


def price_related_bias(price: Floats, estimate: Floats) -> float | None:
    """PRB: by what share the ratio of estimate to price changes when value doubles."""
    ratio = estimate / price
    median = np.median(ratio)
    doublings = np.log2((price + estimate / median) / 2)
    if np.ptp(doublings) < 1e-12:
        return None
    doublings -= doublings.mean()
    return float(doublings @ (ratio / median - 1) / (doublings @ doublings))


def _scores(price: Floats, estimate: Floats, lower: Floats, upper: Floats) -> Scores:
    valued = np.isfinite(estimate) & (estimate > 0)
    scores: Scores = {"sales": len(price), "valued": float(valued.mean()) if len(price) else None}
    names = "rmse rmse_log mean_error median_error mean_ape median_ape within_10 coverage_90"
    scores |= dict.fromkeys([*names.split(), "cod", "prd", "prb"])
    if not valued.any():
        return scores
    price, estimate, lower, upper = (column[valued] for column in (price, estimate, lower, upper))
    ratio = estimate / price
    median, miss = float(np.median(ratio)), np.abs(estimate - price) / price
    bounded = ~np.isnan(lower) & ~np.isnan(upper)
    covered = (lower <= price) & (price <= upper)
    return scores | {
        "rmse": float(np.sqrt(np.mean((estimate - price) ** 2))),
        "rmse_log": float(np.sqrt(np.mean(np.log(ratio) ** 2))),
        "mean_error": float(ratio.mean() - 1),
        "median_error": median - 1,
        "mean_ape": float(miss.mean()),
        "median_ape": float(np.median(miss)),
        "within_10": float(np.mean(miss <= 0.1)),
        "coverage_90": float(covered[bounded].mean()) if bounded.any() else None,
        "cod": 100 * float(np.mean(np.abs(ratio - median))) / median,
        "prd": float(ratio.mean() / (estimate.sum() / price.sum())),
        "prb": price_related_bias(price, estimate),
    }


def score_valuations(
    price: Floats, estimate: Floats, lower: Floats, upper: Floats
) -> ValuationScores:
    """Scores ready for JSON: one that is undefined is None.

    All four arrays are in money, and prices are positive. A sale whose estimate is NaN counts
    against `valued` alone. `rmse` is in money, `cod` in percent, and errors are shares of the
    price, positive where the estimate is too high. Fewer than ten sales have no deciles.
    """
    columns = price, estimate, lower, upper
    tenths = np.array_split(np.argsort(price, kind="stable"), 10) if len(price) >= 10 else []
    by_decile = [
        {"decile": number, "price_from": float(price[rows[0]]), "price_to": float(price[rows[-1]])}
        | _scores(*(column[rows] for column in columns))
        for number, rows in enumerate(tenths, 1)
    ]
    return {"overall": _scores(*columns), "by_decile": by_decile}
