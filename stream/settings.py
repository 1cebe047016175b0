"""Every setting, with its default. Flags beat the environment, which beats the config file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, NoDecode, SettingsError

from ..state.errors import TractwiseError
from .connections import BrokerSettings, Secret, Section, Servers, TopicSettings
from .files.options import ReadOptions
from .macro.settings import ForecastSettings
from .messages import SALE_FIELDS
from .months import MONTH_PATTERN
from .screening import ScreeningRules


class BadSetting(TractwiseError):
    pass


def _split_names(value: Any) -> Any:
    names = value.split(",") if isinstance(value, str) else value
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return tuple(dict.fromkeys(name.strip() for name in names if name.strip()))
    return value


Names = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_names)]


class IndexSettings(Section):
    base_start: str | None = Field(
        default=None,
        pattern=MONTH_PATTERN,
        description="First month of the base period, as `2015-01`.",
    )
    base_months: int = Field(default=12, ge=1, le=120, description="Length of the base period.")
    revise_months: int = Field(
        default=24,
        ge=1,
        description="The latest months, which are revised at once; others wait for a refit.",
    )
    quorum: int = Field(default=5, ge=1, description="Later sales needed before a month closes.")
    grace_days: float = Field(
        default=15, gt=0, description="How long after its end a month waits on a quiet live feed."
    )


def burn_in(sweeps: int) -> int:
    return sweeps // 5


class ModelSettings(Section):
    min_sales: int = Field(
        default=100, ge=20, description="Sales in closed months that the first fit awaits."
    )
    shared_factors: bool = Field(
        default=True, description="Tracts of like price or place move together."
    )
    clusters: bool = Field(default=True, description="Learn Dirichlet-process clusters of tracts.")
    spatial_filter: bool = Field(
        default=True, description="Let prices vary over the map within tracts."
    )
    submarkets: bool = Field(
        default=True, description="Learn submarkets, with their own hedonics and noise."
    )
    home_history: bool = Field(default=True, description="Let a home's last sale inform its next.")
    comparables: bool = Field(
        default=True, description="Let sales of like homes nearby inform a valuation."
    )
    chains: int = Field(
        default=2, ge=1, le=16, description="Chains of the cluster sampler, run in parallel."
    )
    sweeps: int | None = Field(
        default=None, ge=20, description="Sweeps per chain; unset, the sampler's own."
    )
    draws: int = Field(
        default=4, ge=1, le=32, description="Posterior draws of the partition kept online."
    )
    seed: int = Field(default=0, ge=0, description="Seeds every fit, together with its last month.")

    @model_validator(mode="after")
    def _chains_are_long_enough(self) -> "ModelSettings":
        if self.sweeps and self.draws > self.chains * (self.sweeps - burn_in(self.sweeps)):
            raise ValueError(f"the chains are too short for {self.draws} draws; raise sweeps")
        return self


class RefitSettings(Section):
    every_months: int = Field(
        default=12, ge=1, description="The schedule; sooner while history is short."
    )
    after_sales: int = Field(default=100_000, ge=1, description="Refit after this many new sales.")
    drift: float = Field(
        default=1.5,
        gt=1,
        description="Refit when recent squared errors are this many times those expected.",
    )
    lockstep: bool = Field(
        default=False,
        description="Refit on schedule only, and close no month meanwhile, as a backtest does.",
    )
    timeout_seconds: float = Field(
        default=3600, gt=0, description="A refit that takes longer is ended."
    )
    dask: str | None = Field(
        default=None,
        pattern=r"^((tcp|tls)://)?[\w.\-\[\]:]+:\d{1,5}$",
        description="Run refits on this Dask scheduler, as `tcp://HOST:PORT`.",
    )
    tolerance: float = Field(
        default=0.02,
        description="Log likelihood per recent sale that a new model may lose and still serve.",
    )


class MarketSettings(Section):
    """The settings that decide what an engine computes. The journal records them."""

    features: Names = Field(default=(), description="The columns or fields that describe a home.")
    categorical: Names = Field(
        default=(), description="Features whose numbers are codes, not amounts."
    )
    screening: ScreeningRules = ScreeningRules()
    index: IndexSettings = IndexSettings()
    model: ModelSettings = ModelSettings()
    forecast: ForecastSettings = ForecastSettings()

    @model_validator(mode="after")
    def _features_exist(self) -> "MarketSettings":
        if reserved := SALE_FIELDS.intersection(self.features):
            raise ValueError(f"features: {min(reserved)!r} is a field of every sale, not a feature")
        if unknown := set(self.categorical).difference(self.features):
            raise ValueError(f"categorical: {min(unknown)!r} is not among the features")
        return self


class Settings(MarketSettings):
    state: Path = Field(
        default=Path("tractwise-state"), description="The folder for what is stored."
    )
    inbox: Path | None = Field(
        default=None, description="The folder watched for files; unset, STATE/inbox."
    )
    kafka: Servers | None = Field(default=None, description="Bootstrap servers, as HOST:PORT.")
    database: Secret | None = Field(
        default=None,
        description="Keep the state in PostgreSQL, as `postgresql://USER:PASSWORD@HOST/NAME` or "
        "`file:PATH`. With Kafka, daemons that share it divide the markets between them.",
    )
    host: str = Field(default="127.0.0.1", description="The address on which HTTP listens.")
    port: int = Field(
        default=8750, ge=0, le=65535, description="The HTTP port; 0 picks a free one."
    )
    token: Secret | None = Field(
        default=None,
        description="The bearer token that HTTP requests must carry, or `file:PATH`. A browser "
        "gives it as the password.",
    )
    log_format: Literal["text", "json"] = Field(
        default="text", description="`text`, or `json` for one object a line."
    )
    map: Path | None = Field(default=None, description="A GeoJSON file of the tracts, for maps.")
    publish_seconds: float = Field(
        default=1, ge=0, description="Least time between a market's revisions."
    )
    files: ReadOptions = ReadOptions()
    refit: RefitSettings = RefitSettings()
    topics: TopicSettings = TopicSettings()
    broker: BrokerSettings = BrokerSettings()

    def database_url(self) -> str | None:
        return self.database.get_secret_value() if self.database else None

    def of_markets(self) -> MarketSettings:
        return MarketSettings(**{name: getattr(self, name) for name in MarketSettings.model_fields})


class _Environment(BaseSettings, Settings):  # pyright: ignore[reportIncompatibleVariableOverride]
    """Lets pydantic-settings match TRACTWISE_PORT or TRACTWISE_REFIT__LOCKSTEP to its setting."""


def _merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in over.items():
        if isinstance(value, Mapping) and isinstance(below := merged.get(name, {}), Mapping):
            merged[name] = _merged(below, value)
        elif value is not None:
            merged[name] = value
    return merged


def _read_config(path: Path) -> dict[str, Any]:
    from .files.tables import read_text  # Slow to import, and only needed with a config file.

    if not path.is_file():
        raise BadSetting(f"--config: there is no file {path}")
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadSetting(f"--config: {path} is not valid TOML: {error}") from None


def _with_preset_features(given: dict[str, Any]) -> dict[str, Any]:
    """A preset's features stand in where the user has named none."""
    files = given.get("files")
    preset = files.get("preset") if isinstance(files, Mapping) else None
    if given.get("features") or not preset or not isinstance(preset, str):
        return given
    from .files.preset import load_preset  # Slow to import.

    return given | {"features": load_preset(preset).features}


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """A flag that is None was not given."""
    try:
        environment = EnvSettingsSource(
            _Environment, env_prefix="TRACTWISE_", env_nested_delimiter="__", env_ignore_empty=True
        )()
        given = _merged(_merged(_read_config(config) if config else {}, environment), flags)
        return Settings.model_validate(_with_preset_features(given))
    except SettingsError as error:
        raise BadSetting(f"a TRACTWISE_ environment variable cannot be read: {error}") from None
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            name = ".".join(str(part) for part in problem["loc"])
            text = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "extra_forbidden":
                text = "there is no such setting; docs/configuration.md lists them"
            problems.append(f"bad setting {name}: {text}" if name else f"bad setting {text}")
        raise BadSetting("\n".join(problems)) from None
