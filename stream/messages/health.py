"""The result of a market's health check."""

from typing import Literal

from pydantic import BaseModel, Field

WarningKind = Literal["benchmark", "volume", "area_mix", "home_mix", "break"]


class HealthWarning(BaseModel):
    kind: WarningKind
    text: str = Field(description="For people to read. It names the months and the figures.")
    severity: float = Field(default=1, description="The size of the change over its limit.")


class Gap(BaseModel):
    """Growth between two of the benchmark's periods. 0.01 is one percent."""

    first_period: str
    last_period: str
    growth: float = Field(description="Of the market's seasonally adjusted index.")
    benchmark_growth: float
    gap: float = Field(description="(1 + growth) / (1 + benchmark_growth) − 1")

    def describe(self, benchmark: str | None) -> str:
        return (
            f"from {self.first_period} to {self.last_period} the index moved {self.growth:+z.1%} "
            f"and {benchmark} {self.benchmark_growth:+z.1%}, a gap of {self.gap:+z.1%}"
        )


class Health(BaseModel):
    period: str = Field(description="The last closed month, up to which it was checked.")
    benchmark: str | None = Field(default=None, description="The outside index, if one is set.")
    last_year: Gap | None = Field(default=None, description="The last 12 months that both have.")
    since_start: Gap | None = Field(default=None, description="Since their first common year.")
    warnings: list[HealthWarning] = []

    def comparisons(self) -> list[str]:
        """The gaps in words, or why there are none."""
        gaps = (gap.describe(self.benchmark) for gap in (self.last_year, self.since_start) if gap)
        lacking = f"{self.benchmark} is missing, or has no year of levels in common with the index"
        return list(dict.fromkeys(gaps)) or ([lacking] if self.benchmark else [])
