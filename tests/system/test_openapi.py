"""The admin API's description is valid OpenAPI, and true of the real replies."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from jsonschema import Draft202012Validator
from loopback import self_signed
from openapi_spec_validator import validate

from harness import SECRET, TOKEN, Gateway, eventually, github_headers, request

UNKNOWN_ID = "01ARZ3NDEKTSV4RRFFQ69G5FAV"
JOURNAL_KEY = base64.b64encode(bytes(range(32))).decode()
HANDSHAKE = {"X-Hook-Secret": "0123456789abcdef0123456789abcdef"}


def config(gateway: Gateway) -> str:
    """The upstream `broken` and the address list are the gateway's own admin listener, which answers 401."""
    return f"""
        [journal]
        encryption_key = '{JOURNAL_KEY}'
        [routes.shops]
        path = '/hooks/shops/{{tenant}}'
        provider = 'asana'
        tenants = true
        to = 'console'
        [routes.listed]
        provider = 'none'
        allow_ips.url = 'http://127.0.0.1:{gateway.admin_port}/api/v1/nothing'
        to = 'console'
        [routes.github]
        provider = 'github'
        secret = '{SECRET}'
        rate_limit.rate = '100/s'
        to = ['broken', {{ upstream = 'console', events = ['push'], when = 'true', transform = '{{ref}}' }}]
        [routes.asana]
        provider = 'asana'
        to = 'console'
        [routes.pulled]
        provider = 'none'
        to = {{ upstream = 'worker', path = '/pulled' }}
        [upstreams.worker]
        url = 'pull:'
        token = '{TOKEN}'
        [upstreams.console]
        url = 'stdout:'
        [upstreams.broken]
        url = 'http://127.0.0.1:{gateway.admin_port}/api/v1/nothing'
        retry = {{ initial = '1h', max_delay = '1h' }}
    """


def describes(description: Any, schema: Any, value: Any) -> None:
    """Stricter than JSON Schema: a field that the description leaves out is a mistake too."""
    components = description["components"]
    whole = {**schema, "components": components}
    Draft202012Validator(whole, format_checker=Draft202012Validator.FORMAT_CHECKER).validate(value)
    assert undescribed(components["schemas"], schema, value) == []


def parts(schemas: Any, schema: Any) -> Iterator[Any]:
    yield schema
    if "$ref" in schema:
        yield from parts(schemas, schemas[schema["$ref"].rsplit("/", 1)[1]])
    for part in [*schema.get("allOf", []), *schema.get("oneOf", [])]:
        yield from parts(schemas, part)


def undescribed(schemas: Any, schema: Any, value: Any) -> list[str]:
    shapes = list(parts(schemas, schema))
    if isinstance(value, list):
        item_schema = {"allOf": [shape["items"] for shape in shapes if shape.get("items")]}
        return [name for item in value for name in undescribed(schemas, item_schema, item)]
    fields = {name: field for shape in shapes for name, field in shape.get("properties", {}).items()}
    if not (fields and isinstance(value, dict)):
        return []
    inner = (undescribed(schemas, fields[name], value[name]) for name in value.keys() & fields.keys())
    return [*(value.keys() - fields.keys()), *(name for names in inner for name in names)]


class Client:
    """Holds each request and reply against the description."""

    def __init__(self, gateway: Gateway) -> None:
        self.gateway, self.description = gateway, gateway.get("openapi.json")
        self.seen: set[tuple[str, str, str]] = set()

    def operations(self) -> list[tuple[str, str, Any]]:
        return [(method, path, item[method]) for path, item in self.description["paths"].items() for method in item]

    def call(self, method: str, path: str, status: int, body: Any = None, query: str = "", **names: str) -> Any:
        path = path if path.startswith("/") else f"/api/v1/{path}"
        operation = self.description["paths"][path][method]
        if body is not None:
            describes(self.description, operation["requestBody"]["content"]["application/json"]["schema"], body)
        reply = self.gateway.api(method.upper(), path.format(**names) + query, body)
        assert reply.status == status, reply.body

        key = "default" if status >= 400 else str(status)
        self.seen.add((method, path, key))
        content = operation["responses"][key].get("content")
        if not content:
            assert reply.body == b""
            return None
        media_type = reply.headers.get_content_type()
        assert media_type in content
        if not media_type.endswith(("/json", "+json")):
            return reply.body
        describes(self.description, content[media_type].get("schema", {}), reply.json())
        return reply.json()


@pytest.fixture
def api(tmp_path: Path) -> Iterator[Client]:
    with Gateway(tmp_path, "") as gateway:
        gateway.configure(config(gateway))
        yield Client(gateway.start())


def test_the_description_is_valid_openapi(api: Client) -> None:
    validate(api.description)


