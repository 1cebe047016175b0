"""A target that names a file or a shared header, and a name that matches nothing."""

import pytest
from support import SteppedDaemon, quick_settings

from tractwise.state.errors import TractwiseError
from tractwise.stream.backtest.forecasts import backtest_series
from tractwise.stream.backtest.run import run_backtest
from tractwise.stream.files.history import History
from tractwise.stream.messages.macro import MacroValue
from tractwise.stream.settings.forecast import ForecastSettings

LEVELS = {"2 yr fix": 10, "5 yr fix": 50, "all fees": 90}
VALUES = [
    MacroValue(dataset="loans", series=name, period=f"2020-{month:02d}", value=level + month % 2)
    for month in range(1, 7)
    for name, level in LEVELS.items()
]


def config(name):
    return {"horizons": [1], "targets": {"t": {"value": name}}}


def forecasts(name, values=VALUES):
    return backtest_series(values, ForecastSettings(**config(name)))


@pytest.mark.parametrize(
    ("name", "areas"),
    [("loans", [*LEVELS]), ("fix", ["2 yr fix", "5 yr fix"]), ("loans:yr fix", [*LEVELS][:2])],
)
def test_each_series_that_a_name_covers_is_forecast_apart(caplog, name, areas):
    result = forecasts(name)
    assert sorted({each.area for each in result.forecasts}) == areas
    assert all(abs(each.value - LEVELS[each.area]) < 2 for each in result.forecasts)
    assert result.summary["missing_series"] == []
    assert caplog.text.count(f"no series is called {name!r}") == 1
    assert all(area in caplog.text for area in areas)


def test_a_series_of_that_very_name_is_the_only_one_forecast():
    own = [value.model_copy(update={"series": "fix"}) for value in VALUES[::3]]
    assert {each.area for each in forecasts("fix", VALUES + own).forecasts} == {"fix"}


def test_one_series_is_not_taken_for_a_name_that_is_merely_like_it():
    result = forecasts("fees")
    assert (result.forecasts, result.summary["nearest_series"]) == ([], {"fees": "all fees"})


def test_a_daemon_goes_on_with_the_same_series_after_a_restart(tmp_path):
    for values in (VALUES[:9], VALUES[9:]):
        with SteppedDaemon(tmp_path, forecast=config("loans")) as daemon:
            daemon.feed(values)
            lines = daemon.lines("forecasts")
    expected = {(each.area, each.period): each.value for each in forecasts("loans").forecasts}
    assert {(line["area"], line["period"]): line["value"] for line in lines} == expected
    assert len(lines) == len(expected)


def test_a_backtest_with_nothing_to_forecast_lists_the_series_that_it_has(tmp_path):
    (path := tmp_path / "a.csv").write_text("CDID,K2X9\n2020,1\n2020 Q1,2\n2020 JAN,3\n")
    with pytest.raises(TractwiseError) as error:
        run_backtest(History([], []), [path], quick_settings(forecast=config("Pay")), tmp_path)
    listed = "the nearest is 'K2X9'. The files have 'K2X9', 'K2X9.quarterly', 'K2X9.yearly'"
    assert listed in str(error.value)
