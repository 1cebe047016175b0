"""A backtest and a daemon leave out a deed over several parcels, days and tracts."""

import pandas as pd
import pytest
from support import SteppedDaemon, last_vintage, quick_settings, small_city, tractwise, write_csv

from tractwise.stream.backtest.run import run_backtest
from tractwise.stream.files.history import read_history
from tractwise.stream.files.sales import read_sales
from tractwise.stream.messages.sales import Withdrawal
from tractwise.stream.settings.files import ReadOptions

CITY = small_city(months=14, delayed=False)
FILES = {"columns": {"deed_id": "Instrument"}}


@pytest.fixture(scope="module")
def register(tmp_path_factory):
    """The city's sales, each with a deed of its own, and then the parcels a and b of one deed."""
    path = write_csv(tmp_path_factory.mktemp("register") / "sales.csv", CITY)
    table = pd.read_csv(path, dtype=str)
    table["Instrument"] = [f"{2015_0000 + row}" for row in range(len(table))]
    deed = table.drop_duplicates("tract").head(2)
    deed = deed.assign(sale_id=["a", "b"], property_id=["a", "b"], Instrument="77", price="450000")
    deed = deed.assign(date=["2015-11-09", "2015-11-12"], recorded_at="")
    pd.concat([table, deed]).to_csv(path, index=False)
    return path


def test_a_backtest_gives_the_index_that_it_would_without_the_deed(register, tmp_path):
    settings, indexes = quick_settings(files=FILES), []
    history = read_history([register], settings)
    others = [each for each in history.arrivals if each.arrival.event.sale_id not in ("a", "b")]
    for arrivals in (others, history.arrivals):
        run_backtest(history._replace(arrivals=arrivals), [], settings, tmp_path)
        indexes.append(last_vintage(pd.read_csv(tmp_path / "index.csv")).value)
    assert (tmp_path / "rejected.csv").read_text().count("77 covers several parcels") == 2
    pd.testing.assert_series_equal(*indexes)


def test_a_daemon_screens_a_deed_when_its_second_parcel_comes_and_until_it_goes(register, tmp_path):
    *sales, second = (item.event for item in read_sales(register, ReadOptions(**FILES)))

    def screened():
        return tractwise("status", "--state", tmp_path, "--rejected").stdout.count("77 covers")

    with SteppedDaemon(tmp_path) as daemon:
        daemon.feed(sales)
        before = daemon.market().account
        daemon.feed([second])
    assert screened() == 2
    with SteppedDaemon(tmp_path) as daemon:
        assert daemon.market().account.screened == before.screened | {"multi_parcel": 2}
        daemon.feed([Withdrawal(sale_id="b", market="town", withdrawn=True)])
        assert daemon.market().account == before
    assert screened() == 0
