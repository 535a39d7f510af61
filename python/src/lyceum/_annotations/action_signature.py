"""What an action's signature, annotations and docstring mean for its callers and for its agent."""

import inspect
import logging
import sys
from collections import abc
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from inspect import Parameter
from typing import Any, get_args, get_origin

from .._errors import LyceumError
from .._telemetry import report
from .._wire.arguments import LEFT_OUT, Arguments
from .docstrings import read_docstring
from .hints import evaluate
from .shape import ANYTHING, Conversion, Mismatch, Shape, default_of, schema_of
from .shape_reader import shape_of

_STREAMS = (abc.AsyncIterator, abc.AsyncGenerator, abc.AsyncIterable, abc.Iterator, abc.Generator)
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


@lru_cache(maxsize=4096)
def signature_of(function: Callable[..., Any], owner: type | None, has_self: bool = True) -> "ActionSignature":
    """`function` is a method as its class `owner` holds it."""
    return ActionSignature(function, owner, has_self)


class ActionSignature:
    """Annotations are read when they are first needed, by when the names that they use have been defined."""

    def __init__(self, function: Callable[..., Any], owner: type | None, has_self: bool) -> None:
        self._function = function
        self._owner = owner
        if sys.version_info >= (3, 14):
            from annotationlib import Format

            signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
        else:
            signature = inspect.signature(function)
        parameters = list(signature.parameters.values())
        if has_self and parameters and parameters[0].kind in _POSITIONAL:
            del parameters[0]
        self._signature = signature.replace(parameters=parameters)
        self._positional = [each.name for each in parameters if each.kind in _POSITIONAL]
        self._keyword_only = [each.name for each in parameters if each.kind is Parameter.KEYWORD_ONLY]
        self._by_name = {each.name for each in parameters if each.kind in _BY_NAME}
        self._takes_any_number = any(each.kind is Parameter.VAR_POSITIONAL for each in parameters)
        self._takes_any_name = any(each.kind is Parameter.VAR_KEYWORD for each in parameters)

    def place_keywords(self, args: Sequence[object], keywords: Mapping[str, object]) -> Arguments:
        """For the caller: moves each keyword that names a positional parameter to its position."""
        try:
            given = self._signature.bind(*args, **keywords).arguments
        except TypeError as error:
            raise self._misfit("it", error) from None
        placed = [given.get(name, LEFT_OUT) for name in self._positional[len(args) :]]
        while placed and placed[-1] is LEFT_OUT:
            placed.pop()
        moved = self._by_name.intersection(self._positional)
        return Arguments([*args, *placed], {name: each for name, each in keywords.items() if name not in moved})

    def convert_result(self, value: object, *, is_item: bool = False) -> Any:
        """For the caller. The action has run by now, so a result that does not fit is still given, as it came."""
        try:
            return Conversion().part(self._results[is_item], value, "item" if is_item else "result")
        except (Mismatch, RecursionError) as error:
            report(logging.WARNING, "A result does not fit its annotation", None, f"{self._name}: {error}")
            return value

    def convert_arguments(self, method: str, given: Arguments) -> inspect.BoundArguments:
        """For the agent: checks a call's arguments and gives them their declared types, or raises `LyceumError`."""
        values = given.positional
        last = values[-1] if values and not given.keywords else None
        if not isinstance(last, dict) or not all(isinstance(key, str) for key in last):
            return self._convert(method, given)
        # TypeScript and JSON have no keywords, and pass a last object in their place. It is a positional argument
        # wherever it can be one, except where only keyword-only parameters are left.
        names_parameters = self._by_name.issuperset(last)
        is_past_positions = len(values) > len(self._positional) and not self._takes_any_number
        if not names_parameters and not (self._takes_any_name and is_past_positions):
            return self._convert(method, given)
        as_keywords = Arguments(values[:-1], {key: self._none_as_left_out(key, each) for key, each in last.items()})
        refusals = {}
        for reading in (
            (as_keywords, given) if last and names_parameters and is_past_positions else (given, as_keywords)
        ):
            try:
                return self._convert(method, reading)
            except LyceumError as error:
                refusals[reading is as_keywords] = error
        raise refusals[bool(last)]

    def describe(self, docstring: str | None) -> dict[str, Any]:
        """For `$describe`. No list of schemas can describe `*args`."""
        text = read_docstring(docstring)
        is_generator = inspect.isasyncgenfunction(self._function) or inspect.isgeneratorfunction(self._function)
        is_stream = is_generator or get_origin(self._returned) in _STREAMS
        about: dict[str, Any] = {"kind": "stream" if is_stream else "action", **text.description}
        if self._takes_any_number:
            return about
        about["input"], about["parameters"] = [], []
        for name in (*self._positional, *self._keyword_only):
            default = self._signature.parameters[name].default
            about["input"].append({**schema_of(self._shapes[name]), **text.of(name), **default_of(default)})
            about["parameters"].append({"name": name, **({} if default is Parameter.empty else {"optional": True})})
        return about

    @property
    def _name(self) -> str:
        return str(getattr(self._function, "__qualname__", "an action"))

    @cached_property
    def _shapes(self) -> dict[str, Shape]:
        parameters = self._signature.parameters
        return {name: shape_of(self._evaluate(each.annotation, name)) for name, each in parameters.items()}

    @cached_property
    def _returned(self) -> Any:
        returned = self._evaluate(self._signature.return_annotation, "the result")
        is_awaited = get_origin(returned) in (abc.Awaitable, abc.Coroutine) and get_args(returned)
        return get_args(returned)[-1] if is_awaited else returned

    @cached_property
    def _results(self) -> tuple[Shape, Shape]:
        """The shape of the result, and that of an item if the action streams."""
        has_items = get_origin(self._returned) in (*_STREAMS, abc.Iterable) and get_args(self._returned)
        return shape_of(self._returned), shape_of(get_args(self._returned)[0]) if has_items else ANYTHING

    def _evaluate(self, annotation: object, of: str) -> Any:
        module = getattr(inspect.unwrap(self._function), "__globals__", {})
        return evaluate(annotation, module, self._owner, f"{of} of {self._name}")

    def _none_as_left_out(self, name: str, value: object) -> object:
        """Inside an object, JavaScript's `undefined` has arrived as None."""
        is_refused = value is None and name in self._by_name and not Conversion().allows_none(self._shapes[name])
        return LEFT_OUT if is_refused else value

    def _convert(self, method: str, given: Arguments) -> inspect.BoundArguments:
        bound = self._bind(method, given)
        conversion = Conversion()

        def convert(parameter: Parameter, value: object, path: str) -> Any:
            if value is LEFT_OUT and parameter.default is not Parameter.empty:
                return parameter.default
            # `limit: int = None` is a common way to write `int | None`.
            if value is None and parameter.default is None:
                return None
            return conversion.part(self._shapes[parameter.name], None if value is LEFT_OUT else value, path)

        try:
            for name, value in bound.arguments.items():
                parameter = self._signature.parameters[name]
                if parameter.kind is Parameter.VAR_POSITIONAL:
                    value = tuple(convert(parameter, each, f"{name}[{index}]") for index, each in enumerate(value))
                elif parameter.kind is Parameter.VAR_KEYWORD:
                    value = {key: convert(parameter, each, key) for key, each in value.items()}
                else:
                    value = convert(parameter, value, name)
                bound.arguments[name] = value
        except Mismatch as mismatch:
            raise LyceumError("INVALID_ARGUMENT", f"{method} refused its arguments. {mismatch}.") from None
        except RecursionError:
            problem = "one holds itself, or is nested too deeply for its annotation. Flatten it, or annotate it as Any"
            raise LyceumError("INVALID_ARGUMENT", f"{method} refused its arguments. {problem}.") from None
        return bound

    def _bind(self, method: str, given: Arguments) -> inspect.BoundArguments:
        """Keyword-only parameters may also come in order after the others, as `$describe` lists them."""
        values, keywords = given
        extra = values[len(self._positional) :]
        moved = {}
        if not self._takes_any_number and 0 < len(extra) <= len(self._keyword_only) and not keywords:
            values, moved = values[: len(self._positional)], dict(zip(self._keyword_only, extra, strict=False))
        try:
            return self._signature.bind(*values, **moved, **keywords)
        except TypeError as error:
            raise self._misfit(method, error) from None

    def _misfit(self, who: str, error: TypeError) -> LyceumError:
        takes = ", ".join(self._signature.parameters)
        return LyceumError("INVALID_ARGUMENT", f"{who} takes ({takes}), but the call does not fit: {str(error)[:300]}.")
