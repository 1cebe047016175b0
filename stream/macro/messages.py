"""Macro values come in, and forecasts go out."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from ..messages import Id, Moment, explain
from .periods import parse_period

# Far above any economic quantity, and low enough that its square's square is finite.
LARGEST = 1e30

ForecastLevel = Literal["market", "cluster", "zip", "tract", "series"]
PeriodLabel = Annotated[str, BeforeValidator(lambda value: parse_period(str(value)).label)]


class MacroValue(BaseModel):
    """One release of one period of one series."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    schema_version: Literal[1] = 1
    series: Id
    period: PeriodLabel = Field(description="`2014`, `2014Q1`, `2014-03` or `2014-03-27`.")
    value: float = Field(ge=-LARGEST, le=LARGEST)
    released_at: Moment | None = Field(
        default=None, description="When it came out; unset, the period's end plus a set lag."
    )
    dataset: Id | None = Field(
        default=None, description="Tells series of one name apart; for a file, its name."
    )
    transform_code: int | None = Field(default=None, ge=1, le=7, description="FRED-MD's code.")

    @field_validator("value", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("expected a number")
        return value


def parse_macro(fields: Mapping[str, Any]) -> MacroValue:
    """A macro value from canonical fields, or `BadInput` naming the field at fault."""
    given = {
        name: value
        for name, value in fields.items()
        if value is not None and not (isinstance(value, str) and not value.strip())
    }
    try:
        return MacroValue.model_validate(given)
    except ValidationError as error:
        raise explain(error) from None


class Forecast(BaseModel):
    """One area's forecast for one horizon, with a 90% interval."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, json_schema_serialization_defaults_required=True
    )

    schema_version: Literal[1] = 1
    as_of: str = Field(description="The last period whose records were known.")
    market: str = Field(description="The market; for a series, the name of its target.")
    level: ForecastLevel
    area: str
    period: str = Field(description="The period that is forecast.")
    horizon: int = Field(ge=1, description="Periods from `as_of` to `period`.")
    value: float = Field(description="The index; for a series, its transformed value.")
    lower: float
    upper: float
    method: str = Field(description="`blend`, `paper`, or `baseline` while history is short.")
    note: str | None = Field(default=None, description="Any fallback, and any predictor left out.")
    inclusion: dict[str, float] = Field(
        default={}, description="For each predictor, the weight on the models that have it."
    )
    forgetting: float | None = Field(
        default=None, description="The models' weighted mean forgetting factor."
    )
    revision: int = Field(default=0, description="Rises with each message for the same key.")
