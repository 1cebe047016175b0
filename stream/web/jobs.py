"""The jobs that suit /v1: marks, and the index in the caller's terms. None changes the state."""

import asyncio
import datetime as dt
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from fastapi import APIRouter, Body, Depends, HTTPException, Query
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field

from ...state.errors import TractwiseError
from ...state.store import Store
from ..messages.limits import MAX_NUMBER
from ..messages.months import MONTH_PATTERN
from ..messages.sales import Id, printable
from ..settings.files import ReadOptions
from .answers import DerivedIndex, MarkedLoans, Problem
from .parameters import NAME, PROBLEMS, AsOf, LevelName, MarketName, chosen_market

if TYPE_CHECKING:
    from pandas import DataFrame

    from ..jobs.sources import Source

MOST_LOANS, MOST_MEMBERS, MOST_VALUES = 10_000, 20_000, 100_000
Answer = TypeVar("Answer")
To = Annotated[
    str | None, Query(pattern=MONTH_PATTERN, description="Default: the index's latest month.")
]
Amount = Annotated[float, Field(ge=0, le=MAX_NUMBER)]


class _Given(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Loan(_Given):
    id: Id | None = Field(default=None, description="Your own; it comes back with the mark.")
    date: dt.date
    price: Amount = Field(description="What the home was worth on that date.")
    tract: Id
    zip: Id | None = Field(default=None, description="Stands in for a tract that has no index.")
    balance: Amount | None = None


class RegionMember(_Given):
    region: Id
    tract: Id
    weight: Amount | None = Field(default=None, description="For all, or none: then by sales.")


async def _terms(
    frequency: Literal["monthly", "quarterly", "yearly"] = "monthly",
    real: Annotated[str | None, Query(**NAME, description="A macro series to divide by.")] = None,
    frozen: Annotated[
        int | None, Query(ge=0, le=1200, description="Months after which a change is final.")
    ] = None,
    base: Annotated[
        str | None, Query(max_length=15, description="2015, 2015-01 or 2015-01/2015-06.")
    ] = None,
) -> dict[str, Any]:
    return {"frequency": frequency, "real": real, "frozen": frozen, "base": base}


GivenTerms = Annotated[dict[str, Any], Depends(_terms)]


def records(table: "DataFrame") -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


class JobRunner:
    """One job at a time. They queue here, where they hold no thread that other requests need."""

    def __init__(self, store: Store) -> None:
        self._store, self._turn = store, asyncio.Lock()

    async def __call__(self, market: str | None, job: Callable[["Source", str], Answer]) -> Answer:
        async with self._turn:
            return await run_in_threadpool(self._run, market, job)

    def _run(self, market: str | None, job: Callable[["Source", str], Answer]) -> Answer:
        from ..jobs.sources import StateSource
        from ..jobs.stored import NoRows, NotThere

        try:
            return job(StateSource(self._store), chosen_market(self._store, market))
        except TractwiseError as error:
            status = {NoRows: 409, NotThere: 404}.get(type(error), 422)
            raise HTTPException(status, printable(str(error), 2_000)) from None


def _derived(
    source: "Source", market: str, as_of: str | None, areas: list[str], **given: Any
) -> DerivedIndex:
    from ..jobs.terms import Terms, index_in_terms
    from ..storage.frames import as_of_month

    table = index_in_terms(source, market, as_of_month(as_of), terms := Terms(**given))
    if unknown := sorted(set(areas) - set(table["area"].unique())):
        raise HTTPException(404, f"area: {market!r} has no {unknown[0]!r}; /v1/areas lists them")
    table = table.loc[table["area"].isin(areas)] if areas else table
    if len(table) > MOST_VALUES:
        raise HTTPException(422, f"area: that is over {MOST_VALUES:,} values; ask for fewer areas")
    return DerivedIndex.model_validate({"items": records(table), "warnings": terms.warnings})


def job_routes(run: JobRunner) -> APIRouter:
    router = APIRouter(
        responses=PROBLEMS
        | {
            400: {"model": Problem, "description": "The body cannot be read."},
            409: {"model": Problem, "description": "No such index has been published yet."},
        }
    )

    @router.post("/marks")
    async def marks(
        loans: Annotated[list[Loan], Body(min_length=1, max_length=MOST_LOANS)],
        market: MarketName = None,
        to: To = None,
        as_of: AsOf = None,
    ) -> MarkedLoans:
        """Each price carried to a past, present or forecast month, in the order given."""

        def job(source: "Source", market: str) -> MarkedLoans:
            import pandas as pd

            from ..jobs.marks import mark_table
            from ..storage.frames import as_of_month, month_given

            given = pd.DataFrame([loan.model_dump(mode="json") for loan in loans])
            when = month_given("to", to), as_of_month(as_of)
            found = mark_table(source, given, ReadOptions(market=market), *when)
            items, total = records(found.ours.assign(id=given["id"])), found.totals[0]._asdict()
            answer = {"items": items, "total": total, "warnings": found.warnings}
            return MarkedLoans.model_validate(answer)

        return await run(market, job)

    @router.get("/derived")
    async def derived(
        terms: GivenTerms,
        market: MarketName = None,
        level: LevelName = None,
        area: Annotated[list[str] | None, Query(description="Only these; repeat it.")] = None,
        as_of: AsOf = None,
    ) -> DerivedIndex:
        """The index by quarter or year, in real terms, on another base, or frozen."""
        return await run(
            market,
            lambda source, name: _derived(source, name, as_of, area or [], level=level, **terms),
        )

    @router.post("/regions")
    async def regions(
        members: Annotated[list[RegionMember], Body(min_length=1, max_length=MOST_MEMBERS)],
        terms: GivenTerms,
        market: MarketName = None,
        as_of: AsOf = None,
    ) -> DerivedIndex:
        """The index of your own regions, which the body lists tract by tract."""

        def job(source: "Source", market: str) -> DerivedIndex:
            import pandas as pd

            from ..jobs.regions import read_regions

            table = pd.DataFrame([member.model_dump(exclude_none=True) for member in members])
            return _derived(
                source, market, as_of, [], regions=read_regions(table, ReadOptions()), **terms
            )

        return await run(market, job)

    return router
