"""Sales and macro values from Kafka, resuming from the offsets in the state."""

# pyright's bundled stubs describe kafka-python 2, which lacks several calls made here.
# pyright: reportCallIssue=false, reportAttributeAccessIssue=false, reportArgumentType=false

import logging
import time
import zlib
from collections.abc import Mapping
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer
from kafka.errors import KafkaError, LogTruncationError, OffsetOutOfRangeError
from kafka.structs import OffsetAndMetadata, TopicPartition

from ..batches import Arrival, Batch, Reject
from ..macro.messages import MacroValue, parse_macro
from ..messages import BadInput, Event, decode_object, parse_event
from ..settings import Settings
from .clients import CONNECT_MS, BrokerError, create_topics, open_admin, open_consumer

log = logging.getLogger(__name__)

BATCH_MESSAGES, BATCH_SECONDS = 20_000, 0.5
# How often the broker is asked for its partitions and end offsets, or tried again when it is away.
SURVEY_SECONDS = 3
KEPT_CONTENT_BYTES = 10_000
WAY_ON = (
    "Start once with --accept-gap to go on from the oldest message that the topic has, and send "
    "the missing sales again; those already counted do no harm."
)


def _name(partition: TopicPartition) -> str:
    return f"{partition.topic}:{partition.partition}"


