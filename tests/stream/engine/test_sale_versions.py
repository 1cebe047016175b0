"""Which of a sale's versions stands, however its messages are spread, read and repeated."""

from functools import reduce
from itertools import permutations, product

import pytest
from support import sale

from tractwise.stream.engine.sale_versions import (
    EVER,
    SaleVersion,
    is_unmatched,
    revised,
    sale_as_of,
    version_of,
)
from tractwise.stream.messages.partitions import sent_stamp
from tractwise.stream.messages.sales import Withdrawal

PRICES = {"s": 300_000, "c": 400_000}  # a sale and its correction; w is a withdrawal


def message(letter, recorded_at=None):
    if letter == "w":
        return Withdrawal(withdrawn=True, sale_id="x", market="town", recorded_at=recorded_at)
    return sale(price=PRICES[letter], recorded_at=recorded_at)


EVENTS = {letter: message(letter) for letter in "scw"}


def standing(versions):
    found = sale_as_of(versions, EVER)
    return found and found.price


def taken_in(first, *others):
    return reduce(revised, others, (first,))


def by_the_rule(letters):
    """The last stands, but a withdrawal that is first holds until there is a second version."""
    is_held = letters[0] == "w" and len(set(letters) - {"w"}) < 2
    return None if is_held else PRICES.get(letters[-1])


def readings(count):
    """Each way to spread messages over partitions, with each order in which those can be read."""
    for partitions in product(range(3), repeat=count - 1):
        partitions = (0, *partitions)
        for order in permutations(range(count)):
            if all(
                sorted(own := [n for n in order if partitions[n] == p]) == own for p in range(3)
            ):
                yield [(n, sent_stamp(n + 1, partitions[n])) for n in order]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_result_is_that_of_the_order_of_sending_in_every_order_of_reading(count):
    for letters, reading in product(product("scw", repeat=count), readings(count)):
        versions = taken_in(*(version_of(EVENTS[letters[n]], sent) for n, sent in reading))
        assert standing(versions) == by_the_rule(letters), (letters, reading)
        assert is_unmatched(versions) == (set(letters) == {"w"})


def test_delivering_the_last_messages_again_changes_nothing():
    for letters in product("scw", repeat=4):
        for start in range(4):
            again = (version_of(EVENTS[letter]) for letter in letters + letters[start:])
            assert standing(taken_in(*again)) == by_the_rule(letters), (letters, start)


@pytest.mark.parametrize(
    ("messages", "price"),
    [
        ([("w", "2015-04-01"), ("s", "2015-05-01")], 300_000),
        ([("w", "2015-05-01"), ("s", "2015-04-01"), ("s", "2015-04-01")], None),
        ([("w", None), ("s", "2015-04-01"), ("s", "2015-04-01")], None),
        ([("w", "2015-05-01"), ("s", None), ("s", None)], None),
        ([("w", None), ("s", "2015-04-01"), ("s", "2015-04-02")], 300_000),
        ([("w", "2015-05-01"), ("s", "2015-04-01"), ("s", "2015-04-02")], None),
        ([("w", "2015-05-01"), ("s", None), ("s", "2015-05-02")], 300_000),
    ],
)
def test_a_later_recording_brings_back_a_sale_whose_withdrawal_came_first(messages, price):
    assert standing(taken_in(*(version_of(message(*each)) for each in messages))) == price


def test_a_withdrawal_that_schema_1_stored_gives_way_to_its_sale():
    stored = SaleVersion(0, None, None)
    assert not is_unmatched((stored,))
    assert standing(taken_in(stored, version_of(EVENTS["s"], sent_stamp(1, 0)))) == 300_000
