"""Schedules that Python makes and TypeScript hosts fire."""

import asyncio
import random
from datetime import UTC, datetime, timedelta, timezone
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import pytest
from agents import Worker
from world import Server, World, fails, from_node, gives, until

from lyceum import Agent, Handle, RemoteError, Schedule, action
from lyceum._exchange.schedules.cron import Cron

HOUR = timedelta(hours=1)
PARIS = ZoneInfo("Europe/Paris")


async def has(ledger: Handle, entry: str, times: int) -> None:
    async def reached() -> bool:
        return bool((await ledger.call("all")).count(entry) >= times)

    await until(reached)


async def test_each_kind_of_schedule_fires_and_starts_its_keyed_agent(world: World) -> None:
    # No host has run yet, so Python makes all the streams and the consumer.
    ledger, large = (await world.connect()).get("Ledger", "key"), random.Random(1).randbytes(1_200_000)
    await ledger.schedule("add", large, after=timedelta(milliseconds=10))
    await ledger.schedule("add", "at", at=datetime(2001, 1, 1, tzinfo=PARIS))
    await ledger.schedule("add", "replaced", after=0, id="later")
    await ledger.schedule("add", "later", after=HOUR, id="later")
    assert await ledger.unschedule(await ledger.schedule("add", "removed", after=0))
    await world.serve_ledger()

    async def ids() -> list[str]:
        return [each.id for each in await ledger.schedules()]

    await gives(ids, ["later"])
    await gives(ledger.status, "online")
    await ledger.schedule("add", "every", every=0.1, id="every")
    await ledger.schedule("add", "cron", cron="* * * * * *", time_zone=PARIS, id="cron")
    await asyncio.gather(has(ledger, "every", 3), has(ledger, "cron", 2))
    assert [await ledger.unschedule(id) for id in ("every", "cron", "later", "later")] == [True, True, True, False]
    once = [entry for entry in await ledger.call("all") if entry not in ("every", "cron")]
    assert sorted(once, key=len) == ["at", large]
    await gives(partial(world.stored, "registry", "schedule.>"), 0)


async def test_both_languages_list_replace_and_remove_the_same_schedules(world: World) -> None:
    await world.serve_ledger()
    manager = await world.connect()
    typescript, ledger = manager.handle("ledger"), manager.get("Ledger", "a.b *")
    at = datetime(2100, 1, 1, 12, tzinfo=UTC)
    # This time TypeScript makes the stream and its consumer.
    await typescript.call("scheduleFor", ledger, {"at": at, "id": "é.*"}, "add", typescript)
    before = datetime.now(UTC)
    await ledger.schedule("add", {"n": 1}, every=HOUR, id="hourly")
    await ledger.schedule("all", cron="0 0 9 1 7 * 2099", time_zone="Europe/Paris", id="july")

    hourly, july, once = await ledger.schedules()
    assert before + HOUR <= hourly.next_at <= datetime.now(UTC) + HOUR + timedelta(milliseconds=1)
    assert hourly == Schedule("hourly", "add", [{"n": 1}], hourly.next_at, every=HOUR)
    assert july == Schedule("july", "all", [], datetime(2099, 7, 1, 7, tzinfo=UTC), None, july.cron, "Europe/Paris")
    assert once == Schedule("é.*", "add", [typescript], at)
    listed = await typescript.call("schedulesOf", ledger)
    assert [(each["id"], each["args"], each["nextAt"] / 1000, each.get("every")) for each in listed] == [
        ("hourly", [{"n": 1}], hourly.next_at.timestamp(), 3_600_000),
        ("july", [], july.next_at.timestamp(), None),
        ("é.*", [typescript], at.timestamp(), None),
    ]
    assert await typescript.call("unscheduleFor", ledger, "july")
    assert await ledger.unschedule("é.*")

    # Of changes that overlap, the last one begun holds.
    changes = [ledger.schedule("add", n, after=HOUR, id="hourly") for n in range(5)]
    await asyncio.gather(*changes[:3], ledger.unschedule("hourly"), *changes[3:])
    assert [each.args for each in await ledger.schedules()] == [[4]]
    assert await world.stored("schedules") == 1

    await ledger.shutdown(terminate=True)
    assert (await ledger.schedules(), await ledger.unschedule("hourly")) == ([], False)
    with fails("AGENT_TERMINATED"):
        await ledger.schedule("add", after=0)
    with pytest.raises(RemoteError, match="runs in Python"):
        await typescript.call("scheduleFor", await manager.launch(Worker()), {"after": 0}, "note")


