"""Writing up where a market stands, for `tractwise status` and the metrics."""

import datetime as dt
from collections import Counter

from ..state.changes import Changes
from .engine import Engine
from .months import month_label
from .status import MarketStatus, SalesAccount, VersionSummary
from .versions import Candidate

Screened = dict[str, tuple[str, str]]  # each sale's code and reason


def new_status(market: str) -> MarketStatus:
    return MarketStatus.model_validate(
        dict.fromkeys(MarketStatus.model_fields)
        | {"market": market, "sales": 0, "tracts": 0, "account": {}, "refits": {}}
    )


def take_account(
    changes: Changes, engine: Engine, status: MarketStatus, stored: Screened
) -> Screened:
    """Returns the sales that are screened out now, and notes how they differ from those stored."""
    account, market = engine.account(), {"market": engine.market}
    screened = {key: (why.code, str(why)) for key, why in account.screened.items()}
    for key in stored.keys() - screened.keys():
        changes.unscreened.append(market | {"sale_id": key})
    for key, (code, reason) in screened.items() - stored.items():
        changes.screened.append(market | {"sale_id": key, "code": code, "reason": reason})
    status.account = SalesAccount(
        used=account.used,
        weighted_down=account.weighted_down,
        screened=Counter(code for code, _ in screened.values()),
        before_start=len(account.before_start),
    )
    return screened


def update_status(status: MarketStatus, engine: Engine, refitting: str | None) -> None:
    account = status.account
    placed = (
        account.used + account.weighted_down + account.before_start + sum(account.screened.values())
    )
    status.sales, status.tracts = len(engine.ledger), len(+engine.ledger.tracts)
    account.waiting = max(status.sales - placed, 0)
    status.open_period = None if engine.open_month is None else month_label(engine.open_month)
    status.refitting = refitting
    status.awaiting = _awaiting(status, engine)
    latest = engine.board.figures.get(("market", engine.market), {}).get(engine.open_month or 0)
    status.index = latest and latest.value
    status.drift, status.valuation_error, status.interval_coverage = engine.quality or (None,) * 3


def _awaiting(status: MarketStatus, engine: Engine) -> str | None:
    if engine.version:
        return None
    if status.refitting or status.last_refit:
        return "the first fit" if status.refitting else "another try at the first fit"
    needed, quorum = engine.settings.model.min_sales, engine.settings.index.quorum
    month = engine.open_month or 0
    closed = sum(count for known, count in engine.ledger.recorded.items() if known < month)
    return (
        f"{needed} usable sales in closed months, where there are {closed} in all; "
        f"a month closes once {quorum} later sales have come"
    )


def summarise(market: str, candidate: Candidate, trigger: str, now: dt.datetime) -> VersionSummary:
    version = candidate.version
    return VersionSummary(
        market=market,
        version=version.number,
        accepted=candidate.objection is None,
        objection=candidate.objection,
        trigger=trigger,
        seed=version.seed,
        features=version.features,
        first_period=month_label(version.model.first_month),
        last_period=month_label(version.model.last_month),
        sales=version.sales,
        tracts=len(version.model.tracts),
        seconds=round(version.seconds, 2),
        fitted_at=now,
        diagnostics=version.diagnostics,
    )
