"""The index that finds agents: the keys `type.TYPE.ID` and `capability.NAME.ID`, which every launch writes anew."""

import asyncio
from collections.abc import AsyncIterator
from urllib.parse import unquote

from ..nats.subjects import token
from ..storage.page_reader import PageReader
from .agent_record import AgentQuery, AgentRecord

_PAGE = 1000


def index_keys(record: AgentRecord) -> set[str]:
    id = token(record["id"])
    types = {f"type.{token(type)}.{id}" for type in record["lineage"]}
    return types | {f"capability.{token(name)}.{id}" for name in record["capabilities"]}


def index_filters(query: AgentQuery) -> list[str]:
    """An agent that matches the query has an entry under each of these."""
    filters = [f"capability.{token(name)}.*" for name in query.get("capabilities", [])]
    return [*filters, f"type.{token(query['type'])}.*"] if "type" in query else filters


def matches(record: AgentRecord, query: AgentQuery) -> bool:
    """Whether the agent is one that the query looks for. A terminated one never is."""
    types = record["lineage"] if query.get("subclasses", True) else [record["type"]]
    return (
        record["status"] != "terminated"
        and ("type" not in query or query["type"] in types)
        and set(query.get("capabilities", [])) <= set(record["capabilities"])
    )


def id_in(key: str) -> str:
    return unquote(key.rpartition(".")[2])


async def id_pages(reader: PageReader, query: AgentQuery) -> AsyncIterator[list[str]]:
    """Pages of ids, each id once, among them all that match."""
    narrow = index_filters(query)
    filters = narrow or ["type.*.*"]
    listings = await asyncio.gather(*(reader.listing(filter, broad=not narrow) for filter in filters))
    if listed := [set(map(id_in, keys)) for keys in listings if keys is not None]:
        ids = sorted(set.intersection(*listed))
        for start in range(0, len(ids), _PAGE):
            yield ids[start : start + _PAGE]
        return
    seen: set[str] = set()
    async for keys in reader.scan(filters[0]):
        new = set(map(id_in, keys)) - seen
        seen |= new
        yield sorted(new)
