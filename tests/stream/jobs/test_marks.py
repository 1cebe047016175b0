import csv
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from support import FEATURES, QUICK, SteppedDaemon, write_csv

from tractwise import api
from tractwise.stream.files.columnar import UserTable
from tractwise.stream.messages.macro import MacroValue
from tractwise.stream.settings.files import ReadOptions

pytestmark = pytest.mark.filterwarnings(
    "ignore:town has [0-9]+ resales", "ignore:.*holds age constant"
)
LOANS = pd.DataFrame(
    {
        "date": ["2015-03-10", "2016-08-01"],
        "price": [300_000, 200_000],
        "tract": ["T0004", "T0007"],
        "balance": [240_000, 230_000],
    },
    index=["a", "b"],
)


def values(town, **given):
    return town.index(**given).set_index(["level", "area", "period"])["value"]


@pytest.mark.parametrize(("to", "as_of"), [(None, None), ("2015-12", None), (None, "2017-01")])
def test_a_price_is_carried_by_its_tracts_index_as_it_was_known(town, to, as_of):
    marks, index = town.mark(LOANS, to, as_of=as_of), values(town, as_of=as_of)["tract"]
    month = to or as_of or "2017-06"
    change = [
        index[t, month] / index[t, d[:7]] for d, t in zip(LOANS.date, LOANS.tract, strict=True)
    ]
    assert marks.marked.tolist() == pytest.approx((LOANS.price * change).tolist(), abs=0.01)
    assert marks.ltv.tolist() == pytest.approx((LOANS.balance / marks.marked).tolist(), abs=1e-6)
    pd.testing.assert_frame_equal(marks.iloc[:, :4], LOANS)
    assert (marks.lower < marks.price * (1 + marks.index_lower)).all()
    assert (marks.price * (1 + marks.index_upper) < marks.upper).all()


def test_a_forecast_month_uses_the_forecast_and_is_less_sure(town_backtest):
    made = town_backtest.forecasts.query("area == 'T0004' and as_of == '2016-09' and horizon == 12")
    then = values(town_backtest, as_of="2016-09")["tract", "T0004", "2015-03"]
    now, later = (
        town_backtest.mark(LOANS, to, as_of="2016-09").loc["a"] for to in (None, "2017-09")
    )
    assert later.marked == pytest.approx(300_000 * made.value.item() / then)
    assert later.index_upper - later.index_lower > 1.3 * (now.index_upper - now.index_lower)
    with pytest.raises(
        api.TractwiseError, match="`to='2030-01'`: as of 2016-09.* run from 2015-01"
    ):
        town_backtest.mark(LOANS, "2030-01", as_of="2016-09")


def test_as_of_gives_what_a_history_that_ended_then_gives(town_backtest, town_sales, tmp_path):
    known = [sale for sale in town_sales if f"{sale.recorded_at:%Y-%m}" <= "2016-10"]
    sales = write_csv(tmp_path / "sales.csv", known)
    short = api.backtest(sales, features=FEATURES, settings={"model": QUICK})
    marks = (each.mark(LOANS, "2016-11", as_of="2016-09") for each in (short, town_backtest))
    pd.testing.assert_frame_equal(*marks)


def test_the_chance_of_being_underwater_agrees_with_the_interval(town):
    marks = town.mark(LOANS)
    for end, chance in ("lower", 0.05), ("upper", 0.95):
        found = town.mark(LOANS.assign(balance=marks[end])).underwater
        assert found.tolist() == pytest.approx([chance] * 2, abs=0.02)


def test_no_number_of_loans_averages_away_the_indexs_error(town):
    one = town.mark(LOANS.iloc[:1]).iloc[0]
    book = town.mark_total(LOANS.iloc[[0] * 10_000]).iloc[0]
    assert book.upper / book.price - 1 == pytest.approx(one.index_upper, abs=0.001)
    tracts = town.index("tract").area.unique()
    spread = pd.DataFrame({"date": "2015-03-10", "price": 1e5, "tract": tracts})
    total, marks = town.mark_total(spread).iloc[0], town.mark(spread)
    margins = marks.price * (marks.index_upper - marks.index_change)
    assert total.marked == pytest.approx(marks.marked.sum())
    assert 1.3 * np.hypot.reduce(margins) < total.index_upper - total.marked < 0.9 * margins.sum()


