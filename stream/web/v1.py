"""The lists of /v1. Names travel in the query, since they may hold any character."""

import functools
import json
from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, HTTPException
from sqlalchemy import select

from ...report.descriptions import describe_clusters, describe_submarkets
from ...state.schema import markets as stored_markets
from ...state.schema import published
from ...state.store import Store
from ..messages.forecasts import Forecast
from ..messages.status import Status
from ..storage import queries
from ..storage.queries import read_status
from .answers import Area, IndexValue, Market, Member, Page, Submarket
from .pages import Asked, forecasts_page, index_page, page, revisions_page
from .parameters import (
    DEFAULT_PAGE,
    PROBLEMS,
    AreaName,
    AsOf,
    Cursor,
    End,
    ForecastLevelName,
    LevelName,
    Limit,
    MarketName,
    Start,
    chosen_areas,
)
from .served_model import CACHED_MODELS, ModelName, served_model


def list_routes(store: Store, unready: Callable[[], str | None]) -> APIRouter:
    router = APIRouter(responses=PROBLEMS)

    @functools.lru_cache(CACHED_MODELS)
    def described(name: ModelName) -> tuple[dict[str, str | None], list[Submarket]]:
        """The words for each cluster of a model, and its submarkets."""
        fitted, market = name.load(store), name.market
        model = fitted.model, fitted.features
        words = {each["id"]: each["description"] for each in describe_clusters(*model)}
        return words, [Submarket(market=market, **each) for each in describe_submarkets(*model)]

    @router.get("/status")
    def status() -> Status:
        """What the daemon has taken in, what it serves and what it awaits."""
        found, own = read_status(store), unready()
        if own and own not in found.problems:  # A daemon that cannot write has not stored it.
            found.problems.append(own)
        return found

    @router.get("/markets")
    def markets(limit: Limit = DEFAULT_PAGE, cursor: Cursor = None) -> Page[Market]:
        """Every market that has a sale."""

        def market(row: Any) -> Market:
            periods = queries.periods(store, row.market) or [None]
            return Market(
                market=row.market,
                first_period=periods[0],
                last_period=periods[-1],
                sequence=queries.last_sequence(store, row.market),
            )

        query = select(stored_markets.c.market).where(stored_markets.c.sales > 0)
        return page(store, query, ["market"], market, limit, cursor)

    @router.get("/areas")
    def areas(
        market: MarketName = None,
        level: LevelName = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[Area]:
        """The areas whose index is kept up."""
        query = queries.current_areas(store, chosen_areas(store, market, level, None))
        return page(
            store, query, ["level", "area"], lambda row: Area(**row._mapping), limit, cursor
        )

    @router.get("/index")
    def index(
        market: MarketName = None,
        level: LevelName = None,
        area: AreaName = None,
        start: Start = None,
        end: End = None,
        as_of: AsOf = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[IndexValue]:
        """The index as it stands, or as it stood."""
        chosen = chosen_areas(store, market, level, area)
        return index_page(store, chosen, as_of, Asked(IndexValue, (start, end), limit, cursor))

    @router.get("/revisions")
    def revisions(
        market: MarketName = None,
        level: LevelName = None,
        area: AreaName = None,
        start: Start = None,
        end: End = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[IndexValue]:
        """Each value as it stood at the end of every month in which it changed."""
        chosen = chosen_areas(store, market, level, area)
        return revisions_page(store, chosen, Asked(IndexValue, (start, end), limit, cursor))

    @router.get("/forecasts")
    def forecasts(
        market: MarketName = None,
        level: ForecastLevelName = None,
        area: AreaName = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[Forecast]:
        """The latest forecasts of a market's areas, or of the series target named as `market`."""
        query = queries.current_forecasts(queries.Areas(market or "", "series", area))
        is_series = level in (None, "series") and store.rows(query.limit(1))
        if level == "series" and not is_series:
            where = "" if area is None else f" for the area {area!r}"
            raise HTTPException(404, f"market: no series target of that name has a forecast{where}")
        if not is_series:
            query = queries.kept_forecasts(store, chosen_areas(store, market, level, area))
        return forecasts_page(store, query, Forecast, limit, cursor)

    @router.get("/clusters")
    def clusters(
        market: MarketName = None, limit: Limit = DEFAULT_PAGE, cursor: Cursor = None
    ) -> Page[Member]:
        """Each tract's cluster. A tract that is newer than the model has none yet."""
        tracts = queries.current_areas(store, chosen_areas(store, market, "tract", None))
        # Quotes within a name are escaped, so this can only match the field itself.
        query = tracts.add_columns(published.c.message).where(
            published.c.message.contains('"cluster":"')
        )
        floor = store.revision_floor()

        def member(row: Any) -> Member:
            update = json.loads(row.message)
            words, _ = described(ModelName(row.market, update["model_version"], floor))
            return Member(
                market=row.market,
                tract=row.area,
                cluster=update["cluster"],
                probability=update["cluster_probability"],
                description=words[update["cluster"]],
            )

        return page(store, query, ["area"], member, limit, cursor)

    @router.get("/submarkets")
    def submarkets(market: MarketName = None) -> Page[Submarket]:
        """Those of the model in service, the largest first. They fit on one page."""
        model = served_model(store, market)
        return Page(items=described(model)[1] if model else [], next=None)

    return router
