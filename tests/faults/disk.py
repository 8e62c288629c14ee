"""A disk that is short of room or fails to sync. The gateway must recover without a restart."""

import asyncio
import time

from faults.checker import KIB, MIB
from faults.crashes import put_journal_on_volume
from faults.rig import Figures, Rig, meanwhile, require_unavailable, until
from faults.sync_shim import COMMIT_SYNC, EVERY_SYNC, SyncShim
from faults.upstream import refuse


async def _recover(rig: Rig) -> float:
    started = time.monotonic()
    await rig.readiness(200)
    return round(time.monotonic() - started, 2)


async def nearly_full(rig: Rig) -> Figures:
    """Below `min_free`, new events get 503 while deliveries and clean-up go on."""
    volume = put_journal_on_volume(rig, 512 * MIB, "retention = '1s'\nmin_free = '200MiB'")
    rig.app.behaviour = refuse
    await rig.start()
    await rig.send_small(200)
    volume.fill(leave=150 * MIB)
    await rig.readiness(503)
    require_unavailable(await rig.send())
    assert "min_free" in rig.gateway.log(), "the log does not say why events are refused"

    backlog = len(rig.checker.owed())
    await rig.drain()
    rig.checker.verdict()
    await until("retention has removed what was delivered", lambda: rig.has_none("delivered"), 0.1)
    require_unavailable(await rig.send())

    volume.make_room()
    return {"delivered while refusing": backlog, "recovery, s": await _recover(rig), **await rig.settle()}


async def suddenly_full(rig: Rig) -> Figures:
    """The last free block goes in the middle of writes, and room is made later."""
    volume = put_journal_on_volume(rig, 768 * MIB)
    rig.app.behaviour = refuse
    await rig.start()
    recoveries: list[float] = []
    failed_writes = 0
    # Sometimes the gateway sees that the disk is full before a write does, which is the easy case.
    while len(recoveries) < rig.scale(2, 8) or not failed_writes:
        assert len(recoveries) < 20, "no write met the full disk"
        async with meanwhile(rig.keep_sending(256 * KIB) for _ in range(4)):
            await rig.more_acknowledged(rig.random.randrange(20, 100))
            await asyncio.to_thread(volume.fill)
            await rig.readiness(503)
            require_unavailable(await rig.send())
            await asyncio.sleep(rig.random.uniform(0, 1.5))
        volume.make_room()
        recoveries.append(await _recover(rig))
        failed_writes = rig.gateway.log().count("a write to the journal failed")
    await rig.send_small(20)

    # A partial record must not hide the later ones from the next start either.
    rig.kill()
    await rig.start()
    figures = {"times full": len(recoveries), "failed writes": failed_writes, "slowest recovery, s": max(recoveries)}
    return {**figures, **await rig.settle()}


async def failed_sync(rig: Rig) -> Figures:
    """While syncs fail nothing is acknowledged, and afterwards nothing is missing."""
    shim = SyncShim(rig.folder)
    rig.gateway.configure(rig.config())
    rig.app.behaviour = refuse
    await rig.start(env=shim.env)
    recoveries = []
    for calls in [COMMIT_SYNC, EVERY_SYNC] * rig.scale(1, 4):
        async with meanwhile(rig.keep_sending() for _ in range(4)):
            await rig.more_acknowledged(rig.random.randrange(20, 100))
            with shim.making(calls, "fail"):
                # Long enough for an attempt at reopening, which must not let an event in either.
                end = time.monotonic() + 1.5
                while time.monotonic() < end:
                    require_unavailable(await rig.send())
                    await asyncio.sleep(0.02)
                await rig.readiness(503)
        recoveries.append(await _recover(rig))
    figures = {"outages": len(recoveries), "answered 503": rig.statuses[503], "slowest recovery, s": max(recoveries)}
    return {**figures, **await rig.settle()}
