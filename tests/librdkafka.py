"""Other people's producers, subscribers and administrators, played by confluent-kafka."""

import contextlib
import json
import uuid

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

SECONDS = 120


def produce(address, topic, values, key="town", config=None, **record):
    return produce_keyed(address, topic, [(key, value) for value in values], config, **record)


def produce_keyed(address, topic, pairs, config=None, **record):
    """Dicts go as JSON. Returns the messages as the broker took them."""
    usual = {"bootstrap.servers": address, "linger.ms": 50, "enable.idempotence": True}
    producer = Producer(usual | (config or {}))
    producer.list_topics(topic, SECONDS)
    taken = []
    for key, value in pairs:
        value = json.dumps(value) if isinstance(value, dict) else value
        producer.produce(topic, value, key, on_delivery=lambda _, m: taken.append(m), **record)
    assert producer.flush(SECONDS) == 0 and not any(each.error() for each in taken)
    return taken


def open_transaction(address, topic, pairs, name=None):
    """Its messages are on the topic. The producer that is returned can commit or abort it.

    One that an earlier producer of the same `name` has left open is aborted.
    """
    config = {"transactional.id": name or uuid.uuid4().hex, "transaction.timeout.ms": 900_000}
    producer = Producer({"bootstrap.servers": address} | config)
    producer.init_transactions(SECONDS)
    producer.begin_transaction()
    for key, value in pairs:
        producer.produce(topic, json.dumps(value), key)
    assert producer.flush(SECONDS) == 0
    return producer


def read_topic(address, topic):
    """All that is on it now, but for tombstones."""
    config = {"bootstrap.servers": address, "group.id": "-", "enable.auto.commit": False}
    config |= {"enable.partition.eof": True, "fetch.wait.max.ms": 20}
    with contextlib.closing(Consumer(config)) as consumer:
        unread = set(consumer.list_topics(topic, SECONDS).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        messages = []
        while unread:
            message = consumer.poll(SECONDS)
            if error := message.error():
                assert error.name() == "_PARTITION_EOF", error
                unread.discard(message.partition())
            elif message.value() is not None:
                messages.append(json.loads(message.value()))
        return messages


def create_topic(address, topic, partitions=1, config=None):
    admin = AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(topic, partitions, config=config or {})])[topic].result(SECONDS)


def deny(address, topic, *operations):
    """Everything else stays allowed."""
    admin = AdminClient({"bootstrap.servers": address})
    rights = [(AclOperation[name], AclPermissionType.DENY) for name in operations]
    rules = [
        AclBinding(ResourceType.TOPIC, topic, ResourcePatternType.LITERAL, "User:*", "*", *right)
        for right in (*rights, (AclOperation.ALL, AclPermissionType.ALLOW))
    ]
    for future in admin.create_acls(rules).values():
        future.result(SECONDS)