BOOK = """Loan book, June
Loan;Origination Date;Original Value;Census Tract;ZIP;UPB;lower;Long
=cmd();13/03/2015;"300.000,50 €";T0004;;100000;x;-122,3
b;14/03/2015;300000;7;;;"say ""a;b"", twice";
c;14/03/2015;300000;nowhere;{zip};;;
d;14/03/2015;300000;;;;;
e;soon;300000;T0004;;;;
f;14/03/2015;0;T0004;;;;
g;14/03/2001;300000;T0004;;;;
"""


@pytest.mark.parametrize("last", ["", "h;14/03/2015;300;000;T0004;;;;9\n"])
def test_every_row_and_cell_of_a_file_comes_back(command, folder, town, tmp_path, last):
    code = town.index("zip").area[0]
    (tmp_path / "book.csv").write_text(BOOK.format(zip=code) + last, encoding="utf-8")
    done = command("mark", tmp_path / "book.csv", "--state", folder, "--totals", tmp_path / "t.csv")
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert header[:11] == [*BOOK.split("\n")[1].split(";"), "marked", "lower_2", "upper"]
    assert rows[0][:8] == [
        "'=cmd()",
        "13/03/2015",
        "300.000,50 €",
        "T0004",
        "",
        "100000",
        "x",
        "-122,3",
    ]
    assert rows[1][6] == 'say "a;b", twice'
    marks = [dict(zip(header, row, strict=True)) for row in rows]
    assert [each["index_area"] for each in marks[:7]] == ["T0004", "007", code, "town", "", "", ""]
    notes = ["", "", "ZIP code's", "market's", "the date", "the price", "starts in 2015-01"]
    for each, note in zip(marks, notes + ["malformed"] * bool(last), strict=True):
        assert note in each["note"] and bool(note) == bool(each["note"])
    assert float(marks[0]["marked"]) == pytest.approx(
        300_000.5 * (1 + float(marks[0]["index_change"])), abs=1
    )
    assert "4 rows, 1,200,000" in done.stderr and "1 of the rows: not marked" in done.stderr
    assert pd.read_csv(tmp_path / "t.csv").rows.tolist() == [4]


@pytest.mark.parametrize("cell", ['"a\nb"', ' "a"', '"open', 'a"b', " a ", '"a,b"', "é\x1a"])
def test_the_quick_parser_agrees_with_the_careful_one(tmp_path, cell):
    text = f"date,price,tract,memo\n2015-01-01,5,a,{cell}\n,,,\n\n2015-01-02,6,b,z\n"
    frames = []
    for encoding in ("utf-8", "utf-16"):
        (tmp_path / "book.csv").write_text(text, encoding=encoding)
        frames.append(UserTable(tmp_path / "book.csv", ReadOptions()).frame)
    pd.testing.assert_frame_equal(*frames)
    assert len(frames[0]) == 2


def test_columns_are_named_joined_and_scaled_as_for_sales(town):
    book = pd.DataFrame({"Y": [2015], "M": [3], "K": [300], "area": ["x T0004"]})
    names = {"date": "Y+M", "price": "K", "tract": "area"}
    found = town.mark(book, columns=names, price_scale=1000, extract={"tract": r"T\d+"})
    assert found.marked[0] == town.mark(LOANS).marked["a"]
    with pytest.raises(api.TractwiseError, match="no column for date.*`columns={'date': "):
        town.mark(book)


def test_an_empty_book_and_another_markets_rows_are_no_error(town):
    assert town.mark(LOANS.iloc[:0]).columns[4:7].tolist() == ["marked", "lower", "upper"]
    notes = town.mark(LOANS.assign(market=["town", "city"])).note.tolist()
    assert notes == ["", "not marked: there is no such market"]


def test_http_gives_the_same_marks(client, town_daemon):
    body = LOANS.reset_index(names="id").to_dict("records")
    answer = client.post("/v1/marks?to=2017-02", json=body).raise_for_status().json()
    marks = api.State(town_daemon.settings.state).mark(LOANS, "2017-02")
    assert pd.DataFrame(answer["items"]).set_index("id").to_dict() == marks.iloc[:, 4:].to_dict()
    refusal = client.post("/v1/marks?to=2040-01", json=body)
    assert refusal.status_code == 422 and refusal.json()["detail"].startswith("to 2040-01: ")


