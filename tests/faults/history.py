"""A journal with something of everything, and the checks that another release finds all of it there."""

import asyncio
from collections import Counter
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

from faults.checker import BrokenPromise, Event
from faults.rig import QUICK_RETRIES, Figures, Rig, until
from faults.upstream import Attempt
from harness import Gateway, github_headers, previous_binary

ROUTES = {
    "main": ["app"],
    "expiring": ["app"],
    "failing": ["app", "broken"],
    "retrying": ["slow"],
    "cancelled": ["parked"],
    "singles": ["line"],
    "batches": ["line"],
    "paced": ["paced"],
    "live": ["live"],
}
UPSTREAMS = {
    "broken": "retry = { delays = ['1ms', '1ms'] }",
    "slow": "retry = { delays = ['1h'] }",
    "parked": QUICK_RETRIES,
    "line": f"order_by = '.key'\n{QUICK_RETRIES}",
    "paced": QUICK_RETRIES,
    "live": f"order_by = '.key'\n{QUICK_RETRIES}",
}
# These routes and upstreams change while a gateway runs, so they are judged by what arrives.
MOVING = ("paced", "live")
JOB_PROGRESS = ("updated_at", "processed", "changed", "cursor")
GAINED_BY_EVENTS = ("tenant", "secret", "has_body", "bookmark")
GAINED_BY_DELIVERIES = ("id", "entry", "state", "cause")
GAINED_BY_ATTEMPTS = ("resent",)
GAINED_BY_JOBS = ("through", "left_out", "unjudged", "problem")
GAINED_BY_FILTERS = ("tenant", "where")
# The running job takes one of them at each start, and then waits for an hour.
PACED_EVENTS = 30
KEYS = 8


async def _object(_: Attempt) -> int:
    """A failure that does not open the circuit breaker."""
    return 400


def _listed(gateway: Gateway, path: str, query: str = "") -> Iterator[Any]:
    cursor = ""
    while cursor is not None:
        page = gateway.get(f"{path}?limit=200{query}" + (f"&cursor={cursor}" if cursor else ""))
        yield from page["items"]
        cursor = page["next"]


def _without(fields: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}


def _differences(where: str, before: Any, after: Any) -> Iterator[str]:
    """An object may have gained fields."""
    if isinstance(before, dict) and isinstance(after, dict):
        for name, value in before.items():
            if name in after:
                yield from _differences(f"{where}/{name}", value, after[name])
            else:
                yield f"{where}/{name} is gone"
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            yield from _differences(f"{where}/{index}", old, new)
    elif before != after:
        yield f"{where} was {before!r:.200} and is {after!r:.200}"


@dataclass
class Shown:
    """What the API showed."""

    fixed: dict[str, dict[str, Any]]
    job_progress: int


def _look(gateway: Gateway, running_job: str) -> Shown:
    def in_full(event_id: str) -> dict[str, Any]:
        event = _without(gateway.get(f"events/{event_id}"), GAINED_BY_EVENTS)
        for delivery in event["deliveries"]:
            delivery["attempts"] = [_without(each, GAINED_BY_ATTEMPTS) for each in delivery["attempts"]]
        return {**event, "deliveries": [_without(each, GAINED_BY_DELIVERIES) for each in event["deliveries"]]}

    listed = {
        status: sorted(
            event["id"] for event in _listed(gateway, "events", f"&status={status}") if event["route"] not in MOVING
        )
        for status in gateway.get("status")["events"]
    }
    with ThreadPoolExecutor(4) as pool:
        events = {event["id"]: event for ids in listed.values() for event in pool.map(in_full, ids)}

    def counts(path: str, *fields: str) -> dict[str, Any]:
        still = (each for each in gateway.get(path)["items"] if each["name"] not in MOVING)
        return {each["name"]: {field: each[field] for field in fields} for each in still}

    jobs = {
        job["id"]: {**_without(job, GAINED_BY_JOBS), "filter": _without(job["filter"], GAINED_BY_FILTERS)}
        for job in _listed(gateway, "replays")
    }
    fixed: dict[str, dict[str, Any]] = {
        "events": events,
        "listed": listed,
        "routes": counts("routes", "events", "unverified", "held"),
        "upstreams": counts("upstreams", "paused", "backlog", "dead", "delivered"),
        "jobs": {**jobs, running_job: _without(jobs[running_job], JOB_PROGRESS)},
        "audit": {entry["id"]: entry for entry in _listed(gateway, "audit")},
    }
    return Shown(fixed, jobs[running_job]["processed"])


