"""Two independent receivers of OTLP traces, over HTTP with protobuf."""

import base64
import gzip
import json
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self

from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from harness.gateway import free_port
from harness.server import HOST, Server, listens

KINDS = ("unspecified", "internal", "server", "client", "producer", "consumer")
STATUSES = ("unset", "ok", "error")


@dataclass(frozen=True)
class Link:
    trace_id: str
    span_id: str


@dataclass(frozen=True)
class Span:
    """IDs are in hex, and times in nanoseconds since 1970."""

    trace_id: str
    span_id: str
    parent_id: str | None
    trace_state: str
    name: str
    kind: str
    attributes: dict[str, Any]
    links: list[Link]
    events: list[tuple[str, dict[str, Any]]]
    status: str
    status_message: str
    start: int
    end: int
    resource: dict[str, Any]
    """Only `Receiver` gives this and `scope`."""
    scope: str


def _value(wrapped: dict[str, Any]) -> Any:
    match wrapped:
        case {"intValue": digits}:
            return int(digits)
        case {"arrayValue": array}:
            return [_value(item) for item in array.get("values", [])]
    return next(iter(wrapped.values()), None)


def _attributes(owner: dict[str, Any]) -> dict[str, Any]:
    return {pair["key"]: _value(pair.get("value") or {}) for pair in owner.get("attributes", [])}


def _span(span: dict[str, Any], to_hex: Callable[[str], str], resource: dict[str, Any], scope: str) -> Span:
    status = span.get("status") or {}
    return Span(
        trace_id=to_hex(span["traceId"]),
        span_id=to_hex(span["spanId"]),
        parent_id=to_hex(span.get("parentSpanId", "")) or None,
        trace_state=span.get("traceState", ""),
        name=span.get("name", ""),
        kind=KINDS[span.get("kind", 0)],
        attributes=_attributes(span),
        links=[Link(to_hex(link["traceId"]), to_hex(link["spanId"])) for link in span.get("links", [])],
        events=[(event.get("name", ""), _attributes(event)) for event in span.get("events", [])],
        status=STATUSES[status.get("code", 0)],
        status_message=status.get("message", ""),
        start=int(span.get("startTimeUnixNano", 0)),
        end=int(span.get("endTimeUnixNano", 0)),
        resource=resource,
        scope=scope,
    )


class Collector(Server):
    """oteltap, which prints spans without their resource and scope. `endpoint` comes before /v1/traces."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.endpoint = f"http://{HOST}:{self.port}"
        self._spans: list[Span] = []
        self._offset = 0

    def start(self) -> None:
        self._run([sys.executable, "-m", "oteltap", "--port", str(self.port)], lambda: listens(self.port))

    def kill(self) -> None:
        super().kill()
        self.spans()
        # Past a line that the kill cut short.
        self._offset = (self.folder / "server.log").stat().st_size

    def spans(self) -> list[Span]:
        """All that it has received, over restarts too."""
        with (self.folder / "server.log").open("rb") as printed:
            printed.seek(self._offset)
            for line in printed:
                if not line.endswith(b"\n"):
                    break
                self._offset += len(line)
                if line.startswith(b'{"traceId"'):
                    self._spans.append(_span(json.loads(line), str, {}, ""))
        return list(self._spans)


@dataclass(frozen=True)
class Export:
    path: str
    headers: dict[str, str]
    """Names are in lower case."""
    spans: list[Span]
    status: int
    """What it was answered with."""


def _decode(body: bytes) -> list[Span]:
    request = MessageToDict(ExportTraceServiceRequest.FromString(body), use_integers_for_enums=True)
    return [
        _span(
            span,
            lambda text: base64.b64decode(text).hex(),
            _attributes(of_resource.get("resource", {})),
            of_scope.get("scope", {}).get("name", ""),
        )
        for of_resource in request.get("resourceSpans", [])
        for of_scope in of_resource.get("scopeSpans", [])
        for span in of_scope.get("spans", [])
    ]


class Receiver:
    """Decodes with OpenTelemetry's own definitions, and keeps each request. It serves within a `with` block."""

    def __init__(self) -> None:
        self.port = free_port()
        self.endpoint = f"http://{HOST}:{self.port}"
        self.status = 200
        """What it answers with from now on."""
        self.exports: list[Export] = []

    def spans(self) -> list[Span]:
        """Those that it accepted."""
        return [span for export in self.exports if export.status == 200 for span in export.spans]

    def __enter__(self) -> Self:
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                headers = {name.lower(): value for name, value in self.headers.items()}
                body = self.rfile.read(int(headers["content-length"]))
                if headers.get("content-encoding") == "gzip":
                    body = gzip.decompress(body)
                export = Export(self.path, headers, _decode(body), receiver.status)
                receiver.exports.append(export)
                self.send_response(export.status)
                self.send_header("Content-Type", "application/x-protobuf")
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, format: str, *args: Any) -> None:
                pass

        self._server = ThreadingHTTPServer((HOST, self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
