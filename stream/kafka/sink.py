"""The outbox's way to Kafka."""

from collections.abc import Sequence

from kafka import KafkaProducer

from ...state.store import Outgoing
from ..settings import Settings
from .clients import ensure_topics, open_producer, send_all


class KafkaSink:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._producer: KafkaProducer | None = None

    def send(self, messages: Sequence[Outgoing]) -> None:
        if self._producer is None:
            ensure_topics(self.settings)
            self._producer = open_producer(self.settings)
        topics = self.settings.topics
        try:
            send_all(
                self._producer, ((getattr(topics, m.channel), m.key, m.message) for m in messages)
            )
        except Exception:
            self.close()  # What it still holds must not overtake the next attempt.
            raise

    def close(self) -> None:
        if self._producer is not None:
            self._producer.close(timeout=0)
            self._producer = None
