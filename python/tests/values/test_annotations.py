"""Values arrive as their annotations declare, those that don't fit are refused, and `$describe` says which fit."""

from __future__ import annotations

import random
import subprocess
import sys
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, Flag
from ipaddress import IPv4Address
from os import PathLike
from pathlib import Path
from typing import (
    IO,
    TYPE_CHECKING,
    Annotated,
    Any,
    Generic,
    Literal,
    NamedTuple,
    NewType,
    NotRequired,
    TypedDict,
    TypeVar,
)
from uuid import UUID

import numpy as np
import pydantic
import pytest
from numpy.typing import ArrayLike, NDArray
from typing_extensions import TypeAliasType
from world import fails

from lyceum import Agent
from lyceum._annotations.action_signature import ActionSignature
from lyceum._annotations.docstrings import read_docstring
from lyceum._wire.arguments import Arguments, decode_arguments, encode_arguments
from lyceum._wire.json_values import Unbound

if TYPE_CHECKING:
    from fractions import Fraction

T = TypeVar("T")
UserId = NewType("UserId", UUID)
ID = UUID(int=7)


class Colour(Enum):
    RED = "red"
    MIXED = (1, 2)


class Access(Flag):
    READ = 1
    WRITE = 2


@dataclass(frozen=True)
class Point:
    """A place.

    Attributes:
        x: From the left.
    """

    x: float
    y: float = 0.0


@dataclass
class Circle:
    x: float
    y: float
    radius: float

    def __post_init__(self) -> None:
        if self.radius < 0:
            raise ValueError("the radius is negative")


@dataclass
class Tree:
    when: date
    children: list[Tree] = field(default_factory=list)
    visits: int = field(default=0, init=False)


@dataclass
class Scaled:
    size: int
    factor: InitVar[int] = 2

    def __post_init__(self, factor: int) -> None:
        self.size *= factor


@pydantic.dataclasses.dataclass
class Limited:
    price: Decimal = pydantic.Field(gt=0)


@dataclass
class Page(Generic[T]):
    items: list[T]


@dataclass
class Prices(Page[Decimal]):
    pass


@dataclass
class Sum:
    term: Sum | Product | None
    kind: Literal["sum"]


@dataclass
class Product:
    term: Sum | Product | None
    kind: Literal["product"]


class Span(NamedTuple):
    start: date
    length: timedelta = timedelta(1)


class Row(TypedDict):
    id: UUID
    note: NotRequired[Path]


class Order(pydantic.BaseModel):
    order_id: UUID = pydantic.Field(alias="orderId")
    total: Decimal = pydantic.Field(gt=0)
    wait: timedelta = timedelta(days=-400, microseconds=1)
    place: Point | None = None
    parts: list[Order] = []


class Strict(pydantic.BaseModel, strict=True):
    id: UUID
    day: date
    count: int


class Login(pydantic.BaseModel):
    user_name: str = pydantic.Field(serialization_alias="userName")
    password: pydantic.SecretStr
    site: pydantic.HttpUrl


class Sample(pydantic.BaseModel, arbitrary_types_allowed=True):
    pixels: NDArray[np.float32]


class Batch(pydantic.BaseModel):
    samples: list[Sample]


Places = TypeAliasType("Places", list[Point])
ORDER = Order(orderId=ID, total=Decimal("1.50"), place=Point(1.0), parts=[Order(orderId=ID, total=Decimal(1))])
VISITED = Tree(date(2030, 1, 2), [Tree(date(2030, 1, 3))])
VISITED.visits = 2


def signature_with(annotation: object) -> ActionSignature:
    def take(value: object) -> None: ...

    take.__annotations__["value"] = annotation
    return ActionSignature(take, None, False)


def arriving(annotation: object, value: object) -> Any:
    given = decode_arguments(encode_arguments(Arguments([value], {}), 2**20), Unbound)
    return signature_with(annotation).convert_arguments("A/take", given).args[0]


def schema(annotation: object) -> Any:
    return signature_with(annotation).describe(None)["input"][0]