async def test_schedules_outlive_cuts_their_maker_their_host_and_the_server(server: Server) -> None:
    await server.run()
    host, proxy = await server.serve_ledger(), await server.proxy()
    host.kill()
    async with await server.connect(proxy) as maker:
        ledger = maker.handle("ledger")
        making = [asyncio.create_task(ledger.schedule("add", n, after=0, id=f"{n % 20}")) for n in range(60)]
        for n in (0, 20):
            await making[n]
            proxy.cut()
        await asyncio.gather(*making)
        await ledger.schedule("add", "every", every=timedelta(milliseconds=100))
        assert await ledger.unschedule("0")
    await server.crash()
    await server.serve_ledger()
    ledger = (await server.connect()).handle("ledger")

    async def once() -> list[int]:
        return sorted(entry for entry in await ledger.call("all") if entry != "every")

    await has(ledger, "every", 2)
    await gives(once, list(range(41, 60)))
    assert [each.every for each in await ledger.schedules()] == [timedelta(milliseconds=100)]


async def test_a_full_store_refuses_a_schedule_and_still_removes_one(server: Server) -> None:
    await server.run("jetstream { max_file_store: 4MB }")
    ledger = (await server.connect()).get("Ledger", "key")
    await ledger.schedule("add", after=HOUR, id="old")
    await server.fill()
    with fails("OVERLOADED"):
        await ledger.schedule("add", after=HOUR, id="new")
    assert await ledger.unschedule("old")
    assert await ledger.schedules() == []


async def test_a_bad_schedule_is_refused_and_nothing_is_stored(world: World) -> None:
    manager = await world.connect()
    mistakes: list[tuple[dict[str, Any], str]] = [
        ({}, "but got none"),
        ({"after": 1, "every": 1}, "after and every"),
        ({"after": "1"}, "timedelta or a number of seconds"),
        ({"after": float("nan")}, "timedelta or a number of seconds"),
        ({"after": timedelta.max}, "100 years"),
        ({"every": timedelta()}, "at least a millisecond"),
        ({"at": datetime(2030, 1, 1)}, "with a time zone"),
        ({"at": datetime(9999, 1, 1, tzinfo=UTC)}, "100 years"),
        ({"after": 1, "time_zone": "UTC"}, "with cron only"),
        ({"after": 1, "id": "$wake"}, "can't begin"),
        ({"cron": "* * * *"}, "five fields"),
        ({"cron": "0 24 * * *"}, "hour '24' is not from 0 to 23"),
        ({"cron": "0 0 30 2 *"}, "no time to come"),
        ({"cron": "@daily", "time_zone": "Mars/Olympus"}, "no time zone"),
        ({"cron": "@daily", "time_zone": "../Paris"}, "no time zone"),
        ({"cron": "@daily", "time_zone": "localtime"}, "no IANA name"),
        ({"cron": "@daily", "time_zone": timezone(HOUR)}, "no IANA name"),
    ]
    for when, problem in mistakes:
        with fails("INVALID_ARGUMENT", problem):
            await manager.get("Ledger", "key").schedule("add", **when)
    with fails("UNSERIALIZABLE"):
        await manager.get("Ledger", "key").schedule("add", object(), after=1)
    with fails("UNKNOWN_ACTION"):
        await manager.get("Ledger", "key").schedule("$shutdown", after=1)
    with fails("UNKNOWN_AGENT"):
        await manager.handle("nobody").schedule("add", after=1)
    with fails("INVALID_ARGUMENT", "no one agent"):
        await manager.find(type="Ledger").schedules()
    assert await manager.handle("Ledger/key").status() == "unknown"

    proxy = await world.proxy()
    away = (await world.connect(proxy)).get("Ledger", "key").with_options(timeout=timedelta(milliseconds=50))
    proxy.block()
    with fails("TIMEOUT"):
        await away.schedule("add", after=1)


