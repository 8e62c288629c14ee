"""Postern under full load, on the embedded journal."""

from collections.abc import Iterator

from bench import Bench, Row, at_most, memory_row
from throughput import rig


def postern(bench: Bench) -> Iterator[Row]:
    """default settings, for a minute"""
    seconds = bench.seconds(60)
    backlog: list[int] = []
    with rig() as running:
        idle = running.gateway.memory()
        result = running.saturate(seconds, each_second=lambda: backlog.append(running.events()["pending"]))
        backlog.append(running.events()["pending"])
        peak = running.gateway.memory("VmHWM")
    bench.rates["postern"] = result.rate
    yield Row(f"Postern, {seconds} s", str(result))

    step = -(-len(backlog) // 6)
    peaks = " → ".join(f"{max(backlog[start : start + step]):,}" for start in range(0, len(backlog), step))
    flat = at_most(max(backlog) / result.acknowledged_rate, 1, "s of intake")
    yield Row(f"Backlog, the highest of each {step} s", peaks, flat)
    yield memory_row("Memory, idle", idle, 40)
    yield memory_row("Memory, peak at full load", peak, 200)