def test_the_adjustment_page_shows_its_figures_and_keeps_text_as_text(
    command, folder, town, tmp_path
):
    sales = LOANS.assign(
        address=["<b>1 Elm", "2 Oak"], tract=["<script>alert(1)</script>", "T0007"]
    )
    sales.to_csv(tmp_path / "sales.csv", index=False)
    flags = "--state", folder, "--to", "2017-01", "--as-of", "2017-03"
    page = command("adjust", tmp_path / "sales.csv", *flags).stdout
    assert "<script" not in page and "<b>" not in page and "&lt;b&gt;1 Elm" in page
    for mark in town.mark(sales, "2017-01", as_of="2017-03").itertuples():
        assert (
            f"{mark.marked:,.0f}" in page and f"{mark.index_change:+.1%}".replace("-", "−") in page
        )
    behind = (
        town.index(as_of="2017-03").query("area == 'T0007' and period <= '2017-01'").sales.sum()
    )
    assert f"tract T0007, {behind} sales" in page
    assert "vintage 2017-03" in page and "model version" in page and page.count("<circle") == 2
    with pytest.raises(api.TractwiseError, match="'2 Oak': the index starts in 2015-01"):
        town.adjust(sales.assign(date=["2015-02-01", "2001-01-01"]))


def test_too_few_resales_are_warned_of(town_backtest):
    with pytest.warns(match="resales, so how far homes stray from the index is largely assumed"):
        town_backtest.mark(LOANS, as_of="2015-12")


def test_a_market_without_the_segment_is_not_marked_by_anothers(town_backtest, tmp_path, command):
    shutil.copytree(town_backtest.folder, out := tmp_path / "out")
    index = pd.read_csv(out / "index.csv", dtype=str)
    pd.concat([index, index.assign(market="village")]).to_csv(out / "index.csv", index=False)
    for whole, part in (("index", "segments"), ("forecasts", "segment_forecasts")):
        rows = pd.read_csv(town_backtest.folder / f"{whole}.csv", dtype=str)
        rows.assign(segment="flat").to_csv(out / f"{part}.csv", index=False)
    (loans := tmp_path / "loans.csv").write_text("market,date,price,tract\nvillage,2016-01,9,A\n")
    printed = command("mark", loans, "--state", out, "--segment", "flat").stdout
    [row] = csv.DictReader(io.StringIO(printed))
    assert (row["marked"], row["note"]) == ("", "not marked: that market has no such segment")


@pytest.mark.parametrize("job", ["mark", "mark_total", "adjust", "ratios"])
def test_a_job_that_keeps_every_row_refuses_to_be_asked_for_some(town_backtest, job):
    table = pd.DataFrame({"date": ["2016-01"] * 5, "price": 9, "assessed": 9, "tract": "T0004"})
    with pytest.raises(api.TractwiseError, match="keep: this job reads every row"):
        getattr(town_backtest, job)(table, keep={"tract": ["T0005"]})


def test_a_states_config_says_how_tables_are_read_and_keywords_beat_it(town_daemon, tmp_path):
    config, loans = tmp_path / "tractwise.toml", LOANS.rename(columns={"price": "paid"})
    config.write_text('[files]\ndate_order = "dmy"\ncolumns = { price = "paid" }\n')
    state = api.State(town_daemon.settings.state, config=config)
    expected = api.State(town_daemon.settings.state).mark(LOANS).marked.tolist()
    assert state.mark(loans.assign(date=["10/03/2015", "01/08/2016"])).marked.tolist() == expected
    american = loans.assign(date=["03/10/2015", "08/01/2016"])
    assert state.mark(american, date_order="mdy").marked.tolist() == expected


def test_a_series_target_with_the_markets_name_hides_none_of_its_forecasts(tmp_path, town_sales):
    later = [MacroValue(series="rate", period=f"2018-{n:02d}", value=n) for n in range(1, 13)]
    forecast = {"targets": {"town": {"value": "rate"}}}
    with SteppedDaemon(tmp_path, forecast=forecast) as daemon:
        daemon.feed(town_sales)
        before = api.State(tmp_path).mark(LOANS, "2017-12")
        daemon.feed(later)
        assert ("town", "series") in {key[:2] for key in daemon.stored_forecasts()}
        pd.testing.assert_frame_equal(api.State(tmp_path).mark(LOANS, "2017-12"), before)
