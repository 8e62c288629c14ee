"""Upstreams that misbehave beside a healthy one."""

import time

from faults.checker import KIB, MIB
from faults.rig import QUICK_RETRIES, Figures, Rig, until
from faults.upstream import Attempt, drip, hang, reset

CONCURRENCY = 8
# Longer than any wait of the rig, so whatever waited for this upstream would never finish.
ENDLESS = f"timeout = '1h'\nconcurrency = {CONCURRENCY}\n{QUICK_RETRIES}"


async def _healthy_one_has_all(rig: Rig) -> None:
    await until("the healthy upstream has every event", lambda: not rig.checker.owed("app"))


async def bad_upstreams(rig: Rig) -> Figures:
    """Four upstreams hang, reset, drip and flap; the fifth gets every event meanwhile."""

    async def flap(attempt: Attempt) -> int | None:
        if time.monotonic() % 0.6 < 0.3 and rig.upstreams["flaps"].failed_attempts:
            return 200
        if rig.random.random() < 0.5:
            return rig.random.choice([500, 502, 503])
        await reset(attempt)
        return None

    for name, behaviour in (("hangs", hang), ("resets", reset), ("drips", drip), ("flaps", flap)):
        (await rig.add_upstream(name)).behaviour = behaviour
    rig.routes["main"] = list(rig.upstreams)
    rig.gateway.configure(rig.config(hangs=ENDLESS, drips=f"timeout = '1s'\n{QUICK_RETRIES}"))
    await rig.start()
    await rig.send_small(rig.scale(1000, 5000))
    await _healthy_one_has_all(rig)
    failing = [rig.upstreams[name] for name in ("resets", "drips", "flaps")]
    await until("each has failed an attempt", lambda: all(upstream.failed_attempts for upstream in failing))
    assert rig.upstreams["hangs"].most_at_once == CONCURRENCY
    failures = {f"failed attempts where it {upstream.name}": upstream.failed_attempts for upstream in failing}
    return {**failures, **rig.promptness(), **await rig.settle()}


async def hung_backlog(rig: Rig) -> Figures:
    """10,000 events wait on disk for a hung upstream while another route flows."""
    count, size = 10_000, 40 * KIB
    (await rig.add_upstream("hangs")).behaviour = hang
    rig.routes["stuck"] = ["hangs"]
    rig.gateway.configure(rig.config(hangs=ENDLESS))
    await rig.start()
    await rig.send_all((rig.checker.event(size, "stuck") for _ in range(count)), senders=32)
    await rig.send_small(200)
    await _healthy_one_has_all(rig)
    assert len(rig.checker.owed("hangs")) == count
    assert rig.upstreams["hangs"].most_at_once == CONCURRENCY
    memory = rig.peak_memory(limit=count * size)
    return {"waiting, MiB": count * size // MIB, **memory, **rig.promptness(), **await rig.settle()}
