"""Batches that `split` takes apart: what a part costs, and what a batch costs everyone else."""

import json
import math
import random
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from bench import KIB, MIB, Bench, Row, Target, at_most, memory_row, scratch
from harness import SECRET, Gateway, PeakMemory, Postgres, github_headers
from servers import counting_upstream, cpu_seconds, disk_bytes, written_bytes
from throughput import Rig, start, wait_for

SIZES = (50, 500, 5000)
LARGE_BATCH = 2500
AT_ONCE = 20
DEAD_BATCHES = 80
MEMORY_LIMIT = 200
PROBE_GAP = 0.01
# After the last change or a start, the index may take this long to be written.
SETTLING = 5


def batch(size: int) -> bytes:
    """Items of about 170 bytes, like a mail service's."""
    items = [
        {
            "email": f"{random.randbytes(6).hex()}@example.com",
            "event": "bounce",
            "timestamp": 1_790_000_000 + number,
            "id": random.randbytes(16).hex(),
            "reason": "550 5.1.1 The mailbox is not available",
        }
        for number in range(size)
    ]
    return json.dumps(items, separators=(",", ":")).encode()


def post(gateway: Gateway, route: str, body: bytes) -> None:
    reply = gateway.post(f"/hooks/{route}", body, github_headers(str(uuid.uuid4()), body))
    if reply.status != 200:
        raise RuntimeError(f"{len(body):,} bytes for {route} got {reply.status}: {reply.body!r}")


@contextmanager
def splitting(is_shared: bool, *, entry: str = "", upstream: str = "") -> Iterator[tuple[Rig, Postgres | None]]:
    """`entry` and `upstream` are more keys for the route that splits, and for its upstream."""
    with ExitStack() as stack:
        database = stack.enter_context(Postgres()) if is_shared else None
        folder = stack.enter_context(scratch())
        counter = stack.enter_context(counting_upstream(folder))
        provider = f"provider = 'github', secret = '{SECRET}'"
        config = f"""
            [journal]
            {f"url = '{database.url}'" if database else ""}
            [routes]
            batches = {{ {provider}, to = [{{ upstream = 'app', split = true {entry and ", " + entry} }}] }}
            other = {{ {provider}, to = ['other'] }}
            [upstreams.other]
            url = '{counter.url}'
            [upstreams.app]
            url = '{counter.url}'
            {upstream}
        """
        gateway = stack.enter_context(Gateway(folder, config))
        start(gateway)
        yield Rig(gateway, counter), database


def deliveries(gateway: Gateway, status: str) -> int:
    return next(int(each[status]) for each in gateway.get("upstreams")["items"] if each["name"] == "app")


def wal_bytes(database: Postgres) -> int:
    return int(database.sql("SELECT pg_current_wal_insert_lsn() - '0/0'"))


@dataclass
class Cost:
    """Of one part, but for the peak of memory."""

    seconds: float
    cpu_seconds: float
    written: float
    peak: int


