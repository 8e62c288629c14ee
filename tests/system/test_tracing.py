"""OpenTelemetry traces, as independent receivers get them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from signal import Signals

import pytest
from broker_rig import QUICK, Brokers, Publisher, config, new_topic, publishing
from service import Service

from harness.gateway import SECRET, eventually, github_headers, request
from harness.otlp import Collector, Link, Receiver, Span
from harness.postgres import Postgres

SENDERS_TRACE, SENDERS_SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
SENDERS = {"traceparent": f"00-{SENDERS_TRACE}-{SENDERS_SPAN}-00", "tracestate": "vendor=1"}
TOKEN = "the-consumers-token-0123456789"


@pytest.fixture
def collector(tmp_path: Path) -> Iterator[Collector]:
    with Collector(tmp_path / "collector") as running:
        yield running


@pytest.fixture
def service() -> Iterator[Service]:
    with Service() as running:
        yield running


def traced(upstream: str, endpoint: str, keys: str = "", to: str = "'bus'") -> str:
    return config(upstream, to=to, more=f"[tracing]\nendpoint = '{endpoint}'\n{keys}\n")


def spans_of(receiver: Collector | Receiver, count: int) -> list[Span]:
    eventually(f"there are {count} spans", lambda: len(receiver.spans()) >= count)
    return sorted(receiver.spans(), key=lambda span: span.start)


def traceparent(span: Span) -> str:
    return f"00-{span.trace_id}-{span.span_id}-01"


def counted(gateway: Publisher, outcome: str) -> int:
    metrics = gateway.api("GET", "/metrics").body.decode()
    (count,) = re.findall(rf'postern_spans_total{{outcome="{outcome}"}} (\d+)', metrics)
    return int(count)


def test_one_trace_follows_an_event_over_a_restart_and_a_replay(
    tmp_path: Path, collector: Collector, service: Service
) -> None:
    service.status = 500
    with publishing(tmp_path, traced(f"url = '{service.url}'\n{QUICK}", collector.endpoint)) as gateway:
        event = gateway.send(b"{}", SENDERS)
        eventually("an attempt has failed", lambda: gateway.delivery(event)["attempt_count"])
        assert gateway.stop(Signals.SIGTERM) == 0
        service.status = 200
        gateway.launch()
        gateway.delivered(event)
        gateway.run("replay", event)
        gateway.drained()
        arrival, *attempts = spans_of(collector, 1 + len(service.received))
        assert gateway.get(f"events/{event}")["trace_id"] == arrival.trace_id != SENDERS_TRACE

    assert (arrival.name, arrival.kind, arrival.parent_id) == ("receive github", "server", None)
    assert arrival.links == [Link(SENDERS_TRACE, SENDERS_SPAN)]
    assert arrival.attributes["postern.event.id"] == event
    assert {(span.name, span.kind, span.trace_id, span.parent_id) for span in attempts} == {
        ("deliver bus", "client", arrival.trace_id, arrival.span_id)
    }
    assert [got.headers["traceparent"] for got in service.received] == [traceparent(span) for span in attempts]
    assert len({span.span_id for span in attempts}) == len(attempts)
    assert all("tracestate" not in got.headers for got in service.received)
    assert [span.status for span in attempts] == ["error"] * (len(attempts) - 2) + ["unset"] * 2
    assert [span.attributes["postern.attempt"] for span in attempts] == list(range(1, len(attempts) + 1))
    assert attempts[0].attributes["http.response.status_code"] == 500
    assert attempts[-1].attributes["postern.trigger"] == "replay"
    assert all(0 < span.end - span.start < 60e9 for span in [arrival, *attempts])


def test_a_trace_spans_nodes_and_reaches_a_pull_consumer(tmp_path: Path) -> None:
    def call(node: Publisher, path: str, body: object) -> dict[str, list]:
        headers = {"Authorization": f"Bearer {TOKEN}"}
        return request(node.port, "POST", f"/_postern/v1/pull/bus{path}", json.dumps(body).encode(), headers).json()

    with Postgres() as database, Receiver() as receiver:
        text = traced(f"url = 'pull:'\ntoken = '{TOKEN}'", receiver.endpoint, f"[journal]\nurl = '{database.url}'")
        with publishing(tmp_path / "one", text) as one, publishing(tmp_path / "two", text) as two:
            one.send(b"{}")
            (item,) = call(one, "", {"wait": "20s"})["items"]
            assert call(two, "/settle", {"results": [{"lease": item["lease"], "outcome": "delivered"}]})["stale"] == []
            arrival, attempt = sorted(spans_of(receiver, 2), key=lambda span: span.parent_id is not None)

    assert dict(item["headers"])["traceparent"] == traceparent(attempt)
    assert (attempt.trace_id, attempt.parent_id) == (arrival.trace_id, arrival.span_id)
    assert arrival.resource["service.instance.id"] != attempt.resource["service.instance.id"]


def test_each_part_carries_its_own_span_into_a_broker(tmp_path: Path, collector: Collector, brokers: Brokers) -> None:
    nats = brokers["nats"]
    topic = new_topic(nats)
    text = traced(nats.upstream(topic), collector.endpoint, to="{ upstream = 'bus', split = true }")
    with publishing(tmp_path, text) as gateway:
        gateway.send(b"[1, 2, 3]")
        attempts = [span for span in spans_of(collector, 4) if span.kind == "producer"]

    carried = {message.header("traceparent") for message in nats.read(topic)}
    assert len(carried) == 3
    assert carried == {traceparent(span).encode() for span in attempts}


def test_spans_hold_no_secret_or_payload_and_forgeries_make_few(tmp_path: Path, service: Service) -> None:
    service.status, service.reply = 400, b"private-reply"
    with Receiver() as receiver:
        upstream = f"url = '{service.url}/private-path'\nheaders.x-key = 'private-header'\nretry.max_attempts = 1"
        keys = "headers.x-api-key = 'for-the-collector'\nservice_name = 'hooks'"
        text = traced(upstream, f"{receiver.endpoint}/otlp/", keys, to="{ upstream = 'bus', respond = true }")
        text = text.replace("to =", "unverified.rate_limit = { rate = '1/h', burst = 5 }\nto =")
        with publishing(tmp_path, text) as gateway:
            body = b'"private-payload"'
            reply = gateway.post(
                "/hooks/github?private-query", body, github_headers("private-id", body, "private-type")
            )
            assert reply.status == 400
            for number in range(200):
                assert gateway.post("/hooks/github", body, github_headers(str(number), b"another")).status == 401
            stored = sum(gateway.get("status")["events"].values())
            assert gateway.stop(Signals.SIGTERM) == 0

    spans = receiver.spans()
    assert len(spans) == stored + 1 == 7
    assert not re.search(f"private|{SECRET}|127.0.0.1", repr(spans))
    assert spans[0].resource["service.name"] == "hooks"
    assert {(export.path, export.headers["x-api-key"]) for export in receiver.exports} == {
        ("/otlp/v1/traces", "for-the-collector")
    }


def test_sampling_takes_whole_traces_whatever_the_sender_asks(
    tmp_path: Path, collector: Collector, service: Service
) -> None:
    with publishing(tmp_path, traced(f"url = '{service.url}'", collector.endpoint, "sample = 0.5")) as gateway:
        for _ in range(100):
            gateway.send(b"{}", {"traceparent": f"00-{SENDERS_TRACE}-{SENDERS_SPAN}-01"})
        gateway.drained()
        gateway.stop(Signals.SIGTERM)

    fields = [got.headers["traceparent"].split("-") for got in service.received]
    sampled = [trace for _, trace, _, flags in fields if flags == "01"]
    assert 20 < len(sampled) < 80
    assert sorted(span.trace_id for span in spans_of(collector, 2 * len(sampled))) == sorted(sampled * 2)


def test_a_reload_turns_it_on_and_off(tmp_path: Path, collector: Collector, service: Service) -> None:
    off = config(f"url = '{service.url}'")
    with publishing(tmp_path, off) as gateway:
        gateway.delivered(gateway.send(b"{}", SENDERS))
        gateway.reload(traced(f"url = '{service.url}'", f"{collector.endpoint}/v1/traces"))
        gateway.delivered(gateway.send(b"{}", {"traceparent": f"00-{'0' * 32}-{SENDERS_SPAN}-01"}))
        assert spans_of(collector, 2)[0].links == []
        gateway.reload(off)
        event = gateway.send(b"{}", SENDERS)
        gateway.delivered(event)
        assert "trace_id" not in gateway.get(f"events/{event}")
        gateway.stop(Signals.SIGTERM)

    assert len(collector.spans()) == 2
    assert [SENDERS.items() <= got.headers.items() for got in service.received] == [True, False, True]


def test_a_stalled_collector_costs_no_delivery_and_keeps_few_spans(tmp_path: Path, collector: Collector) -> None:
    text = traced("url = 'stdout:'", collector.endpoint, to="{ upstream = 'bus', split = true }")
    with publishing(tmp_path, text) as gateway:
        collector.freeze()
        try:
            for _ in range(6):
                gateway.send(json.dumps(list(range(5000))).encode())
            gateway.drained()
            waiting, in_one_batch = 16_384, 1024
            assert counted(gateway, "dropped") >= 30_006 - waiting - in_one_batch
            assert gateway.stop(Signals.SIGTERM) == 0
        finally:
            collector.thaw()


def test_a_batch_is_sent_again_only_if_the_collector_may_yet_take_it(tmp_path: Path) -> None:
    with Receiver() as receiver, publishing(tmp_path, traced("url = 'stdout:'", receiver.endpoint)) as gateway:
        receiver.status = 503
        gateway.send(b"{}")
        eventually("the collector has refused", lambda: receiver.exports)
        receiver.status = 200
        eventually("the spans are exported", lambda: counted(gateway, "exported") == 2)
        receiver.status = 400
        gateway.send(b"{}")
        eventually("the spans are dropped", lambda: counted(gateway, "dropped") == 2)
        assert sum(len(export.spans) for export in receiver.exports if export.status == 400) == 2
        eventually("the log says why", lambda: "the collector answered 400" in gateway.log())