class History:
    """It works through `rig.gateway`, whichever node and release that is at the time."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.shown = Shown({}, 0)
        self._positions = Counter[int]()
        self._live_keys = count(KEYS)
        self._forgeries = count()
        self._originals: list[tuple[Event, str]] = []
        self._running_job = ""

    @classmethod
    async def write(cls, rig: Rig, delivered: int, journal: str = "") -> Self:
        """With the last release, which is left running."""
        history = cls(rig)
        rig.routes, rig.splits = ROUTES, {"batches": ".items"}
        for name in UPSTREAMS:
            await rig.add_upstream(name)
        rig.upstreams["broken"].behaviour = rig.upstreams["slow"].behaviour = _object
        rig.gateway.program = previous_binary()
        await history._leave_markers(journal)
        rig.gateway.configure(history.config(journal))
        await rig.start()
        for name in ("parked", "line"):
            await history._order(f"upstreams/{name}/pause")
        await history._start_paced_job()
        await history.add(delivered)
        return history

    def config(self, journal: str) -> str:
        return self.rig.config(journal, **UPSTREAMS)

    async def _order(self, path: str, body: dict[str, str] | None = None) -> Any:
        reply = await asyncio.to_thread(self.rig.gateway.api, "POST", path, body)
        assert reply.status in (200, 202), f"POST {path}: {reply.status} {reply.body!r}"
        return reply.json()

    async def _run_job(self, **job: str) -> None:
        path = f"replays/{(await self._order('replays', job))['id']}"
        await until(f"the job {job} is done", lambda: self.rig.gateway.get(path)["state"] == "done")

    async def _send(self, route: str, number: int) -> list[Event]:
        events = [self.rig.checker.event(self.rig.size(), route) for _ in range(number)]
        await self.rig.send_all(events)
        return events

    def _remember(self, events: list[Event]) -> None:
        self._originals += [(event, self.rig.checker.acknowledged[event.name]) for event in events]

    def _events_of(self, route: str) -> list[Any]:
        """Oldest first."""
        return list(_listed(self.rig.gateway, "events", f"&route={route}"))[::-1]

    async def _until_none_pending(self, *routes: str) -> None:
        def is_so() -> bool:
            counts = self.rig.gateway.get("routes")["items"]
            return not any(route["events"]["pending"] for route in counts if route["name"] in routes)

        await until(f"nothing of {routes} is pending", is_so, 0.05)

    async def _leave_markers(self, journal: str) -> None:
        """Of events that retention has removed."""
        self.rig.gateway.configure(self.config(f"{journal}\nretention = '1s'"))
        await self.rig.start()
        self._remember(await self._send("expiring", 10))
        await until("they have expired", lambda: not self._events_of("expiring"), 0.05)
        await self.rig.stop()

    async def _start_paced_job(self) -> None:
        await self._send("paced", PACED_EVENTS)
        await self._until_none_pending("paced")
        self._running_job = (await self._order("replays", {"route": "paced", "rate": "1/h"}))["id"]
        await until("the job has taken a step", self._job_progress)

    def _job_progress(self) -> int:
        return int(self.rig.gateway.get(f"replays/{self._running_job}")["processed"])

    def _next_in_line(self) -> tuple[int, int]:
        key = self.rig.random.randrange(KEYS)
        self._positions[key] += 1
        return key, self._positions[key] - 1

    def _backlog(self) -> Iterator[Event]:
        """Single events and batches share their keys."""
        for size in (1, 7, self.rig.scale(100, 500)):
            yield from (self.rig.checker.ordered_event(*self._next_in_line(), "singles") for _ in range(10))
            yield self.rig.checker.ordered_batch([self._next_in_line() for _ in range(size)], "batches")

    def _forgery(self) -> Event:
        name = f"forged-{next(self._forgeries)}"
        return Event(name, b"{}", github_headers(name, b"{}", secret="another secret"), "main")

    async def add(self, delivered: int) -> None:
        """Adds events of every kind, and notes what the API then shows."""
        rig, few = self.rig, self.rig.scale(5, 50)
        repeated = (await self._send("main", delivered))[:few]
        self._remember(repeated)
        await rig.send_all(repeated)
        await rig.send_all([self._forgery() for _ in range(few)], expect=401)
        await rig.send_all(self._backlog(), senders=1)
        for route in ("failing", "retrying", "cancelled"):
            await self._send(route, few)
        await self._run_job(action="cancel", upstream="parked")
        await self._until_none_pending("main", "failing")
        await until(
            "each has failed once",
            lambda: all(event["deliveries"][0]["attempt_count"] for event in self._events_of("retrying")),
        )
        self.shown = await asyncio.to_thread(_look, rig.gateway, self._running_job)
        for status in ("pending", "delivered", "dead", "duplicate", "rejected"):
            assert self.shown.fixed["listed"][status], f"the journal has no {status} event"

    def load(
        self, nodes: Sequence[Gateway], answers: Counter[tuple[Gateway, int | None]]
    ) -> list[Coroutine[Any, Any, None]]:
        """Senders that each keep a key in order, and try node after node until an event is acknowledged."""

        async def send(key: int) -> None:
            turns = count(key)
            for position in count():
                event = self.rig.checker.ordered_event(key, position, "live")
                while event.name not in self.rig.checker.acknowledged:
                    node = nodes[next(turns) % len(nodes)]
                    answer = await self.rig.send(event, node)
                    answers[node, answer.status if answer else None] += 1
                    await asyncio.sleep(0.03)

        return [send(next(self._live_keys)) for _ in range(KEYS)]

    async def compare(self) -> None:
        """The API must show all that it showed after the last `add`."""
        await self.rig.readiness(200)
        now = await asyncio.to_thread(_look, self.rig.gateway, self._running_job)
        if wrongs := list(_differences("", self.shown.fixed, now.fixed)):
            raise BrokenPromise(f"{len(wrongs)} differences: {'; '.join(wrongs[:5])}")
        assert now.job_progress >= self.shown.job_progress, "the running job has lost its progress"
        # A rebuild would hide an upgrade that had failed.
        assert "is damaged" not in self.rig.gateway.log(), "something was taken for damaged"

    async def require_job_to_go_on(self) -> None:
        """From where it was: it passes over no event, and does not start again."""
        await until("the job goes on", lambda: self._job_progress() > self.shown.job_progress, 0.05)
        await self._until_none_pending("paced")
        done = self._job_progress()
        attempts = [event["deliveries"][0]["attempt_count"] for event in self._events_of("paced")]
        assert attempts[0] == 2 and min(attempts[:done]) >= 2 and set(attempts[done + 1 :]) == {1}, (done, attempts)

    async def finish(self) -> Figures:
        """Lets all that was held back go, and has the checker judge."""
        rig = self.rig
        for event, original in self._originals:
            await rig.send_all([event], senders=1)
            again = await rig.api("GET", f"events/{rig.checker.acknowledged[event.name]}")
            assert (again["status"], again["duplicate_of"]) == ("duplicate", original), f"a resend became {again}"

        arrivals = rig.checker.first_arrivals
        assert not arrivals["line"] and not arrivals["parked"], "a paused upstream got a delivery"
        backlog = len(rig.checker.owed("line"))
        for upstream in rig.upstreams.values():
            upstream.heal()
        for name in ("parked", "line"):
            await self._order(f"upstreams/{name}/resume")
        await self._order(f"events/{self._events_of('failing')[0]['id']}/replay")
        await self._run_job(status="dead")
        await self._run_job(route="retrying")
        figures = await rig.settle()
        assert rig.has_none("dead"), "a replayed event is still dead"
        return {"events compared": len(self.shown.fixed["events"]), "backlog delivered in order": backlog, **figures}
