"""Each broker's sink beside the HTTP sink, and what tracing costs."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import MIB, Bench, Row, scratch
from harness import Gateway, free_port
from harness.brokers import Broker, Nats, RabbitMq, Redis, Sqs, Tansu, aws_environment
from load import Wrk
from servers import counting_upstream, cpu_seconds
from throughput import config, rig, wait_for

ROUNDS = 3
BACKLOG = 30_000
# moto takes about a hundred messages a second.
SMALL_BACKLOG = 500
BROKERS: dict[str, Callable[[Path], Broker]] = {
    "NATS JetStream, file storage": Nats,
    "RabbitMQ, a classic queue": RabbitMq,
    "Redis, `appendfsync always`": Redis,
    "Kafka protocol, Tansu in memory": Tansu,
    "SQS protocol, moto": Sqs,
}


def drain(upstream: str, backlog: int) -> tuple[float, float]:
    """Deliveries a second out of a backlog, and the gateway's microseconds of CPU for each."""
    text = config("").replace("url = ''", upstream)
    with scratch() as folder, Gateway(folder, text) as gateway:
        gateway.start(env=aws_environment(folder))

        def count(status: str) -> int:
            return int(gateway.get("status")["events"][status])

        gateway.run("pause", "app")
        with Wrk(folder, gateway.port, 600):
            wait_for(backlog, lambda: count("pending"), "stored")
        gateway.run("resume", "app")
        began, cpu, before = time.monotonic(), cpu_seconds(gateway.pid), count("delivered")
        wait_for(backlog, lambda: count("delivered"), "delivered")
        delivered = count("delivered") - before
        return delivered / (time.monotonic() - began), (cpu_seconds(gateway.pid) - cpu) / delivered * 1e6


def summary(runs: list[tuple[float, float]]) -> str:
    rates, costs = zip(*runs, strict=True)
    spread = f"{min(rates):,.0f} to {max(rates):,.0f}"
    return f"{statistics.median(rates):,.0f}/s ({spread}); {statistics.median(costs):,.0f} µs of CPU each"


def brokers(_: Bench) -> Iterator[Row]:
    """draining a backlog into each broker, in turn with draining one over HTTP"""
    over_http: list[tuple[float, float]] = []
    for name, server in BROKERS.items():
        with scratch() as folder, counting_upstream(folder) as nginx, server(folder / "broker") as broker:
            backlog = SMALL_BACKLOG if server is Sqs else BACKLOG
            runs = []
            for number in range(ROUNDS):
                broker.create(f"events{number}")
                runs.append(drain(broker.upstream(f"events{number}"), backlog))
            over_http.append(drain(f"url = '{nginx.url}'", BACKLOG))
            yield Row(name, summary(runs))
            if server is not Sqs:
                broker.create("serial")
                rate, _cost = drain(broker.upstream("serial") + "concurrency = 1", BACKLOG // 10)
                yield Row(f"{name}, with `concurrency = 1`", f"{rate:,.0f}/s")
    yield Row("HTTP, to nginx", summary(over_http))


def tracing(bench: Bench) -> Iterator[Row]:
    """full load with tracing off, with every event traced, and with the collector down"""
    with scratch() as folder, counting_upstream(folder) as collector:
        setups = {
            "Tracing off": "",
            "Every event traced": f"[tracing]\nendpoint = '{collector.url}'",
            "Every event traced, the collector down": f"[tracing]\nendpoint = 'http://127.0.0.1:{free_port()}'",
        }
        runs: dict[str, list[tuple[float, float]]] = {name: [] for name in setups}
        memory: dict[str, int] = {}
        for name, table in [*setups.items()] * ROUNDS:
            with rig(upstream=table) as running:
                result = running.saturate(bench.seconds(6))
                runs[name].append((result.rate, result.cpu_seconds / result.sent.acknowledged * 1e6))
                memory[name] = max(memory.get(name, 0), running.gateway.memory())
    for name in setups:
        yield Row(name, f"{summary(runs[name])}; at most {memory[name] / MIB:,.0f} MiB at the end")
