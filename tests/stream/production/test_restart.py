"""What a restart reads, and what it does about changed settings."""

import logging

import pytest
from kills import audit
from support import SteppedDaemon, sale, small_city

from tractwise.stream import pages, roster
from tractwise.stream.daemon import wall_time
from tractwise.stream.keeper import Keeper
from tractwise.stream.ledger import Ledger
from tractwise.stream.messages import Withdrawal

SALES = small_city(months=16)


def corrected(sales, factor):
    return [each.model_copy(update={"price": each.price * factor}) for each in sales]


def ledger_of(daemon):
    ledger = daemon.service.keepers["town"].engine.ledger
    months = {
        (month, as_of): (found.keys, found.sales.log_price.tolist(), list(found.screened))
        for as_of in ledger.months()[::3]
        for month in ledger.months()
        if (found := ledger.month(month, as_of))
    }
    return ledger.versions, +ledger.tracts, +ledger.recorded, months


@pytest.fixture
def replayed(monkeypatch):
    """The events that ledgers are given, with a page due after every hundred."""
    monkeypatch.setattr(pages, "PAGE_EVENTS", 100)
    monkeypatch.setattr(pages, "PAGE_SALES", 70)
    events, add = [], Ledger.add
    monkeypatch.setattr(Ledger, "add", lambda self, e: events.append(e) or add(self, e))
    return events


def test_a_restart_reads_the_sales_that_stand_and_only_the_end_of_the_journal(tmp_path, replayed):
    flip = sale("flip", "2015-02-20", property_id=SALES[0].property_id, note="no coordinates")
    later = [s.model_copy(update={"recorded_at": SALES[-1].recorded_at}) for s in SALES[40:60]]
    odd = [flip, Withdrawal(withdrawn=True, sale_id=SALES[1].sale_id, market="town"), *later]
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([*SALES, *odd])
        for factor in (1.01, 1.02, 1.03, 1.04, 1.05, 1.06, 1.07):
            daemon.feed(corrected(SALES[100:400], factor))
        daemon.feed(corrected(SALES[-20:], 1.1))
        before, view = ledger_of(daemon), daemon.view()
        assert len(list(daemon.store.ledger_pages("town"))) <= 2 * len(SALES) / 60
    replayed.clear()
    with SteppedDaemon(tmp_path) as daemon:
        daemon.settle()
        assert len(replayed) == 20
        assert ledger_of(daemon) == before and daemon.view() == view
        daemon.feed([*odd, *SALES[400:500]])
        repeats = daemon.metrics.registry.get_sample_value("tractwise_repeats_total")
        assert repeats == len(odd) + 100


def test_pages_are_rebuilt_from_the_journal_when_the_features_change(tmp_path, replayed):
    with SteppedDaemon(tmp_path, features=["age"]) as daemon:
        daemon.feed(SALES)
    for expected in (len(SALES), 0):
        replayed.clear()
        with SteppedDaemon(tmp_path, features=["age", "kind"]) as daemon:
            daemon.settle()
            entry = daemon.service.keepers["town"].engine.ledger.standing(SALES[0].sale_id)
        assert len(replayed) == expected
        assert entry.features == (SALES[0].features["age"], SALES[0].features["kind"])


def test_input_waits_only_for_its_own_market_to_load(tmp_path, monkeypatch):
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([sale(market=name) for name in ("a", "b", "c")])
    monkeypatch.setattr(roster, "LOADING_SECONDS", 0)
    with SteppedDaemon(tmp_path) as daemon:
        assert daemon.unready() is None
        daemon.feed([sale(market="b"), sale("y", market="b")])
        assert list(daemon.service.keepers) == ["b"]
        assert [daemon.market(name).sales for name in "abc"] == [1, 2, 1]


def test_a_turn_visits_only_the_markets_that_have_something_to_do(tmp_path, monkeypatch):
    now, visited = wall_time(), set()
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed([sale(market=name) for name in ("a", "b", "c")], now)
        monkeypatch.setattr(Keeper, "advance", lambda keeper, *_: visited.add(keeper.market))
        daemon.feed([sale("y", market="b")], now)
    assert visited == {"b"}


def test_a_new_base_period_restates_every_month_and_forecast_with_no_refit(tmp_path, caplog):
    given = {"index": {"revise_months": 3}}
    with SteppedDaemon(tmp_path, **given) as daemon:
        daemon.feed(SALES)
        before, forecast = daemon.view(), daemon.lines("forecasts")[-1]
    given["index"] |= {"base_start": "2015-06", "base_months": 1}
    with caplog.at_level(logging.INFO, "tractwise"), SteppedDaemon(tmp_path, **given) as daemon:
        daemon.settle()
        after = daemon.view()
        assert daemon.market().model.version == 1
        assert daemon.lines("forecasts")[-1]["value"] != forecast["value"]
        audit(daemon.store, daemon.lines(), SALES)
    assert "index.base_start, index.base_months; this needs no refit" in caplog.text
    assert {m["base_period"] for m in after.values()} == {"2015-06/2015-06"}
    assert {m["value"] for key, m in after.items() if key[3] == "2015-06"} == {100}
    assert {k: m["status"] for k, m in after.items()} == {k: m["status"] for k, m in before.items()}


def test_changed_settings_say_that_they_need_a_refit_and_get_it(tmp_path, caplog):
    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed(SALES)
    given = {"screening": {"flip_days": 400}, "forecast": {"horizons": [2]}}
    with caplog.at_level(logging.INFO, "tractwise"), SteppedDaemon(tmp_path, **given) as daemon:
        daemon.settle()
        assert daemon.market().model.trigger == "settings"
        assert daemon.lines("forecasts")[-1]["horizon"] == 2
        audit(daemon.store, daemon.lines(), SALES)
    assert "screening.flip_days, forecast.horizons; this needs a refit" in caplog.text