ROUND_TRIPS: list[tuple[object, object]] = [
    *((type(each), each) for each in (Decimal("1.50"), ID, Path("/a b"), date(2030, 1, 2), time(3, 4, 5, 6), 1 - 2j)),
    *((type(each), each) for each in (datetime(2030, 1, 2, 3, 4, 5, 6), datetime(2030, 1, 2, tzinfo=UTC), timedelta())),
    *((type(each), each) for each in (Colour.RED, Colour.MIXED, Access.READ | Access.WRITE, bytearray(b"a"), 2.0)),
    *((type(each), each) for each in (Point(1.0), VISITED, Prices([Decimal(1)]), Span(date(2030, 1, 2)), ORDER)),
    (IPv4Address, IPv4Address("192.0.2.1")),
    (UserId, ID),
    (Scaled, Scaled(1, 3)),
    (Limited, Limited(Decimal(1))),
    (PathLike[str], Path("a")),
    (IO[str] | Path, Path("a")),
    (ArrayLike, np.eye(2)),
    (ArrayLike, 1),
    (Row, {"id": ID, "note": Path("a")}),
    (Page[Page[UUID]], Page([Page([ID])])),
    (Places, [Point(1.0)]),
    (Literal[Colour.RED, 1], Colour.RED),
    (tuple[int, Path], (1, Path("a"))),
    (tuple[Point, ...], (Point(1.0), Point(2.0))),
    (frozenset[Point], frozenset([Point(1.0)])),
    (deque[UUID], deque([ID])),
    (dict[UUID, set[date]], {ID: {date(2030, 1, 2)}}),
    (Mapping[tuple[int, int], Colour], {(1, 2): Colour.RED}),
    (defaultdict[str, Path], defaultdict(None, {"a": Path("b")})),
    (Counter[Colour], Counter([Colour.RED])),
    (list[Circle | Point | None], [Point(1.0, 2.0), Circle(1.0, 2.0, 3.0), None]),
    (list[Point | Circle | dict[str, int]], [Circle(1.0, 2.0, 3.0), {"other": 1}]),
    (list[Path | UUID | datetime | date], [ID, Path("a"), date(2030, 1, 2), datetime(2030, 1, 2)]),
    (list[Decimal | float | int | bool], [Decimal(1), 1.0, 1, True]),
    (Strict, Strict(id=ID, day=date(2030, 1, 2), count=1)),
    (pydantic.RootModel[list[UUID]], pydantic.RootModel[list[UUID]]([ID])),
    (Batch, Batch(samples=[Sample(pixels=np.ones((2, 2), np.float32))])),
    *((np.ndarray, np.arange(6).astype(dtype)) for dtype in ("u1", "i8", "f2", "?", "c16", "U3", "datetime64[ns]")),
    *((np.ndarray, each) for each in (np.arange(24.0).reshape(2, 3, 4).T[::2], np.zeros((0, 3), "u1"), np.array(1.5))),
    *((type(each), each) for each in (np.float32(1.5), np.float64(2), np.uint64(2**63), np.True_, np.complex64(1j))),
    (np.datetime64, np.datetime64("2030-01-02T03:04:05.000000006")),
]


@pytest.mark.parametrize(("annotation", "value"), ROUND_TRIPS, ids=lambda each: repr(each)[:30])
def test_a_value_arrives_as_it_left(annotation: object, value: object) -> None:
    assert repr(arriving(annotation, value)) == repr(value)
    assert schema(annotation) or annotation in (np.complex64, np.datetime64)


