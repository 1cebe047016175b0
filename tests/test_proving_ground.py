"""The arithmetic and the cache of benchmarks/prove.py."""

import numpy as np
import pandas as pd
import prove
import pytest
from proving import backtests
from support import QUICK_ENV, small_city, write_csv


def table(**by_market):
    return pd.DataFrame({name: dict.fromkeys(prove.RATIOS, x) for name, x in by_market.items()}).T


def test_scores_are_a_geometric_mean_over_the_release_without_markets_of_few_pairs():
    ours = table(a=1.0, b=8.0, c=1.0).assign(pairs=[500, 499, 900])
    found = prove.summarised(prove.over_release(ours, table(a=2.0, b=2.0, c=4.0)))
    assert found.loc["median_ape", ["mean", "worst"]].tolist() == [
        pytest.approx(0.5 ** (1 / 3)),
        "b",
    ]
    assert found.loc["pair_error", ["mean", "worst"]].tolist() == [pytest.approx(8**-0.5), "a"]


def test_a_market_has_no_say_in_the_variant_by_which_it_is_scored():
    variants = {"even": table(a=0.9, b=0.9, c=0.9), "fitted to a": table(a=0.1, b=1.0, c=1.0)}
    ratios, chosen = prove.left_out(variants)
    assert chosen == {"a": "even", "b": "fitted to a", "c": "fitted to a"}
    assert ratios["median_ape"].tolist() == [0.9, 1.0, 1.0]


@pytest.mark.slow
def test_a_backtest_runs_again_only_if_something_changed_and_kept_fits_change_nothing(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(backtests, "CACHE", tmp_path / "cache")
    for name, value in QUICK_ENV.items():
        monkeypatch.setenv(name, value)
    sales, config = write_csv(tmp_path / "sales.csv", small_city(12)), tmp_path / "config.toml"

    def run(text, **constants):
        config.write_text(text)
        out = backtests.backtest(sales, config, backtests.Variant(constants))
        return (out / "index.csv").stat().st_mtime_ns, pd.read_csv(out / "index.csv").value, out

    written, index, _ = run("")
    assert run("")[0] == written
    again, same, out = run("[forecast]\nhorizons = [1]")
    assert again != written and np.array_equal(same, index)
    assert float((out / "log").read_text().split()[-1]) > 0
    assert not np.array_equal(run("", **{"models.robust.FULL_WEIGHT_WITHIN": 0.5})[1], index)