def call_for_a_tenant(api: Client) -> None:
    path, shop = "routes/{name}/tenants/{tenant}", {"name": "shops", "tenant": "acme"}
    api.call("put", path, 201, {}, **shop)
    assert api.gateway.post("/hooks/shops/acme", b"", HANDSHAKE).status == 200
    api.call("get", f"{path}/key", 200, **shop)
    api.call("delete", f"{path}/key", 204, **shop)
    api.call("put", path, 200, {"secrets": [SECRET], "enabled": True}, **shop)
    event = api.call("post", "routes/{name}/test", 200, {"tenant": "acme"}, name="shops")["id"]
    assert api.call("get", "events/{id}", 200, id=event)["secret"]["position"] == 1
    assert api.call("get", path, 200, **shop)["secrets"][0]["last_used_at"]
    assert api.call("get", "routes/{name}/tenants", 200, name="shops")["items"]
    api.call("delete", path, 204, **shop)
    api.call("post", "replays", 202, {"action": "erase", "tenant": "acme", "where": "true"})


def test_every_described_success_is_given_and_matches_its_schema(api: Client) -> None:
    gateway, body = api.gateway, b'{"ref": "main"}'
    event = gateway.post("/hooks/github", body, github_headers("1", body)).json()["id"]
    assert gateway.post("/hooks/github", body, github_headers("1", body)).status == 200
    assert gateway.post("/hooks/github", b"forged", github_headers("2", body)).status == 401
    assert gateway.post("/hooks/asana", b"", HANDSHAKE).status == 200

    def deliveries() -> Any:
        return api.call("get", "events/{id}", 200, id=event)["deliveries"]

    eventually("both upstreams were tried", lambda: all(delivery["attempts"] for delivery in deliveries()))
    api.call("get", "events/{id}/body", 200, id=event)
    api.call("post", "events/{id}/cancel", 200, {"upstream": "broken"}, id=event)
    api.call("post", "events/{id}/replay", 202, {"upstream": "console"}, id=event)
    api.call("post", "replays", 200, {"route": "github", "dry_run": True})
    job = api.call("post", "replays", 202, {"route": "github", "rate": "1/h"})["id"]
    api.call("get", "replays/{id}", 200, id=job)
    api.call("delete", "replays/{id}", 200, id=job)
    api.call("post", "routes/{name}/test", 200, {}, name="github")
    api.call("get", "routes/{name}/key", 200, name="asana")
    api.call("delete", "routes/{name}/key", 204, name="asana")
    api.call("post", "upstreams/{name}/pause", 200, name="broken")
    api.call("post", "upstreams/{name}/resume", 200, name="broken")
    api.call("post", "replays", 202, {"action": "encrypt"})
    api.call("put", "bookmarks/{name}", 200, {"event_id": event}, name="push")
    call_for_a_tenant(api)

    pulled = gateway.post("/hooks/pulled", body, {"x-name": "Zoë"}).json()["id"]
    [item] = api.call("post", "/_postern/v1/pull/{upstream}", 200, {"max": 5, "wait": "50s"}, upstream="worker")[
        "items"
    ]
    assert item["path"] == "/pulled"
    results = [{"lease": lease, "outcome": "retry", "status": 503, "after": "1h"} for lease in (item["lease"], "stale")]
    api.call("post", "/_postern/v1/pull/{upstream}/settle", 200, {"results": results}, upstream="worker")
    for asking in [{"since": "1h", "secrets": ["own"]}, {"event_id": pulled}]:
        assert api.call("post", "/_postern/v1/listen", 200, asking)["items"]

    certificate, key = self_signed(gateway.folder)
    gateway.configure(config(gateway), server=f"tls = {{ cert = '{certificate}', key = '{key}' }}")
    api.call("post", "reload", 200)
    assert api.call("get", "events", 200, query="?limit=1")["next"]
    for method, path, _ in api.operations():
        if method == "get" and "{" not in path:
            api.call(method, path, 200)
    api.call("get", "routes/{name}/activity", 200, name="github")
    api.call("get", "upstreams/{name}/activity", 200, name="broken")
    api.call("delete", "bookmarks/{name}", 204, name="push")
    api.call("delete", "events/{id}", 204, id=event)

    described = {(method, path, key) for method, path, item in api.operations() for key in item["responses"]}
    assert api.seen == {entry for entry in described if entry[2] != "default"}


def test_errors_match_the_described_problem(api: Client) -> None:
    for method, path, _ in api.operations():
        if "{" in path:
            status = 403 if "{upstream}" in path else 404
            body = {"event_id": UNKNOWN_ID} if method == "put" and "bookmarks" in path else None
            problem = api.call(
                method, path, status, body, id=UNKNOWN_ID, name="unknown", upstream="unknown", tenant="unknown"
            )
            assert problem["status"] == status
    api.call("get", "events", 400, query="?status=unknown")
    api.gateway.configure("[mistake]")
    assert api.call("post", "reload", 422)["errors"]


def test_an_operation_needs_a_token_exactly_where_the_description_says_so(api: Client) -> None:
    for method, path, operation in api.operations():
        needs_token = any(operation.get("security", api.description["security"]))
        target = path.format(id=UNKNOWN_ID, name="github", upstream="worker", tenant="acme")
        reply = request(api.gateway.admin_port, method.upper(), target)
        assert reply.status == (401 if needs_token else 200), path