@pytest.mark.parametrize(
    ("annotation", "sent", "expected"),
    [
        (float, 2, 2.0),
        (int, 2.0, 2),
        (Decimal, 0.1, Decimal("0.1")),
        (bytes, "AAE=", b"\0\1"),
        (date, datetime(2030, 1, 2, tzinfo=UTC), date(2030, 1, 2)),
        (datetime, "2030-01-02T00:00:00Z", datetime(2030, 1, 2, tzinfo=UTC)),
        (timedelta, "PT90M", timedelta(minutes=90)),
        (set[int], [1], {1}),
        (list[float], array("f", [1.5]), [1.5]),
        (dict[int, str], {"1": "a"}, {1: "a"}),
        (Point, {"x": 1, "y": None, "newer": 1}, Point(1.0)),
        (NDArray[np.float32], [[1, 2]], np.array([[1, 2]], np.float32)),
        (NDArray[np.int32], np.array([1], ">i4"), np.array([1], np.int32)),
        (Sequence[str], "ab", "ab"),
        (Iterable[int], {1}, {1}),
        (ValueError | int, "unchecked", "unchecked"),
        (Enum, Colour.RED, "red"),
        (pydantic.BaseModel, Sample(pixels=np.ones(1, "f4")), {"pixels": array("f", [1])}),
    ],
    ids=lambda each: repr(each)[:30],
)
def test_the_forms_of_other_callers_are_taken(annotation: object, sent: object, expected: object) -> None:
    assert repr(arriving(annotation, sent)) == repr(expected)


@pytest.mark.parametrize(
    ("annotation", "value", "message"),
    [
        (int, 1.5, "value must be an integer, but got a number"),
        (str, None, "value must be text, but got nothing"),
        (bool, 1, "must be a boolean"),
        (UUID, "secret", r"value must be a UUID, but got other text\.$"),
        (Decimal, "many", "must be a decimal number"),
        (timedelta, 90, 'such as "PT1M30S"'),
        (timedelta, "P1M", "must be a duration"),
        (Literal[1, "a"], True, 'must be one of 1, "a"'),
        (int | None, "1", "must be an integer or nothing, but got text"),
        (list[int], "12", "must be a list"),
        (tuple[int, int], [1], "must have 2 items"),
        (dict[UUID, int], {"a": 1}, "has a key that must be a UUID"),
        (dict[str, list[Point | None]], {"a": [None, {"x": "1"}]}, r"value\['a'\]\[1\]\.x must be a number"),
        (Row, {}, r"value\.id is missing"),
        (Circle, {"x": 0, "y": 0, "radius": -1}, "the radius is negative"),
        (Order, {"orderId": ID, "total": 0}, r"value\.total is invalid: .*greater than 0"),
        (Strict, {"id": ID, "day": date(2030, 1, 2), "count": "1"}, r"value\.count is invalid"),
        (Limited, {}, r"value\.price is invalid: Field required"),
        (Annotated[int, pydantic.Field(le=3)], 4, "less than or equal to 3"),
        (NDArray[np.uint8], [256], "must be an array of uint8"),
        (NDArray[np.int64], [1.5], "must be an array of int64"),
        (np.ndarray, [[1], [1, 2]], "do not fit"),
        (np.ndarray, {"dtype": "O", "shape": [1], "data": bytes(8)}, "do not fit"),
        (np.float32, "1", "must be a NumPy float32"),
    ],
    ids=lambda each: repr(each)[:30],
)
def test_a_value_that_does_not_fit_is_refused_with_its_path(annotation: object, value: object, message: str) -> None:
    with fails("INVALID_ARGUMENT", message):
        arriving(annotation, value)


