"""What `handle.add(2)` gives."""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from typing import Any


class MethodCall(Coroutine[Any, Any, Any], AsyncGenerator[Any, None]):
    """A handle need not know whether an action streams. So this is a call if awaited, and a stream if iterated."""

    def __init__(self, call: Coroutine[Any, Any, Any], stream: Callable[[], AsyncGenerator[Any, None]]) -> None:
        # The coroutine exists already, so that Python warns if it is never awaited.
        self._call = call
        self._open_stream = stream
        self._stream: AsyncGenerator[Any, None] | None = None

    def __await__(self) -> Generator[Any, None, Any]:
        return self._call.__await__()

    def send(self, value: Any, /) -> Any:
        return self._call.send(value)

    def throw(self, *error: Any) -> Any:
        return self._call.throw(*error)

    def close(self) -> None:
        self._call.close()

    def __aiter__(self) -> AsyncGenerator[Any, None]:
        if not self._stream:
            self._call.close()
            self._stream = self._open_stream()
        return self._stream

    def asend(self, value: None, /) -> Coroutine[Any, Any, Any]:
        return self.__aiter__().asend(value)

    def athrow(self, *error: Any) -> Coroutine[Any, Any, Any]:
        return self.__aiter__().athrow(*error)

    def aclose(self) -> Coroutine[Any, Any, None]:
        return self.__aiter__().aclose()
