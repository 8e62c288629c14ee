"""More clients, bytes, forgeries and open files than the gateway can serve."""

import asyncio
import resource
import ssl
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from itertools import cycle, islice

from faults.certificates import Authority
from faults.checker import KIB, LARGEST_BODY, MIB
from faults.rig import PATIENCE, Figures, Rig, meanwhile, metric, until
from faults.wire import Connection, request_head
from harness import github_headers

DEADLINES = ("handshake_timeout", "header_timeout", "body_timeout", "idle_timeout")
HALF_A_HEAD = b"POST /hooks/main HTTP/1.1\r\nHost: localhost\r\nX-Never-Ending: "
# What a slow client sends after the TLS handshake, if it makes one, and whether it then drips or goes silent.
SLOW_WAYS: list[tuple[bytes | None, bool]] = [
    (None, False),
    (b"", False),
    (HALF_A_HEAD, False),
    (HALF_A_HEAD, True),
    (request_head("main", {}, 16 * KIB) + bytes(KIB), False),
    (request_head("main", {}, 16 * KIB), True),
    (request_head("main", {}, MIB) + bytes(512 * KIB), False),
    (request_head("main", {}, LARGEST_BODY) + bytes(64 * KIB), False),
]


async def _crowd(rig: Rig, count: int, held: ExitStack) -> list[tuple[Connection, bool]]:
    crowd = []
    for opening, drips in islice(cycle(SLOW_WAYS), count):
        connection = held.enter_context(await Connection.open(rig.gateway.port, None if opening is None else rig.tls))
        connection.writer.write(opening or b"")
        crowd.append((connection, drips))
    return crowd


async def _set_deadlines(rig: Rig, duration: str, more: str) -> None:
    rig.gateway.configure(rig.config(), server="".join(f"{key} = '{duration}'\n" for key in DEADLINES) + more)
    await (rig.api("POST", "reload") if rig.gateway.process else rig.start())


async def slow_clients(rig: Rig) -> Figures:
    """1,000 clients stall before the handshake, after it and mid-request, and each is closed at its deadline."""
    count, authority = 1000, Authority(rig.folder / "authority")
    rig.tls = ssl.create_default_context(cafile=authority.root)
    tls = f"tls = {{ cert = '{authority.chain}', key = '{authority.key}' }}"
    # No deadline helps at first, so the whole crowd is there at once on any machine.
    await _set_deadlines(rig, "1h", tls)
    with ExitStack() as held:
        crowd = await _crowd(rig, count, held)
        async with meanwhile(connection.drip() for connection, drips in crowd if drips):
            await rig.send_small(300, senders=4)
            await rig.drain()
            # Those that hold memory while others wait for it are sent away early.
            series = ("postern_connections", 'postern_requests_total{outcome="timeout",route="main"}')
            still_there, sent_away = [await asyncio.to_thread(metric, rig.gateway, each) for each in series]
            assert still_there + sent_away >= count and still_there >= count // 2

        await _set_deadlines(rig, "3s", tls)
        latecomers, started = await _crowd(rig, 4 * len(SLOW_WAYS), held), time.monotonic()
        async with asyncio.timeout(PATIENCE):
            await asyncio.gather(*(each.drip() if drips else each.closed_by_peer() for each, drips in latecomers))
        closed_after = round(time.monotonic() - started, 1)
    await _set_deadlines(rig, "1h", tls)
    figures = {"slow clients": count, "all closed at a 3 s deadline after, s": closed_after}
    return {**figures, **rig.peak_memory(), **rig.promptness(), **await rig.settle()}


async def stalled_uploads(rig: Rig) -> Figures:
    """Clients that declare 1 MiB and stall early do not hold up events of an ordinary size."""
    count = 100
    await _set_deadlines(rig, "1h", "")
    with ExitStack() as held:
        for _ in range(count):
            connection = held.enter_context(await Connection.open(rig.gateway.port))
            connection.writer.write(request_head("main", {}, MIB) + bytes(20 * KIB))
        await rig.send_small(20, senders=1)
        for size in (24 * KIB, 64 * KIB, 200 * KIB):
            sending = asyncio.create_task(rig.send_all([rig.checker.event(size)], senders=1))
            await asyncio.wait([sending], timeout=PATIENCE / 6)
            assert sending.done(), f"an event of {size // KIB} KiB waits for the stalled clients' deadline"
            await sending
    return {"stalled clients": count, **rig.promptness(), **await rig.settle()}


