"""Measures Postern and its peers on loopback, and prints a Markdown table."""

import argparse
import os
import platform
import re
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from baseline import baseline, baseline_postgres
from batches import batches
from bench import Bench, Row, at_least, file_system, scratch
from brokers import brokers, tracing
from consumers import pull, respond
from disk import disk
from encryption import encryption
from harness import binary
from latency import latency
from load import CONNECTIONS
from peers import relay, webhook
from postgres import postgres
from prepare import prepare
from qhook import qhook
from scale import stored, waiting
from shapes import shapes
from sustained import postern, variants
from tenants import tenants
from upgrade import upgrade

ALL: list[Callable[[Bench], Iterator[Row]]] = [
    baseline,
    baseline_postgres,
    relay,
    postern,
    webhook,
    qhook,
    variants,
    latency,
    shapes,
    pull,
    respond,
    brokers,
    tracing,
    stored,
    waiting,
    disk,
    postgres,
    batches,
    tenants,
    encryption,
    upgrade,
]
MEASURES = {measure.__name__: measure for measure in ALL}
# The least that Postern's rate should be, as a multiple of a peer's.
MULTIPLES = {"qhook": 20}


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {name:19}{measure.__doc__}" for name, measure in MEASURES.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog=f"measures:\n{listed}\n\nPOSTERN_BIN names a binary to measure instead of building one, "
        "and POSTERN_PREVIOUS_BIN one of the last release.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--seconds", type=positive, metavar="N", help="how long each load lasts")
    parser.add_argument("--events", type=positive, metavar="N", default=1_000_000, help="the size of a full journal")
    parser.add_argument(
        "--parts", type=positive, metavar="N", default=20_000, help="parts for each size of batch; a quarter if ordered"
    )
    parser.add_argument("--tenants", type=positive, metavar="N", default=100_000, help="how many tenants are many")
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help="all of them by default")
    given = parser.parse_intermixed_args()
    if unknown := [name for name in given.measures if name not in MEASURES]:
        parser.error(f"`{unknown[0]}` is not one of: {', '.join(MEASURES)}")
    return given


def setting() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    with scratch() as folder:
        kind = file_system(folder)
    version = subprocess.check_output([binary(), "--version"], text=True).strip()
    return (
        f"{version} on {len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}), "
        f"{memory:.0f} GiB, {kind}, Linux {platform.release()}; load average {os.getloadavg()[0]:.1f} at the start.\n"
        f"The load and the upstream share those cores. Unless a row says otherwise, wrk sends signed GitHub events "
        f"of 2 KiB over {CONNECTIONS} connections. Memory is anonymous memory, without the mapped program file."
    )


def comparisons(rates: dict[str, float]) -> Iterator[Row]:
    for peer, least in MULTIPLES.items():
        if "postern" in rates and rates.get(peer):
            multiple = rates["postern"] / rates[peer]
            yield Row(f"Postern delivered ÷ {peer} acknowledged", f"{multiple:,.2f}", at_least(multiple, least))


def main() -> None:
    # Unwinding stops the servers and removes their folders.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    given = arguments()
    chosen = given.measures or list(MEASURES)
    prepare(chosen)
    bench = Bench(given.seconds, given.events, given.parts, given.tenants)
    print(f"{setting()}\n\n| Measure | Figure | Target | Met |\n|---|---|---|---|", flush=True)
    for name in chosen:
        for row in MEASURES[name](bench):
            print(row.markdown(), flush=True)
    for row in comparisons(bench.rates):
        print(row.markdown())


if __name__ == "__main__":
    main()
