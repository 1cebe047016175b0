"""The health check in a daemon and in a backtest."""

import datetime as dt
import json
from unittest import mock

import pytest
from prometheus_client import generate_latest
from support import QUICK, SteppedDaemon, get, quick_settings, tractwise, write_csv

from tractwise import api
from tractwise.models.simulation import CityPlan, simulate_city
from tractwise.stream.backtest.run import run_backtest
from tractwise.stream.backtest.summary import headlines
from tractwise.stream.daemon.loop import wall_time
from tractwise.stream.files.history import read_history
from tractwise.stream.health.monitor import HealthMonitor
from tractwise.stream.messages.macro import MacroValue
from tractwise.stream.messages.months import month_label
from tractwise.stream.simulation import city_sales
from tractwise.stream.storage.queries import read_status

pytestmark = pytest.mark.slow

PLAN = CityPlan(tracts=10, months=30, sales_rate=10)  # from 2015-01 to 2017-06
CITY = simulate_city(PLAN, 5)
SALES = list(city_sales(CITY, "town", 5))
TRUTH = {month_label(PLAN.first_month + n): v for n, v in enumerate(CITY.true_market().tolist())}
PARTED = {period: value * (1.25 if period >= "2017-03" else 1) for period, value in TRUTH.items()}
LATELY = dt.date(2017, 2, 1)


def series(levels, name="town_hpi"):
    return [MacroValue(series=name, period=period, value=v) for period, v in levels.items()]


def kinds(daemon):
    return [warning.kind for warning in daemon.market().health.warnings]


def backtest(folder, sales, levels, method="tractwise", benchmark="{market}_hpi"):
    settings, outside = quick_settings(benchmark=benchmark), folder / "outside.csv"
    outside.write_text("date,town_hpi\n" + "".join(f"{p},{v}\n" for p, v in levels.items()))
    history = read_history([write_csv(folder / "sales.csv", sales)], settings)
    return run_backtest(history, [outside], settings, folder / "out", method=method)


def test_a_daemon_follows_a_benchmark_that_comes_after_its_history(tmp_path):
    with SteppedDaemon(tmp_path, benchmark="{market}_hpi", history={"replay": True}) as daemon:
        daemon.feed([*SALES, *series(TRUTH, "town_hp")])
        [missing] = read_status(daemon.store).macro
        assert (missing.series, missing.state, missing.nearest) == (
            "town_hpi",
            "missing",
            "town_hp",
        )
        assert daemon.market().health.last_year is None
        sent = daemon.lines(), daemon.lines("forecasts")

        daemon.feed(series(TRUTH))
        assert abs(daemon.market().health.last_year.gap) < 0.03 and kinds(daemon) == []

        daemon.feed(series(PARTED))
        health = json.loads(get(f"{daemon.http.url}/v1/status")[1])["markets"][0]["health"]
        gap, [warning] = health["last_year"]["gap"], health["warnings"]
        assert gap == pytest.approx(-0.2, abs=0.03) and "2016-05 to 2017-05" in warning["text"]
        metrics = generate_latest(daemon.metrics.registry).decode()
        assert f'tractwise_benchmark_gap_ratio{{market="town",span="last_year"}} {gap}' in metrics
        assert 'tractwise_health_warning{kind="benchmark",market="town"} 1.0' in metrics
        assert 'tractwise_health_warning{kind="volume",market="town"} 0.0' in metrics
        assert (daemon.lines(), daemon.lines("forecasts")) == sent
    assert f"warning  {warning['text']}" in tractwise("status", "--state", tmp_path).stdout


def test_a_restart_keeps_the_check_and_another_benchmark_changes_nothing_else(tmp_path):
    with SteppedDaemon(tmp_path, benchmark="town_hpi") as daemon:
        daemon.feed([*SALES, *series(PARTED), *series(TRUTH, "truth")])
        before, sent = daemon.market(), daemon.lines()
        assert kinds(daemon) == ["benchmark"]
    with SteppedDaemon(tmp_path, benchmark="town_hpi") as daemon:
        daemon.settle()
        assert daemon.market() == before
    for name in ("truth", None):
        with SteppedDaemon(tmp_path, benchmark=name) as daemon:
            daemon.settle()
            assert daemon.market().health.benchmark == name and kinds(daemon) == []
            assert daemon.market().model_copy(update={"health": before.health}) == before
            assert daemon.lines() == sent


