"""The journal's lines, and replaying them into the publications that they led to."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ..state.records import unpack
from ..state.store import Step, Store
from .engine import Engine, Publication
from .macro.messages import MacroValue
from .markets import Markets
from .messages import Event, Sale, Withdrawal, encode_event
from .months import parse_month
from .settings import MarketSettings
from .versions import ModelVersion

SHARED = ""  # in place of a market
SALE, WITHDRAWAL, MACRO = "sale", "withdrawal", "macro"
SETTINGS = "settings"  # from here on, these apply
OPEN = "open"  # the clock moves to this month
REFIT, ROLLBACK = "refit", "rollback"  # this version goes into service
PUBLISH = "publish"


def event_step(event: Event, source: str, position: int) -> Step:
    kind = SALE if isinstance(event, Sale) else WITHDRAWAL
    return Step(event.market, kind, encode_event(event), source, position)


def events_in(steps: Iterable[Step]) -> Iterator[Event]:
    for step in steps:
        if step.kind in (SALE, WITHDRAWAL):
            yield (Sale if step.kind == SALE else Withdrawal).model_validate_json(step.payload)


def macro_values_in(steps: Iterable[Step]) -> Iterator[MacroValue]:
    return (MacroValue.model_validate_json(step.payload) for step in steps if step.kind == MACRO)


def load_version(store: Store, market: str, number: int) -> ModelVersion:
    return unpack(ModelVersion, store.model(market, number))


def stored_settings(store: Store) -> MarketSettings:
    """Those under which the daemon last ran."""
    return MarketSettings.model_validate_json(store.shared(SETTINGS) or "{}")


def replay_journal(store: Store) -> Iterator[Publication]:
    """Run fresh engines through the journal, with the stored models in place of refits."""
    markets = Markets(MarketSettings())
    past: dict[str, list[Step]] = defaultdict(list)
    for step in store.journal():
        past[step.market].append(step)
        if step.kind == SETTINGS:
            markets = _restarted(markets, MarketSettings.model_validate_json(step.payload), past)
        for value in macro_values_in([step]):
            markets.macro.add(value)
        if step.market == SHARED:
            continue
        engine = markets.engine(step.market)
        for event in events_in([step]):
            engine.add(event)
        if step.kind == OPEN:
            engine.open(parse_month(step.payload))
        elif step.kind in (REFIT, ROLLBACK):
            engine.swap(load_version(store, step.market, int(step.payload)), step.kind)
        elif step.kind == PUBLISH:
            engine.refresh()
            yield engine.publish()


def _restarted(before: Markets, settings: MarketSettings, past: dict[str, list[Step]]) -> Markets:
    markets = Markets(settings)
    for value in macro_values_in(past[SHARED]):
        markets.macro.add(value)
    for name, old in before.engines.items():
        engine = Engine(
            name, settings, markets.macro, old.state(), (), old.version, old.forecaster.state()
        )
        engine.board = old.board
        engine.restore(events_in(past[name]))
        markets.engines[name] = engine
    return markets