class KafkaSource:
    """Reads every partition itself. The group's committed offsets only serve lag monitors."""

    def __init__(self, settings: Settings, accept_gap: bool = False) -> None:
        self.settings, self.accept_gap = settings, accept_gap
        self.problem: str | None = "not connected yet"
        self._clients: tuple[KafkaAdminClient, KafkaConsumer] | None = None
        self._ends: dict[TopicPartition, int] = {}
        self._positions: dict[TopicPartition, int] = {}
        self._survey_after = 0.0

    def poll(self, offsets: Mapping[str, int]) -> Batch[Event | MacroValue]:
        batch: Batch[Event | MacroValue] = Batch()
        try:
            if time.monotonic() >= self._survey_after:
                self._survey(offsets, batch)
            if self._clients is not None:
                self._read(self._clients[1], batch)
        except (OffsetOutOfRangeError, LogTruncationError) as error:
            raise BrokerError(
                f"Kafka no longer has the next message to read ({error}). {WAY_ON}"
            ) from None
        except KafkaError as error:
            if str(error) != self.problem:
                log.warning(
                    "Kafka at %s cannot be used; trying again: %s", self.settings.kafka, error
                )
            self.close()
            self.problem, self._survey_after = str(error), time.monotonic() + SURVEY_SECONDS
        return batch

    def _survey(self, offsets: Mapping[str, int], batch: Batch[Any]) -> None:
        admin, consumer = self._clients or self._connect()
        partitions = []
        for topic in admin.describe_topics(
            [self.settings.topics.sales, self.settings.topics.macro]
        ):
            if topic["error_code"]:
                raise KafkaError(
                    f"topic {topic['name']} is not available (code {topic['error_code']})"
                )
            own = [
                TopicPartition(topic["name"], each["partition_index"])
                for each in topic["partitions"]
            ]
            self._check_identity(topic, offsets, batch)
            partitions += own
        ends = consumer.end_offsets(partitions, CONNECT_MS)
        if ends.keys() != self._positions.keys():
            self._seek(consumer, ends, {**offsets, **batch.offsets}, batch)
        if self.problem:
            log.info("reading from Kafka at %s", self.settings.kafka)
        self._ends, self.problem, self.accept_gap = ends, None, False
        self._survey_after = time.monotonic() + SURVEY_SECONDS

    def _connect(self) -> tuple[KafkaAdminClient, KafkaConsumer]:
        admin = open_admin(self.settings)
        try:
            create_topics(admin, self.settings)
            self._clients = admin, open_consumer(self.settings, self.settings.topics.group)
        except KafkaError:
            admin.close()
            raise
        return self._clients

    def _check_identity(
        self, topic: dict[str, Any], offsets: Mapping[str, int], batch: Batch[Any]
    ) -> None:
        """Offsets mean nothing in a topic that was deleted and made again under the same name."""
        key, identity = f"{topic['name']}:id", zlib.crc32(str(topic.get("topic_id")).encode())
        if offsets.get(key) == identity:
            return
        read = [
            name
            for name, at in offsets.items()
            if name.startswith(f"{topic['name']}:") and at and name != key
        ]
        if read and not self.accept_gap:
            raise BrokerError(
                f"topic {topic['name']} has been recreated since it was last read. {WAY_ON}"
            )
        batch.offsets |= dict.fromkeys(read, 0) | {key: identity}
        self._positions = {}

    def _seek(
        self,
        consumer: KafkaConsumer,
        ends: dict[TopicPartition, int],
        offsets: Mapping[str, int],
        batch: Batch[Any],
    ) -> None:
        consumer.assign(list(ends))
        for partition, first in consumer.beginning_offsets(list(ends), CONNECT_MS).items():
            position = offsets.get(_name(partition), first)
            if not first <= position <= ends[partition]:
                held = f"{first} to {ends[partition]}"
                gap = f"{_name(partition)} was read up to {position}, but now holds {held}"
                if not self.accept_gap:
                    raise BrokerError(f"{gap}: messages expired or were lost. {WAY_ON}")
                log.warning("%s; going on from %d", gap, first)
                position = first
            consumer.seek(partition, position)
            self._positions[partition] = batch.offsets[_name(partition)] = position

    def _read(self, consumer: KafkaConsumer, batch: Batch[Event | MacroValue]) -> None:
        deadline, room = time.monotonic() + BATCH_SECONDS, BATCH_MESSAGES
        while room > 0 and time.monotonic() < deadline:
            try:
                records = consumer.poll(50, room)
            except RuntimeError as error:  # kafka-python would spin on this for ever.
                raise BrokerError(
                    f"an input topic cannot be read ({error}); it must not be both compacted and "
                    "written with transactions"
                ) from None
            if not records:
                break
            for partition, own in records.items():
                self._decode(partition, own, batch)
                room -= len(own)
        for partition, known in self._positions.items():
            # It can be past the last record, since it skips transaction markers.
            position = consumer.position(partition, 0)
            if position is not None and position > known:
                self._positions[partition] = batch.offsets[_name(partition)] = position

    def _decode(
        self, partition: TopicPartition, records: list[Any], batch: Batch[Event | MacroValue]
    ) -> None:
        source = _name(partition)
        parse = parse_macro if partition.topic == self.settings.topics.macro else parse_event
        for record in records:
            try:
                batch.arrivals.append(
                    Arrival(source, record.offset, parse(decode_object(record.value)))
                )
            except BadInput as error:
                content = (record.value or b"")[:KEPT_CONTENT_BYTES].decode(
                    errors="backslashreplace"
                )
                batch.rejects.append(
                    Reject(
                        source,
                        record.offset,
                        error.code,
                        str(error),
                        content.replace("\0", "\\x00"),
                    )
                )
        self._positions[partition] = batch.offsets[source] = records[-1].offset + 1

    def acknowledge(self, batch: Batch[Any]) -> None:
        moved = {
            p: OffsetAndMetadata(at, "", -1)
            for p, at in self._positions.items()
            if _name(p) in batch.offsets
        }
        if self._clients is not None and moved:
            try:
                self._clients[1].commit_async(moved)
            except KafkaError as error:
                log.debug("offsets for lag monitors were not committed: %s", error)

    def lag(self) -> int:
        return sum(
            max(end - self._positions.get(partition, 0), 0) for partition, end in self._ends.items()
        )

    def caught_up(self) -> bool:
        return self.problem is None and self.lag() == 0

    def close(self) -> None:
        if self._clients is not None:
            (admin, consumer), self._clients, self._positions = self._clients, None, {}
            consumer.close(autocommit=False, timeout_ms=1000)
            admin.close()
