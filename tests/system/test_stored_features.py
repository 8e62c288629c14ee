"""What a release stored for tenants, encryption, bookmarks, moves, `respond` and `keep_body` still works."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytest
from service import Service

from harness import ROOT, Gateway, Postgres, eventually, github_headers

pytestmark = pytest.mark.parametrize("fixture", [ROOT / "tests/fixtures/format-2-optional"], ids=lambda path: path.name)


def assert_holds(now: Any, then: Any, place: str) -> None:
    """A later release may show more fields."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{place}.{key}")
    elif isinstance(then, list):
        for number, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{number}]")
    else:
        assert now == then, place


@contextmanager
def configured(folder: Path, fixture: Path, database: Postgres | None = None) -> Iterator[tuple[Gateway, Service]]:
    with Service() as app:
        config = (fixture / "config.toml").read_text().replace("APP_URL", app.url)
        with Gateway(folder, config + (f"url = '{database.url}'" if database else "")) as gateway:
            yield gateway, app


def assert_whole_and_working(gateway: Gateway, app: Service, shown: Path) -> None:
    then = json.loads(shown.read_text())
    gateway.start()
    events = [gateway.get(f"events/{event['id']}") for event in gateway.get("events")["items"]]
    assert_holds(events, then["events"], "events")
    assert_holds(gateway.get("bookmarks")["items"], then["bookmarks"], "bookmarks")
    assert_holds(gateway.get("replays")["items"], then["jobs"], "jobs")
    assert gateway.api("GET", "events/@asked/body").body == b'{"ask":1}'

    repeated = gateway.post("/hooks/asks", b'{"ask":1}', github_headers("asks-push", b'{"ask":1}'))
    assert (repeated.status, repeated.body) == (201, b"stored reply")
    assert not app.received

    gateway.run("resume", "held")
    eventually("the backlog arrives", lambda: len(app.received) == 4)
    arrived = {request.body: request for request in app.received}
    for part in (b'{"event":"open"}', b'{"event":"click"}'):
        assert (arrived[part].path, arrived[part].headers["postern-tenant"]) == ("/acme/eu", "acme")
    assert "x-private" in arrived[b'{"brief":"waiting"}'].headers
    assert "x-private" not in arrived[b'{"carried":true}'].headers
    waiting = next(event["id"] for event in events if event["type"] == "issues")
    eventually("its body is dropped", lambda: not gateway.get(f"events/{waiting}")["has_body"])

    for tenant, secret, status in [("acme", "acme", 200), ("acme", "gone", 401), ("gone", "gone", 401)]:
        headers = github_headers("new", b"[]", secret=f"{secret}-secret")
        assert gateway.post(f"/hooks/shops/{tenant}/eu", b"[]", headers).status == status


@pytest.mark.parametrize("has_index", [True, False])
def test_the_folder_opens(tmp_path: Path, fixture: Path, has_index: bool) -> None:
    with configured(tmp_path, fixture) as (gateway, app):
        shutil.copytree(fixture / "data", tmp_path / "data")
        if not has_index:
            shutil.rmtree(tmp_path / "data/sled")
        assert_whole_and_working(gateway, app, fixture / "embedded.json")


def test_the_database_opens(tmp_path: Path, fixture: Path) -> None:
    with Postgres() as database, configured(tmp_path, fixture, database) as (gateway, app):
        database.sql((fixture / "postgres.sql").read_text())
        assert_whole_and_working(gateway, app, fixture / "postgres.json")


@pytest.mark.parametrize("export", ["encrypted.jsonl", "plain.jsonl"])
def test_an_export_imports_into_both_journals(tmp_path: Path, fixture: Path, export: str) -> None:
    with Postgres() as database:
        for name, journal in [("embedded", None), ("postgres", database)]:
            with configured(tmp_path / name, fixture, journal) as (gateway, app):
                gateway.run("import", str(fixture / export))
                assert_whole_and_working(gateway, app, fixture / "embedded.json")