def cost_of_part(is_shared: bool, is_ordered: bool, size: int, parts: int) -> Cost:
    bodies = [batch(size) for _ in range(parts // size)]
    with splitting(is_shared, upstream="order_by = '1'" if is_ordered else "") as (running, database):
        gateway = running.gateway

        def used() -> tuple[float, float, float]:
            written = wal_bytes(database) if database else disk_bytes(gateway.folder)
            return time.perf_counter(), cpu_seconds(gateway.pid), written

        before = used()
        with PeakMemory(gateway.pid) as peak:
            for body in bodies:
                post(gateway, "batches", body)
            wait_for(parts, running.upstream.received, "delivered")
            wait_for(parts, lambda: deliveries(gateway, "delivered"), "recorded as delivered")
        seconds, cpu, written = ((end - begin) / parts for begin, end in zip(before, used(), strict=True))
    return Cost(seconds, cpu, written, peak.size)


def by_size(journal: str, is_shared: bool, is_ordered: bool, wanted: int) -> Iterator[Row]:
    parts = math.ceil(wanted / max(SIZES)) * max(SIZES)
    name = f"{journal}, {parts:,} {'ordered' if is_ordered else 'unordered'} parts"
    costs = []
    for size in SIZES:
        costs.append(cost := cost_of_part(is_shared, is_ordered, size, parts))
        yield Row(
            f"{name} in batches of {size:,}",
            f"{1 / cost.seconds:,.0f}/s; {cost.cpu_seconds * 1e6:,.0f} µs of the gateway's CPU and "
            f"{cost.written:,.0f} bytes {'of WAL' if is_shared else 'written'} each; {cost.peak / MIB:,.0f} MiB",
            at_most(cost.written / KIB, 16, "KiB each") if is_ordered else None,
        )
    kinds = {
        "time": [cost.seconds for cost in costs],
        "CPU": [cost.cpu_seconds for cost in costs],
        "bytes": [cost.written for cost in costs],
    }
    spreads = {kind: max(values) / min(values) for kind, values in kinds.items()}
    figure = ", ".join(f"{kind} {spread:.2f}" for kind, spread in spreads.items())
    yield Row(f"{name}: the dearest size ÷ the cheapest", figure, at_most(max(spreads.values()), 2))
    yield memory_row(f"{name}: memory, peak", max(cost.peak for cost in costs), MEMORY_LIMIT)


def at_once(journal: str, is_shared: bool) -> Iterator[Row]:
    """Another route is probed until the last part is delivered."""
    bodies, parts = [batch(LARGE_BATCH) for _ in range(AT_ONCE)], AT_ONCE * LARGE_BATCH
    waits: list[float] = []
    with splitting(is_shared) as (running, _), ThreadPoolExecutor(AT_ONCE + 1) as pool:
        gateway = running.gateway
        with PeakMemory(gateway.pid) as peak:
            began = time.perf_counter()
            sent = pool.map(lambda body: post(gateway, "batches", body), bodies)

            def finish() -> float:
                list(sent)
                wait_for(parts, lambda: deliveries(gateway, "delivered"), "delivered")
                return time.perf_counter() - began

            took = pool.submit(finish)
            while not waits or not took.done():
                asked = time.perf_counter()
                post(gateway, "other", b"{}")
                waits.append((time.perf_counter() - asked) * 1000)
                time.sleep(PROBE_GAP)
    name = f"{journal}, {AT_ONCE} batches of {LARGE_BATCH:,} at once"
    yield Row(name, f"{parts / took.result():,.0f} parts/s")
    figure = f"the slowest of {len(waits):,} took {max(waits):,.0f} ms; median {sorted(waits)[len(waits) // 2]:.1f} ms"
    yield Row(f"{name}: another route's acknowledgements", figure)
    yield memory_row(f"{name}: memory, peak", peak.size, MEMORY_LIMIT)


def idle(gateway: Gateway, name: str, seconds: int) -> Iterator[Row]:
    time.sleep(SETTLING)
    before = written_bytes(gateway.pid)
    time.sleep(seconds)
    written = written_bytes(gateway.pid) - before
    journal = gateway.get("status")["journal"]
    yield Row(name, f"{journal['size'] / MIB:,.1f} MiB live, {journal['disk_size'] / MIB:,.1f} MiB on disk")
    yield Row(f"{name}: written in {seconds} idle seconds", f"{written:,} bytes", Target("none", written == 0))


def all_dead(seconds: int) -> Iterator[Row]:
    """The rule fails for every item, and each reason quotes it."""
    parts = DEAD_BATCHES * LARGE_BATCH
    with splitting(False, entry="""transform = '"Bounce: " + .'""") as (running, _):
        gateway = running.gateway
        for _ in range(DEAD_BATCHES):
            post(gateway, "batches", batch(LARGE_BATCH))
        wait_for(parts, lambda: deliveries(gateway, "dead"), "dead")
        yield from idle(gateway, f"Embedded, {parts:,} dead parts", seconds)
        gateway.stop()
        start(gateway)
        yield from idle(gateway, "The same after a restart", seconds)


def batches(bench: Bench) -> Iterator[Row]:
    """split batches of 50 to 5,000 items on both journals (see --parts), many at once, and all dead"""
    for journal, is_shared in (("Embedded", False), ("PostgreSQL", True)):
        yield from by_size(journal, is_shared, is_ordered=False, wanted=bench.parts)
        yield from by_size(journal, is_shared, is_ordered=True, wanted=math.ceil(bench.parts / 4))
        yield from at_once(journal, is_shared)
    yield from all_dead(bench.seconds(10))
