"""Which Python values can travel, and what they arrive as."""

import random
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum, IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from cbor2 import CBORTag, dumps
from world import fails

from lyceum import LyceumError, RemoteError
from lyceum._wire.durations import read_duration
from lyceum._wire.outcome import error_of, thrown
from lyceum._wire.value_reader import decode_value
from lyceum._wire.value_writer import encode_value


def travelled(value: object) -> Any:
    return decode_value(encode_value(value))


def nested(depth: int, wrap: Any) -> Any:
    value: Any = 1
    for _ in range(depth):
        value = wrap(value)
    return value


def random_value(dice: random.Random, depth: int = 0) -> Any:
    def some() -> list[Any]:
        return [random_value(dice, depth + 1) for _ in range(dice.randrange(4))]

    makers: list[Any] = [
        lambda: dice.choice([None, True, False]),
        lambda: dice.getrandbits(dice.randrange(90)) * dice.choice([1, -1]),
        lambda: dice.uniform(-1e9, 1e9),
        lambda: dice.randbytes(dice.randrange(9)),
        lambda: "".join(chr(dice.randrange(0xDC00)) for _ in range(dice.randrange(5))),
        some,
        lambda: [some()] * 2,
        lambda: dict(enumerate(some())),
        lambda: {str(key): item for key, item in enumerate(some())},
        lambda: {dice.randrange(9), (1, "a")},
    ]
    return dice.choice(makers if depth < 4 else makers[:5])()


def test_random_values_arrive_equal_and_damaged_ones_fail_cleanly() -> None:
    dice = random.Random(1)
    for _ in range(2000):
        value = random_value(dice)
        assert travelled(value) == value
        damaged = bytearray(encode_value(value))
        damaged[dice.randrange(len(damaged))] = dice.randrange(256)
        with suppress(LyceumError):
            decode_value(bytes(damaged))


def test_python_types_travel_as_their_nearest_data() -> None:
    @dataclass
    class Point:
        x: int

    class Colour(Enum):
        RED = "red"

    class Level(IntEnum):
        LOW = 1

    values = [Point(1), (1, 2), frozenset([1]), bytearray(b"a"), Colour.RED, Level.LOW]
    assert repr(travelled(values)) == repr([{"x": 1}, [1, 2], {1}, b"a", "red", 1])


def test_types_that_the_protocol_lacks_travel_as_text() -> None:
    values = [Decimal("1.50"), Path("/a b"), date(2030, 1, 2), datetime(2030, 1, 2, 3), -timedelta(1, 5400.5)]
    assert travelled(values) == ["1.50", "/a b", "2030-01-02", "2030-01-02T03:00:00", "-P1DT1H30M0.5S"]
    # With text for keys it is an object in JavaScript, not a Map.
    assert encode_value({Path("a"): 1}) == encode_value({"a": 1})


def test_random_durations_are_read_as_written() -> None:
    dice = random.Random(1)
    for _ in range(500):
        duration = timedelta(microseconds=dice.getrandbits(dice.randrange(66)) * dice.choice([1, -1]))
        assert read_duration(travelled(duration)) == duration


def test_equal_tuples_do_not_become_one_list() -> None:
    first, second = travelled([(), ()])
    assert first is not second


def test_what_cannot_travel_is_refused_with_its_path() -> None:
    with fails("UNSERIALIZABLE", r"value\['a'\]\[1\] is a object"):
        encode_value({"a": [1, object()]})
    for items in (np.array([print]), np.zeros(1, [("a", "i4")]), np.ma.array([1], mask=[True])):
        with fails("UNSERIALIZABLE", f"is a {type(items).__name__} of"):
            encode_value(items)
    with fails("TOO_LARGE", "max_value_bytes"):
        encode_value(np.broadcast_to(0.0, (2**20, 2**20)))
    with fails("TOO_LARGE", "max_value_bytes"):
        encode_value([bytes(5000)], max_bytes=1000)


@pytest.mark.parametrize("wrap", [lambda value: [value], lambda value: {1: value}])
def test_the_limit_of_depth(wrap: Any) -> None:
    assert travelled(nested(500, wrap)) == nested(500, wrap)
    with fails("TOO_LARGE", "500 levels"):
        encode_value(nested(502, wrap))


def test_what_python_cannot_hold_is_refused() -> None:
    with fails("UNSERIALIZABLE", "date"):
        decode_value(dumps(CBORTag(27, ["Date", float("nan")])))
    with fails("UNSERIALIZABLE", "hash"):
        decode_value(dumps([CBORTag(28, [1]), CBORTag(258, [CBORTag(29, 0)])]))


def test_an_error_that_holds_itself_travels() -> None:
    error = ValueError("round")
    vars(error)["me"] = error
    arrived = error_of(thrown(error))
    assert isinstance(arrived, RemoteError)
    assert arrived.fields["me"].fields["me"] is arrived.fields["me"]
