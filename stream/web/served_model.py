"""The model in service, by a name under which routes can cache what they make of it."""

from typing import NamedTuple

from ...state.store import Store
from ..engine.model_versions import ModelVersion
from ..storage import journal, queries
from .parameters import chosen_market

CACHED_MODELS = 16


class ModelName(NamedTuple):
    market: str
    version: int
    revision_floor: int  # After a failover, the number of a lost model goes to another.

    def load(self, store: Store) -> ModelVersion:
        return journal.load_version(store, self.market, self.version)


def served_model(store: Store, market: str | None) -> ModelName | None:
    name, floor = chosen_market(store, market), store.revision_floor()
    model = queries.market_status(store, name).model
    return model and ModelName(name, model.version, floor)
