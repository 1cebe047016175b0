"""/v1/segments: the index, revisions and forecasts of each kind of home."""

import functools

from fastapi import APIRouter

from ...report.descriptions import describe_segments
from ...state.store import Store
from ..messages.segments import SegmentForecast
from ..storage import queries
from .answers import Page, Segment, SegmentValue
from .pages import Asked, forecasts_page, index_page, revisions_page
from .parameters import (
    DEFAULT_PAGE,
    PROBLEMS,
    AreaName,
    AsOf,
    Cursor,
    End,
    LevelName,
    Limit,
    MarketName,
    SegmentName,
    Start,
    chosen_areas,
)
from .served_model import CACHED_MODELS, ModelName, served_model


def segment_routes(store: Store) -> APIRouter:
    router = APIRouter(responses=PROBLEMS)

    @functools.lru_cache(CACHED_MODELS)
    def described(name: ModelName) -> list[Segment]:
        fitted = name.load(store)
        return [
            Segment(market=name.market, **each)
            for each in describe_segments(fitted.model, fitted.features)
        ]

    @router.get("/segments")
    def segments(market: MarketName = None) -> Page[Segment]:
        """Those of the model in service, on one page. There are none without `segment_by`."""
        model = served_model(store, market)
        return Page(items=described(model) if model else [], next=None)

    @router.get("/segments/index")
    def segment_index(
        segment: SegmentName,
        market: MarketName = None,
        level: LevelName = None,
        area: AreaName = None,
        start: Start = None,
        end: End = None,
        as_of: AsOf = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[SegmentValue]:
        """A segment's index as it stands, or as it stood."""
        chosen = chosen_areas(store, market, level, area, segment)
        return index_page(store, chosen, as_of, Asked(SegmentValue, (start, end), limit, cursor))

    @router.get("/segments/revisions")
    def segment_revisions(
        segment: SegmentName,
        market: MarketName = None,
        level: LevelName = None,
        area: AreaName = None,
        start: Start = None,
        end: End = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[SegmentValue]:
        """Each of a segment's values as it stood at the end of every month in which it changed."""
        chosen = chosen_areas(store, market, level, area, segment)
        return revisions_page(store, chosen, Asked(SegmentValue, (start, end), limit, cursor))

    @router.get("/segments/forecasts")
    def segment_forecasts(
        segment: SegmentName,
        market: MarketName = None,
        level: LevelName = None,
        area: AreaName = None,
        limit: Limit = DEFAULT_PAGE,
        cursor: Cursor = None,
    ) -> Page[SegmentForecast]:
        """A segment's latest forecasts."""
        query = queries.kept_forecasts(store, chosen_areas(store, market, level, area, segment))
        return forecasts_page(store, query, SegmentForecast, limit, cursor)

    return router