def test_an_instant_keeps_its_microseconds() -> None:
    dice, epoch, end = random.Random(1), datetime(1970, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)
    tick = timedelta.resolution
    instants = [epoch + tick, end - tick, *(epoch + dice.randrange((end - epoch) // tick) * tick for _ in range(2000))]
    assert arriving(list[datetime], instants) == instants
    assert arriving(datetime, datetime.max.replace(tzinfo=UTC)).microsecond == 999_000


def test_the_types_that_a_function_defines_before_its_agent_are_followed() -> None:
    def define() -> tuple[Any, object]:
        @dataclass
        class Line:
            price: Decimal

        Lines = list[Line]

        @dataclass
        class Basket:
            lines: Lines

        class Till(Agent):
            def take(self, basket: Basket) -> None: ...

        return Till, Basket([Line(Decimal(1))])

    # Each run of the function has classes of its own, and those of one run never equal another's.
    for cls, basket in (define(), define()):
        given = Arguments([{"lines": [{"price": "1"}]}], {})
        assert ActionSignature(cls.take, cls, True).convert_arguments("Till/take", given).args == (basket,)


def test_a_model_keeps_its_secrets_and_aliases() -> None:
    login = Login.model_validate({"user_name": "a", "password": "b", "site": "https://example.com/"})
    assert arriving(Login, login) == login


def test_an_array_can_be_written_to() -> None:
    assert all(arriving(np.ndarray, np.ones(2, dtype)).flags.writeable for dtype in ("u1", "f8", "?"))


def test_shared_parts_stay_shared_and_a_circle_is_refused() -> None:
    for annotation, value in ((list[Tree], VISITED), (list[Any], ORDER), (list[Any], np.eye(2))):
        first, second = arriving(annotation, [value, value])
        assert first is second
    circle: list[Any] = []
    circle.append(circle)
    arrived = arriving(list[Any], circle)
    assert arrived[0] is arrived
    tree = Tree(date(2030, 1, 2))
    tree.children.append(tree)
    with fails("INVALID_ARGUMENT", "holds itself"):
        arriving(Tree, tree)


def test_nested_unions_do_not_take_exponential_time() -> None:
    term = None
    for _ in range(60):
        term = Product(term, "product")
    assert arriving(Sum | Product, term) == term


def test_an_annotation_that_cannot_be_read_is_reported_and_spares_the_others(caplog: pytest.LogCaptureFixture) -> None:
    def take(unknown: Fraction, known: Path, limit: int = None) -> None: ...  # type: ignore[assignment]  # noqa: RUF013

    bound = ActionSignature(take, None, False).convert_arguments("A/take", Arguments(["1", "a", None], {}))
    assert bound.args == ("1", Path("a"), None)
    assert "take can't be read (name 'Fraction' is not defined)" in caplog.text


def test_schemas_come_from_annotations_defaults_and_the_docstring() -> None:
    def draw(at: Point, label, size: Annotated[int, "In pixels"] = 2, *, colour: Literal["red"] | None = None):  # type: ignore[no-untyped-def]
        """Draws a dot.

        Args:
            label: What to write
                beside it.
        """

    x, y = {"type": "number", "description": "From the left."}, {"type": "number", "default": 0}
    assert ActionSignature(draw, None, False).describe(draw.__doc__) == {
        "kind": "action",
        "description": "Draws a dot.",
        "input": [
            {"type": "object", "description": "A place.", "properties": {"x": x, "y": y}, "required": ["x"]},
            {"description": "What to write beside it."},
            {"type": "integer", "description": "In pixels", "default": 2},
            {"anyOf": [{"type": "string", "enum": ["red"]}, {"type": "null"}], "default": None},
        ],
        "parameters": [
            {"name": "at"},
            {"name": "label"},
            {"name": "size", "optional": True},
            {"name": "colour", "optional": True},
        ],
    }


def test_only_a_type_that_holds_itself_is_a_reference() -> None:
    for cls, key in ((Tree, "children"), (Order, "parts")):
        described = schema(list[cls])  # type: ignore[valid-type]
        assert list(described["$defs"]) == [cls.__name__]
        assert described["items"] == described["$defs"][cls.__name__]
        assert described["items"]["properties"][key]["items"] == {"$ref": f"#/$defs/{cls.__name__}"}
    assert schema(Annotated[int, pydantic.Field(le=3)]) == {"type": "integer", "maximum": 3}


@pytest.mark.parametrize(
    "rest",
    [
        "Args:\n    a (int): The first\n        one.\n    b: The second.\n\nReturns:\n    c: No parameter.",
        ":param int a: The first\n    one.\n:param b: The second.\n:returns: No parameter.",
        "\nParameters\n----------\na : int\n    The first\n    one.\nb\n    The second.\n\nReturns\n-------\nc\n    No.",
    ],
)
def test_the_styles_of_docstring(rest: str) -> None:
    assert read_docstring(f"Adds.\n{rest}") == ("Adds.", {"a": "The first one.", "b": "The second."})


def test_the_package_loads_none_of_the_libraries_that_it_works_with() -> None:
    program = "import sys, lyceum; print({'numpy', 'pydantic', 'mypy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