async def large_uploads(rig: Rig) -> Figures:
    """200 signed uploads of 25 MiB arrive at once, and small events keep getting through."""
    config = rig.config("retention = '1s'")
    rig.gateway.configure(config, server=f"body_timeout = '{rig.scale(8, 30)}s'")
    await rig.start()
    large = rig.checker.event(LARGEST_BODY)
    uploads = asyncio.gather(*(rig.send(rig.checker.twin(large)) for _ in range(200)))
    small = 0
    while not uploads.done():
        await rig.send_small(1, senders=1)
        small += 1
        await asyncio.wait([uploads], timeout=0.02)
    # A refusal that comes in the middle of an upload reaches this client as a closed connection.
    outcomes = Counter(answer.status if answer else None for answer in await uploads)
    assert outcomes.keys() <= {200, 408, 503, None}, outcomes
    assert small > 1, "a small event had to wait until the uploads were over"

    rig.gateway.configure(config, server="body_timeout = '1h'")
    await rig.api("POST", "reload")
    await rig.send_all([large], senders=1)
    figures = {"uploads accepted": outcomes[200], "uploads refused": 200 - outcomes[200], "small events": small}
    return {**figures, **await rig.settle(), **rig.peak_memory(), **rig.promptness()}


async def forgery_flood(rig: Rig) -> Figures:
    """Bad signatures fill neither the disk nor the log, and leave the route's allowance alone."""
    count, allowance, kept = rig.scale(5000, 30_000), 50, 2 * MIB
    route = f"rate_limit = {{ rate = '1/h', burst = {allowance} }}\nunverified = {{ max_size = '{kept // MIB}MiB' }}"
    rig.gateway.configure(rig.config(route=route))
    await rig.start()
    started, genuine = time.monotonic(), rig.checker.event(64 * KIB)
    forged = github_headers("", genuine.body, secret="not the secret")
    forgeries = (replace(genuine, headers={**forged, "X-GitHub-Delivery": f"forged-{n}"}) for n in range(count))
    await asyncio.gather(rig.send_all(forgeries, senders=16, expect=401), rig.send_small(allowance // 2, senders=1))
    await rig.send_small(allowance // 2 - 1, senders=1)
    figures = await rig.settle()
    await rig.send_all([genuine], senders=1, expect=429)

    live = await asyncio.to_thread(metric, rig.gateway, "postern_journal_size_bytes")
    on_disk = sum(file.stat().st_blocks * 512 for file in rig.data.rglob("*"))
    lines = rig.gateway.log().count("\n")
    assert live < kept + MIB, f"{live} bytes are stored"
    assert on_disk < 160 * MIB, f"the journal takes {on_disk // MIB} MiB"
    assert lines < 50 + time.monotonic() - started, f"the log has {lines} lines"
    sizes = {"forged, MiB": count * len(genuine.body) // MIB, "journal on disk, MiB": on_disk // MIB}
    return {"forgeries": count, **sizes, "log lines": lines, **rig.peak_memory(), **figures}


async def few_descriptors(rig: Rig) -> Figures:
    """Silent clients outnumber the open files allowed; then the limit drops below what is in use."""
    limit, count = 160, 300
    rig.gateway.configure(rig.config(), server="".join(f"{key} = '1h'\n" for key in DEADLINES))
    await rig.start(prefix=["prlimit", f"--nofile={limit}:{limit}"])
    with ExitStack() as held:
        for _ in range(count):
            held.enter_context(await Connection.open(rig.gateway.port))
        await rig.send_small(50, senders=1)
        await rig.drain()
    assert "cannot accept connections" in rig.gateway.log()

    assert rig.gateway.process
    with await Connection.open(rig.gateway.port) as established:
        assert (await rig.post(established, rig.checker.event(KIB))).status == 200
        resource.prlimit(rig.gateway.process.pid, resource.RLIMIT_NOFILE, (3, limit))
        async with meanwhile(rig.keep_sending() for _ in range(4)):
            assert (await rig.post(established, rig.checker.event(KIB))).status in (200, 503)
            await until("the log names the cause", lambda: "Too many open files" in rig.gateway.log())
            await asyncio.sleep(2)
            resource.prlimit(rig.gateway.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
            await rig.more_acknowledged(50)
    return {"open files allowed": limit, "silent clients": count, **await rig.settle()}
