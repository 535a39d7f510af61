"""Goes through many keys of a stream a page at a time, so that neither memory nor any one request grows with them.

A listing comes from the server's index in one request, which holds up writes for as long as it takes. A scan reads one
match after another. So keys are listed when they are few, and scanned when they are many.
"""

from collections.abc import AsyncIterator
from typing import Any

from ..nats import jetstream as js

# The most keys that the server lists in one answer. For each further answer it would sort them all again.
_MAX_LISTED = 100_000
# In a stream with more keys than this, a filter that matches a good share of them is not worth trying to list.
_LARGE_STREAM = 500_000
_PAGE = 1000


class PageReader:
    def __init__(self, jetstream: js.JetStream, name: str, root: str) -> None:
        self._js = jetstream
        self._name = name
        self._root = root

    async def listing(self, filter: str, *, broad: bool = False) -> list[str] | None:
        """The keys that match, or nothing if they are too many. A `broad` filter matches a good share of the stream."""

        async def refuse_if_large() -> None:
            if (await self._info({})).get("state", {}).get("num_subjects", 0) > _LARGE_STREAM:
                raise _TooMany

        try:
            if broad:
                await refuse_if_large()
            # A try that got no answer may have asked for too much.
            info = await self._info({"subjects_filter": f"{self._root}.{filter}"}, refuse_if_large)
        except _TooMany:
            return None
        if info.get("total", 0) > _MAX_LISTED:
            return None
        return [subject.removeprefix(f"{self._root}.") for subject in info.get("state", {}).get("subjects") or {}]

    async def last_sequence(self) -> int:
        return int((await self._info({})).get("state", {}).get("last_seq", 0))

    async def scan(self, filter: str, first: int = 1, last: int | None = None) -> AsyncIterator[list[str]]:
        """The keys that were stored between two sequence numbers inclusive. One that is written again comes again."""
        page: list[str] = []
        while last is None or first <= last:
            query = {"seq": first, "next_by_subj": f"{self._root}.{filter}"}
            answer = await self._js.api(f"STREAM.MSG.GET.{self._name}", query, js.NO_MESSAGE, js.STREAM_NOT_FOUND)
            if answer.code or (last is not None and answer.body["message"]["seq"] > last):
                break
            first = answer.body["message"]["seq"] + 1
            page.append(answer.body["message"]["subject"].removeprefix(f"{self._root}."))
            if len(page) == _PAGE:
                yield page
                page = []
        if page:
            yield page

    async def _info(self, query: dict[str, Any], confirm: js.Confirm = None) -> dict[str, Any]:
        return (await self._js.api(f"STREAM.INFO.{self._name}", query, js.STREAM_NOT_FOUND, confirm=confirm)).body


class _TooMany(Exception):
    pass
