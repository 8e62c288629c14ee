"""Whether the journal's files stop growing once events leave as fast as they come."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bench import MIB, Bench, Row, at_most
from paced import send_at_rate
from throughput import rig

RATE = 4000
# The load lasts this many retention periods.
PERIODS = 6


def file_bytes(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        # The journal removes files as it goes.
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def disk(bench: Bench) -> Iterator[Row]:
    """file size against live data under steady retention"""
    period = max(bench.seconds(72) // PERIODS, 1)
    files: list[int] = []
    live: list[int] = []
    # Dedupe markers must expire too, as they do after about a retention period by default.
    with rig(journal=f"retention = '{period}s'", route=f"dedupe = {{ window = '{period}s' }}") as running:

        def sample() -> None:
            files.append(file_bytes(running.gateway.folder / "data"))
            live.append(running.gateway.get("status")["journal"]["size"])

        refused = send_at_rate(running.gateway.port, RATE, period * PERIODS, sample).refused

    def peaks(sizes: list[int]) -> list[float]:
        return [max(sizes[start : start + period]) / MIB for start in range(0, len(sizes), period)]

    def course(sizes: list[int]) -> str:
        return " → ".join(f"{peak:,.0f}" for peak in peaks(sizes)) + " MiB"

    name = f"Live data at {RATE:,} events/s kept for {period} s, the highest of each period"
    yield Row(name, f"{course(live)}; {refused:,} non-2xx")
    growth = (max(peaks(files)[-2:]) / max(peaks(files)[:-2]) - 1) * 100
    figure = f"{course(files)}; {growth:+.0f} % over the last two periods"
    yield Row("Files, likewise", figure, at_most(growth, 10, "%"))
    multiple = peaks(files)[-1] / peaks(live)[-1]
    yield Row("Files ÷ live data, in the last period", f"{multiple:.2f}", at_most(multiple, 2.5))
