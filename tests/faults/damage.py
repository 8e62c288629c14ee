"""Journal files that were torn, damaged or ruined while the gateway was down."""

import asyncio
import re
import shutil
from collections.abc import Callable
from pathlib import Path

from faults.checker import KIB, Event
from faults.rig import Figures, Rig

BODY_SIZE = 2 * KIB
STORED = 100
EVENTS_PER_PAGE = 17
"""sled reads and checks a page as a whole, so one wrong byte can cost all of it."""


async def _store_pending(rig: Rig) -> list[Event]:
    """Leaves the upstream paused, so that nothing more is written."""
    rig.gateway.configure(rig.config())
    await rig.start()
    await rig.api("POST", "upstreams/app/pause")
    events = [rig.checker.event(BODY_SIZE) for _ in range(STORED)]
    await rig.send_all(events, senders=1)
    return events


def _places(stored: bytes, event: Event) -> list[int]:
    """Where the middle of its body is. sled may have written it more than once."""
    places = [found.start() + BODY_SIZE // 2 for found in re.finditer(re.escape(event.body[:32]), stored)]
    assert places, f"{event.name} is not in the journal's file as it was sent"
    return places


async def torn_tail(rig: Rig) -> Figures:
    """Half a record follows 100 acknowledged ones."""
    await _store_pending(rig)
    commits = (rig.data / "commits").read_bytes()
    torn = rig.checker.event(BODY_SIZE)
    # Past the checker, and with the count of commits put back: as if the answer had never been given.
    assert (await asyncio.to_thread(rig.gateway.post, "/hooks/main", torn.body, torn.headers)).status == 200
    rig.kill()
    stored = (rig.data / "db").read_bytes()
    (rig.data / "db").write_bytes(stored[: _places(stored, torn)[0]])
    (rig.data / "commits").write_bytes(commits)

    earlier = len(rig.gateway.log())
    await rig.start()
    await rig.send_small(20)
    said = rig.gateway.log()[earlier:]
    rig.kill()
    await rig.start()
    await rig.api("POST", "upstreams/app/resume")
    figures = await rig.settle()
    assert torn.name not in rig.checker.first_arrivals["app"], "the tear missed the record"
    assert re.search("discard|fragment|unfinished", said), f"all was delivered, but the fragment is not logged: {said}"
    return figures


async def _flip_and_deliver(rig: Rig, events: list[Event]) -> Figures:
    victim = events[rig.random.randrange(STORED // 4, STORED // 2)]
    stored = bytearray((rig.data / "db").read_bytes())
    for place in _places(bytes(stored), victim):
        stored[place] ^= 0xFF
    (rig.data / "db").write_bytes(stored)

    await rig.start()
    await rig.api("POST", "upstreams/app/resume")
    await rig.drain()
    set_aside = rig.checker.owed()
    assert victim.name in set_aside, "the damage missed the record"
    assert len(set_aside) <= EVENTS_PER_PAGE, f"one damaged record held back {len(set_aside)} events"
    assert "damaged" in rig.gateway.log(), "the damage is not in the log"
    for name in set_aside:
        shown = await rig.api("GET", f"events/{rig.checker.acknowledged[name]}")
        assert shown["status"] == "dead" and "damage" in shown["reason"], f"{name} was skipped silently: {shown}"
    return {"shown as dead": len(set_aside), **await rig.settle(excused=set_aside)}


async def damage_after_kill(rig: Rig) -> Figures:
    """A byte is flipped in a record that the next start has to replay."""
    events = await _store_pending(rig)
    rig.kill()
    return await _flip_and_deliver(rig, events)


async def damage_after_restart(rig: Rig) -> Figures:
    """A byte is flipped in a record that has been through a clean restart."""
    events = await _store_pending(rig)
    assert await asyncio.to_thread(rig.gateway.stop) == 0
    await rig.start()
    assert await asyncio.to_thread(rig.gateway.stop) == 0
    return await _flip_and_deliver(rig, events)


def _contents(file: Path) -> bytes:
    return file.read_bytes() if file.exists() else b""


async def ruined_journal(rig: Rig) -> Figures:
    """A journal that will not open is left as it is, and the message says what to do."""
    await _store_pending(rig)
    rig.kill()
    backup = shutil.copytree(rig.data, rig.folder / "backup")
    ruins: dict[str, tuple[str, Callable[[bytes], bytes | None]]] = {
        "db removed": ("db", lambda _: None),
        "db emptied": ("db", lambda _: b""),
        "db cut short": ("db", lambda stored: stored[: 64 * KIB]),
        "db without its header": ("db", lambda stored: bytes(512) + stored[512:]),
        "db overwritten": ("db", lambda stored: rig.random.randbytes(len(stored))),
        "conf overwritten": ("conf", lambda stored: rig.random.randbytes(len(stored))),
    }
    wrongs = []
    for ruin, (name, spoil) in ruins.items():
        spoiled = spoil((rig.data / name).read_bytes())
        (rig.data / name).unlink()
        if spoiled is not None:
            (rig.data / name).write_bytes(spoiled)
        before = _contents(rig.data / "db")
        # A supervisor starts it again, and the first refusal must not have cleared the way.
        for start in ("first", "second"):
            said = await rig.try_to_start()
            rig.gateway.kill()
            if not said or not all(advice in said for advice in ("has not been replaced", "postern import")):
                wrongs.append(f"{ruin}, {start} start: {said or 'it started'}")
        if (after := _contents(rig.data / "db")) != before:
            wrongs.append(f"{ruin}: refusing changed `db`, which had {len(before)} bytes and has {len(after)}")
        shutil.rmtree(rig.data)
        shutil.copytree(backup, rig.data)
    assert not wrongs, "\n".join(wrongs)

    await rig.start()
    await rig.api("POST", "upstreams/app/resume")
    return {"kinds of ruin refused": len(ruins), **await rig.settle()}
