"""Sees to it that a stream exists and has safe settings, for as long as this process hosts agents or sets timers.

An operator can change, delete or restore a stream at any time, and a server can come back with another disk. So the
stream is looked at again after each sign of that.
"""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from ..._errors import LyceumError
from ..._telemetry import report
from ..._wire.envelope import FORMAT, check_format
from ..nats import jetstream as js
from ..nats.transport import Msg, TransportWatcher
from .free_space import measure
from .stream_settings import Config, StreamSettings, are_precautions, defect_of, repairs, weakness_of

_CHECK_EVERY = 30
# What is shared out if an account demands sizes, but has no limit or does not tell it.
_ASSUMED_STORAGE = 2**34
_SMALLEST_SIZE = 64 * 1024
# A store with less than `_PLENTY` free gets a reserve: padding that is deleted when a launch needs the room.
_PLENTY = 2**30
_LARGEST_RESERVE = 2**20
_PIECE = 16 * 1024


class StreamKeeper(TransportWatcher):
    def __init__(self, jetstream: js.JetStream, name: str, root: str, settings: StreamSettings) -> None:
        # Called when the stream may have been deleted, made anew or restored, although the connection did not drop.
        self.replacement_handlers: set[Callable[[], None]] = set()
        self.settings = settings
        self._js = jetstream
        self._transport = jetstream.transport
        self._name = name
        self._root = root
        # When the latest look began, unless it failed or is outdated.
        self._checked_at = -math.inf
        self._turn = asyncio.Lock()
        # What has been logged, so that a fault that stays is told once.
        self._reported: set[str] = set()

    @property
    def is_keeping(self) -> bool:
        """Whether this process has asked for the stream. One that only calls agents never does."""
        return self in self._transport.watchers

    async def ensure(self) -> None:
        """Makes the stream if it is missing, and mends its settings. A recent look at it counts."""
        async with self._turn:
            if time.monotonic() - self._checked_at < _CHECK_EVERY:
                return
            self._checked_at = time.monotonic()
            try:
                await self._look()
            except BaseException:
                self.outdate()
                raise

    def outdate(self) -> None:
        self._checked_at = -math.inf

    def disconnected(self) -> None:
        self.outdate()

    async def release_reserve(self) -> None:
        answer = await self._js.api(f"STREAM.PURGE.{self._name}", {"filter": f"{self._root}.reserve.*"})
        if answer.body["purged"]:
            message = "The NATS store is full, and its reserve is in use. Free some space or raise its limit"
            report(logging.ERROR, message, None, self._name)

    async def _look(self) -> None:
        name = self._name
        info = await self._js.api(f"STREAM.INFO.{name}", {}, js.STREAM_NOT_FOUND)
        if info.code:
            await self._create()
            info = await self._js.api(f"STREAM.INFO.{name}", {})
        config = info.body["config"]
        version = config.get("metadata", {}).get("lyceum.format", "")
        check_format({"v": int(version) if version.isdecimal() else None}, f"The stream {name}")
        if defect := defect_of(config):
            fix = "Back it up, and restore it without that setting"
            raise LyceumError("UNAVAILABLE", f"The stream {name} {defect}, so Lyceum can't keep its data there. {fix}.")
        if weakness := weakness_of(config):
            self._report_once(logging.WARNING, "A stream can lose data", f"{name} {weakness}")
        await self._mend(config)
        if consumer := self.settings.consumer:
            request = {"stream_name": name, "config": consumer, "action": "create"}
            await self._js.api(f"CONSUMER.CREATE.{name}.{consumer['durable_name']}", request, js.CONSUMER_EXISTS)
        if self.settings.keeps_reserve:
            # The stream works without it.
            with suppress(LyceumError):
                await self._fill_reserve(config, info.body["state"]["bytes"])
        if not self.is_keeping:
            self._transport.watchers.add(self)
            self._transport.subscribe(f"$JS.EVENT.ADVISORY.STREAM.*.{name}", self._announced)

    async def _create(self) -> None:
        # With no `duplicate_window`, the server takes two minutes, or less if its own limit is less.
        config = {"name": self._name, "subjects": [f"{self._root}.>"], "allow_direct": True}
        config |= {"metadata": {"lyceum.format": str(FORMAT)}, **self.settings.initial, **self.settings.required}
        if self.settings.placed_like:
            model = (await self._js.api(f"STREAM.INFO.{self.settings.placed_like}", {})).body["config"]
            config |= {key: model[key] for key in ("num_replicas", "placement") if key in model}
        limits = js.TOO_MANY_CONSUMERS, js.NO_TIER, js.SIZE_REQUIRED, js.SIZE_TOO_LARGE, js.NO_STORAGE_TO_RESERVE
        while True:
            answer = await self._js.api(f"STREAM.CREATE.{self._name}", config, js.STREAM_EXISTS, js.NO_PEERS, *limits)
            if answer.code in (None, js.STREAM_EXISTS):
                return
            if change := await self._concession(config, answer):
                config |= change
            elif answer.code == js.NO_PEERS:
                # A cluster says this while it forms, so it is tried for as long as other passing trouble.
                await self._js.api(f"STREAM.CREATE.{self._name}", config, js.STREAM_EXISTS)
                return
            else:
                raise js.refusal(answer.description, answer.code)

    async def _concession(self, config: Config, refused: js.Answer) -> Config | None:
        """What to ask for in place of a setting that the account or the server refused."""
        code, size = refused.code, config.get("max_bytes")
        if code == js.TOO_MANY_CONSUMERS and config.get("max_consumers") != -1:
            return {"max_consumers": -1}
        if code == js.NO_TIER and "num_replicas" not in config:
            tiers = (await self._js.api("INFO", {})).body.get("tiers")
            return {"num_replicas": min(int(tier[1:]) for tier in tiers)} if tiers else None
        if code == js.SIZE_REQUIRED and not size:
            space = await measure(self._js, self._name, config.get("num_replicas", 1))
            if not space:
                return {"max_bytes": int(_ASSUMED_STORAGE * self.settings.share)}
            free = space.limit - max(space.used, space.reserved) if space.limit < math.inf else _ASSUMED_STORAGE
            # What other streams have reserved and not used yet is not free for this one.
            promised = max(space.reserved - space.used, 0)
            while free > _SMALLEST_SIZE and not await space.fits(promised + free):
                free /= 2
            return {"max_bytes": int(min(max(free * self.settings.share, _SMALLEST_SIZE), space.largest_stream))}
        too_large = (
            code in (js.SIZE_TOO_LARGE, js.NO_STORAGE_TO_RESERVE) or "insufficient storage" in refused.description
        )
        return {"max_bytes": size // 4} if too_large and size and size > _SMALLEST_SIZE else None

    async def _mend(self, config: Config) -> None:
        """A user who may not change the stream can still use it, and is told what to change."""
        if not (changes := repairs(config, self.settings.required)):
            return
        listed = f"{self._name} {json.dumps(changes)}"
        level = logging.DEBUG if are_precautions(config, changes) else None
        update, wanted = f"STREAM.UPDATE.{self._name}", config | changes
        try:
            # The account's limit may have been lowered since the stream was made.
            if (await self._js.api(update, wanted, js.TOO_MANY_CONSUMERS)).code:
                await self._js.api(update, wanted | {"max_consumers": -1})
            report(level or logging.WARNING, "Settings of a stream that could lose data were changed", None, listed)
        except LyceumError as error:
            message = "A stream can lose data until it is given these settings"
            self._report_once(level or logging.ERROR, message, f"{listed} ({error.message})")

    async def _fill_reserve(self, config: Config, held: int) -> None:
        size: float = _LARGEST_RESERVE
        if config["max_bytes"] > 0:
            size = min(size, (config["max_bytes"] - held) / 16)
        else:
            space = await measure(self._js, self._name, config["num_replicas"])
            if not space or await space.fits(_PLENTY):
                return
            while size >= _PIECE and not await space.fits(4 * size):
                size /= 2
        piece = min(_PIECE, self._transport.part_size)
        info = await self._js.api(f"STREAM.INFO.{self._name}", {"subjects_filter": f"{self._root}.reserve.*"})
        present = info.body["state"].get("subjects") or {}
        for index in range(int(size // piece)):
            if (subject := f"{self._root}.reserve.{index}") not in present:
                await self._js.request(subject, bytes(piece), {})

    def _announced(self, advisory: Msg) -> None:
        event = advisory.subject.split(".")[4]
        if event in ("UPDATED", "CREATED", "DELETED", "RESTORE_COMPLETE", "LEADER_ELECTED"):
            self.outdate()
            self._transport.spawn(self.ensure() if event == "UPDATED" else self._tell_of_replacement(event))

    async def _tell_of_replacement(self, event: str) -> None:
        # A restore begins by deleting the stream, and fails if somebody makes a new one.
        if event == "DELETED":
            await asyncio.sleep(self._transport.limits.reconnect_grace)
        for handler in list(self.replacement_handlers):
            handler()

    def _report_once(self, level: int, message: str, fault: str) -> None:
        if fault not in self._reported:
            self._reported.add(fault)
            report(level, message, None, fault)
