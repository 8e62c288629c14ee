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


async def _store_pending(rig: Rig) -> list[Event]:
    """Leaves the upstream paused, so that nothing more is written."""
    rig.gateway.configure(rig.config())
    await rig.start()
    await rig.api("POST", "upstreams/app/pause")
    events = [rig.checker.event(BODY_SIZE) for _ in range(STORED)]
    await rig.send_all(events, senders=1)
    return events


def _log_file(rig: Rig) -> Path:
    """The one that the events went to."""
    return max((rig.data / "log").glob("*.log"), key=lambda file: file.stat().st_size)


def _places(stored: bytes, event: Event) -> list[int]:
    """Where the middle of its body is."""
    places = [found.start() + BODY_SIZE // 2 for found in re.finditer(re.escape(event.body[:32]), stored)]
    assert places, f"{event.name} is not in the journal's file as it was sent"
    return places


async def torn_tail(rig: Rig) -> Figures:
    """Half a record follows 100 acknowledged ones."""
    await _store_pending(rig)
    rig.kill()
    index = shutil.copytree(rig.data / "sled", rig.folder / "index")
    await rig.start()
    torn = rig.checker.event(BODY_SIZE)
    # Past the checker, and with the index put back: as if the write had never been finished.
    assert (await asyncio.to_thread(rig.gateway.post, "/hooks/main", torn.body, torn.headers)).status == 200
    rig.kill()
    last = max((rig.data / "log").glob("*.log"))
    stored = last.read_bytes()
    last.write_bytes(stored[: _places(stored, torn)[0]])
    shutil.rmtree(rig.data / "sled")
    shutil.copytree(index, rig.data / "sled")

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
    stored = bytearray(_log_file(rig).read_bytes())
    for place in _places(bytes(stored), victim):
        stored[place] ^= 0xFF
    _log_file(rig).write_bytes(stored)

    await rig.start()
    await rig.api("POST", "upstreams/app/resume")
    await rig.drain()
    set_aside = rig.checker.owed()
    assert list(set_aside) == [victim.name], f"one damaged record held back {set_aside}"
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


Spoil = Callable[[bytes], bytes | None]


def _ruins(rig: Rig) -> dict[str, Spoil]:
    return {
        "removed": lambda _: None,
        "emptied": lambda _: b"",
        "overwritten": lambda stored: rig.random.randbytes(len(stored)),
    }


def _spoil(file: Path, spoil: Spoil) -> None:
    spoiled = spoil(file.read_bytes())
    file.unlink()
    if spoiled is not None:
        file.write_bytes(spoiled)


def _flip_some(rig: Rig, stored: bytes) -> bytes:
    """Near the start, since the rest of a young index is empty."""
    flipped = bytearray(stored)
    for _ in range(20):
        flipped[rig.random.randrange(min(len(stored), 200 * KIB))] ^= 0xFF
    return bytes(flipped)


async def ruined_index(rig: Rig) -> Figures:
    """Whatever happens to sled's files, the log still has every event."""
    await _store_pending(rig)
    ruins: dict[str, Spoil] = {
        **_ruins(rig),
        "cut short": lambda stored: stored[: 64 * KIB],
        "without its header": lambda stored: bytes(512) + stored[512:],
        "with flipped bytes": lambda stored: _flip_some(rig, stored),
    }
    cases = [("db", ruin) for ruin in ruins] + [("conf", "overwritten")]
    for name, ruin in cases:
        assert await asyncio.to_thread(rig.gateway.stop) == 0
        _spoil(rig.data / "sled" / name, ruins[ruin])
        await rig.start()
        listed = await rig.api("GET", "events?status=pending&limit=1000")
        assert len(listed["items"]) == STORED, f"{name} {ruin}: {len(listed['items'])} events are left"
    await rig.api("POST", "upstreams/app/resume")
    return {"kinds of ruin mended": len(cases), **await rig.settle()}


def _log_contents(rig: Rig) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (rig.data / "log").iterdir()}


async def ruined_journal(rig: Rig) -> Figures:
    """A journal that will not open is left as it is, and the message says what to do."""
    await _store_pending(rig)
    assert await asyncio.to_thread(rig.gateway.stop) == 0
    backup = shutil.copytree(rig.data, rig.folder / "backup")
    wrongs = []
    for ruin, spoil in _ruins(rig).items():
        _spoil(_log_file(rig), spoil)
        before = _log_contents(rig)
        # A supervisor starts it again, and the first refusal must not have cleared the way.
        for start in ("first", "second"):
            said = await rig.try_to_start()
            rig.gateway.kill()
            if not said or not all(advice in said for advice in ("has not been replaced", "postern import")):
                wrongs.append(f"log {ruin}, {start} start: {said or 'it started'}")
        if _log_contents(rig) != before:
            wrongs.append(f"log {ruin}: refusing changed it")
        shutil.rmtree(rig.data)
        shutil.copytree(backup, rig.data)
    assert not wrongs, "\n".join(wrongs)

    await rig.start()
    await rig.api("POST", "upstreams/app/resume")
    return {"kinds of ruin refused": len(_ruins(rig)), **await rig.settle()}
