import numpy as np
import pytest

from tractwise.models.pricing.leaks import made_from_price
from tractwise.models.sales import Homes, Sales

N = 400
RNG = np.random.default_rng(3)
MONTH, TRACT = RNG.integers(0, 48, N), RNG.integers(0, 6, N)
AREA = np.round(RNG.lognormal(7.3, 0.35, N))
PRICE = np.round(AREA * 150 * np.exp(0.004 * MONTH + 0.1 * TRACT + RNG.normal(0, 0.05, N)), -2)
LAND = np.round(PRICE * RNG.uniform(0.2, 0.6, N))
HONEST = {
    "area": AREA,
    "beds": np.round(AREA / 500),
    "built": RNG.integers(1900, 2015, N),
    "assessed": PRICE * RNG.lognormal(0, 0.06, N),
    "street": np.array([f"street {n}" for n in RNG.integers(0, 300, N)]),
}


def found(columns, rows=N):
    numbers, labels = np.full((N, len(columns)), np.nan), np.full((N, len(columns)), "", object)
    for at, values in enumerate(columns.values()):
        (labels if values.dtype.kind == "U" else numbers)[:, at] = values
    tracts = TRACT.astype(str).astype(object)
    homes = Homes(tracts, tracts, tracts, np.zeros((N, 2)), numbers, labels)
    return made_from_price(list(columns), Sales(MONTH, np.log(PRICE), homes).take(np.arange(rows)))


@pytest.mark.parametrize("rows", [0, 25, N])
def test_honest_features_are_not_accused(rows):
    assert found(HONEST, rows) == {}


@pytest.mark.parametrize(
    "values",
    [
        np.round(PRICE / AREA),
        np.round(PRICE / AREA, -1),
        np.round(PRICE / AREA * 10.764),
        np.where(np.arange(N) % 5, np.round(PRICE / AREA), 100),
        np.where(np.arange(N) % 3, PRICE * 0.0178, 0),
        0.02 * np.maximum(PRICE - 125_000, 0) + 0.03 * np.maximum(PRICE - 250_000, 0),
        np.log(PRICE),
        np.array([f"band {price // 100_000:.0f}" for price in PRICE]),
    ],
    ids=["per foot", "in tens", "per metre", "some stale", "flat tax", "graded tax", "log", "band"],
)
def test_a_feature_made_from_the_price_is_found_whatever_it_is_called(values):
    assert list(found(HONEST | {"x": values})) == ["x"]


def test_parts_that_add_up_to_the_price_are_found():
    [warning] = found({"land": LAND, "building": PRICE - LAND}).values()
    assert "'land'" in warning and "'building'" in warning


def test_a_price_per_foot_is_known_by_its_name_where_the_feet_are_not_given():
    assert list(found({"Price/SqFt": PRICE / AREA})) == ["Price/SqFt"]