def test_a_warning_ends_once_the_missing_sales_come_and_ticks_do_not_check(tmp_path):
    lost = [sale for n, sale in enumerate(SALES) if sale.date >= LATELY and n % 4]
    with SteppedDaemon(tmp_path) as daemon:
        now, ids = wall_time(), {sale.sale_id for sale in lost}
        daemon.feed([sale for sale in SALES if sale.sale_id not in ids], now)
        assert kinds(daemon) == ["volume"]
        with mock.patch.object(HealthMonitor, "check", side_effect=AssertionError):
            daemon.feed(lost, now)
        daemon.settle(now + dt.timedelta(minutes=1))
        assert kinds(daemon) == []


def test_sales_that_are_always_recorded_late_are_no_fall_in_volume(tmp_path):
    def late(n, sale):
        return sale.model_copy(update={"recorded_at": sale.recorded_at + dt.timedelta(n % 200)})

    sales = sorted(map(late, range(len(SALES)), SALES), key=lambda sale: sale.recorded_at)
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([sale for sale in sales if sale.recorded_at.date() < dt.date(2017, 7, 1)])
        assert kinds(daemon) == []


@pytest.mark.parametrize(
    ("warned", "change"),
    [
        (["area_mix"], lambda sale: {"tract": sale.tract + "x"}),
        (["home_mix", "break"], lambda s: {"features": s.features | {"living_sqft": 900.0}}),
    ],
)
def test_a_daemon_warns_of_a_shift_in_the_mix_across_a_restart(tmp_path, warned, change):
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([s.model_copy(update=change(s)) if s.date >= LATELY else s for s in SALES])
        assert kinds(daemon) == warned
    with SteppedDaemon(tmp_path) as daemon:
        daemon.settle()
        assert kinds(daemon) == warned


def test_a_backtest_of_a_sound_market_is_quiet_and_names_a_missing_benchmark(tmp_path):
    summary = backtest(tmp_path, SALES, TRUTH, benchmark="town_hp")
    assert summary["markets"]["town"]["health"]["spans"] == []
    assert summary["series"]["nearest_series"] == {"town_hp": "town_hpi"}
    assert "see the warnings" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("method", ["tractwise", "hedonic"])
def test_a_backtest_reports_a_warning_that_has_passed(tmp_path, method):
    levels = {p: v * (1.4 if "2016-08" <= p <= "2016-10" else 1) for p, v in TRUTH.items()}
    summary = backtest(tmp_path, SALES, levels, method)
    health = summary["markets"]["town"]["health"]
    [span] = health["spans"]
    assert (span["first_period"], span["last_period"]) == ("2016-08", "2016-10")
    assert health["warnings"] == [] and summary["series"]["publication_lags"] is None
    assert f"  Warning, 2016-08 to 2016-10: {span['text']}." in headlines(summary)
    report = (tmp_path / "out" / "report.html").read_text()
    assert "2016-08 to 2016-10" in report and "see the warnings" in report


def test_king_countys_sample_parts_from_case_shiller_in_2014(shared, tmp_path):
    folder = shared / "data" / "king_county"
    result = api.backtest(
        folder / "sales.csv",
        config=folder / "config.toml",
        series=shared / "data" / "us" / "case_shiller_nsa.csv",
        settings={"benchmark": "Seattle_WA", "model": QUICK | {"comparables": False}},
        out=tmp_path,
    )
    health = result.summary["markets"]["default"]["health"]
    [parted] = [span for span in health["spans"] if span["kind"] == "benchmark"]
    assert parted["first_period"].startswith("2014") and health["last_year"]["gap"] < -0.1