async def test_an_action_that_is_named_like_a_method_of_the_handle_can_be_called(world: World) -> None:
    class Calendar(Agent):
        @action
        def schedule(self, meeting: str, every: int = 7) -> str:
            return f"{meeting} every {every} days"

    calendar = await (await world.connect()).launch(Calendar())
    with fails("INVALID_ARGUMENT", r'use call\("schedule"\)'):
        await calendar.schedule("review")
    assert await calendar.call("schedule", "review", every=2) == "review every 2 days"


# For each field, from the second to the year: forms that are valid, and forms that are not.
CRON_FIELDS = [
    ("0 0 0 30 */20 10,40 ?", "60 a"),
    ("0 0 30 30 * */15 5-20/7 0,30 59 7-7", "*/0 */61 5/10 /5 9-3 1,,2 -1"),
    ("2 2 1 0 * */5 1-3 1,2 23 2,2", "24 1-2-3 1.5"),
    ("* * * * ? 1 31 */2 L lw 1W 15w 31W 8-14 1,L *,3", "0 32 L-2 W 1-5W 2L"),
    ("* * * * * 3 mar-OCT */3 2,nov jul", "0 13 janfeb dec-jan"),
    ("* * * * ? 0 7 MON-fri sat-sun sun-sun 5L fri#L 0#2 1-5#5 */2 +1 +* 1-7/3 6,0", "8 1#6 *#2 L + 5-1 */8"),
    ("* * */2 2027 2028-2030/2 2001", "0 10000"),
]
# Zones, each with a time shortly before or within a change of its clocks.
CLOCK_CHANGES = [
    ("UTC", "2028-02-28T23:00Z"),
    ("Europe/Paris", "2027-03-28T00:00Z"),
    ("Europe/Paris", "2027-10-31T00:00Z"),
    ("America/New_York", "2027-11-07T05:00Z"),
    ("Australia/Lord_Howe", "2024-10-05T14:30Z"),
    ("America/Santiago", "2024-09-08T03:00Z"),
    ("America/Nuuk", "2024-03-31T00:00Z"),
]


def test_cron_expressions_mean_what_they_mean_to_typescript() -> None:
    dice, cases = random.Random(1), []
    for _ in range(800):
        fields = [dice.choice(forms[dice.random() < 0.03].split()) for forms in CRON_FIELDS]
        if dice.random() < 0.5:
            fields[3:] = "****"
        expression = " ".join(dice.choice([fields[1:6], fields[:6], fields]))
        if dice.random() < 0.03:
            expression = dice.choice(["@daily", " @Weekly ", "@hourly", "@yearly", "@monthly", "@reboot", "12:00"])
        zone, change = dice.choice(CLOCK_CHANGES)
        cases.append((expression, zone, datetime.fromisoformat(change).timestamp() + dice.randrange(-4, 10) * 900))

    def first_time(expression: str, zone: str, now: float) -> float | None:
        try:
            return Cron(expression).time_after(now, ZoneInfo(zone), timedelta(days=36_500))
        except ValueError:
            return None

    expected = from_node("cron-times.js", cases)
    assert 60 < expected.count(None) < 300
    assert [(case, time) for case, time in zip(cases, expected, strict=True) if first_time(*case) != time] == []
