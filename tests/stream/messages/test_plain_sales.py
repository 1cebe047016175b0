"""The quick reader gives what the full one gives, or leaves the message to it."""

import json
import random

from support import small_city

from tractwise.state.changes import Step
from tractwise.stream.kafka.envelopes import read_change
from tractwise.stream.messages.plain_sales import plain_sale
from tractwise.stream.messages.sales import SALE_FIELDS, Sale, encode_event, parse_event
from tractwise.stream.storage.journal import SALE, events_in

SALES = small_city(months=3)
NAMES = [
    *sorted(SALE_FIELDS),
    *("withdrawn", "__deleted", "op", "after", "schema", "payload", "deed_id"),
    *("rooms", "age", "größe", "", " ", "a\nb", "a\u2028", "n" * 201),
]
VALUES = [  # as JSON
    *("null", "true", "false", "[]", "{}", '{"rooms":3}', '{"rooms":null}', '{"a":{"b":1}}'),
    *("0", "-0", "-0.0", "1", "1.0", "2", "-91", "90", "180.5", "0.1", "1e-400", "20140301"),
    *("1e15", "999999999999999", "-1e15", "1e400", "NaN", "Infinity", "1" * 30, "0." + "3" * 30),
    *('""', '" "', '"a"', '" a"', '"a "', '"a b"', '"a\\n"', '"é"', '"\\u0000"', '"\\ud800"'),
    *('"007"', '"12"', '"1e20"', '"TRUE"', '"yes"', '"nan"', f'"{"x" * 200}"', f'"{"x" * 201}"'),
    *('"2014-03-31"', '"20140331"', '"2014-02-30"', '"1899-12-31"', '"9999-12-31"', '"1400000000"'),
    *('"2014-03-31T23:30:00-05:00"', '"2014-03-31 10:00:00.5"', '"2014-03-31T10:00+01:00:30"'),
]


def assert_same(quick, payload):
    before, after = read_change(payload)
    full = parse_event(after)
    assert before is None and isinstance(full, Sale), payload
    assert (repr(quick), quick.key) == (repr(full), full.key), payload
    assert quick == full and encode_event(quick) == encode_event(full), payload
    [journalled] = events_in([Step(full.market, SALE, payload.decode())])
    assert repr(journalled) == repr(full), payload


def test_usual_messages_are_read_quickly_with_features_nested_or_not():
    for sale in SALES:
        fields = json.loads(encode_event(sale))
        features = fields.pop("features")
        for payload in encode_event(sale), json.dumps(features | fields | {"zip": None}):
            assert_same(plain_sale(payload.encode()), payload.encode())


def test_whatever_it_accepts_the_full_reader_reads_alike():
    rng, accepted = random.Random(1), 0
    for _ in range(8000):
        fields = json.loads(encode_event(rng.choice(SALES)))
        nested = [(name, json.dumps(value)) for name, value in fields.pop("features").items()]
        top = [(name, json.dumps(value)) for name, value in fields.items() if rng.random() < 0.97]
        for _ in range(rng.randint(1, 2)):  # A name may come twice.
            own = rng.choice([top, top, nested])
            own.insert(rng.choice([0, len(own)]), (rng.choice(NAMES), rng.choice(VALUES)))
        top.insert(rng.choice([0, len(top)]), ("features", as_object(nested)))
        if quick := plain_sale(payload := as_object(top).encode()):
            accepted += 1
            assert_same(quick, payload)
    assert 1000 < accepted < 6000


def as_object(pairs):
    return "{" + ",".join(f"{json.dumps(name)}:{value}" for name, value in pairs) + "}"
