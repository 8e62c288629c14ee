"""Fixtures for running the manual's commands: a gateway, its upstreams, and a shell in its folder.

Tests import this before pytest loads it as a plugin, hence PYTEST_DONT_REWRITE.
"""

import hashlib
import hmac
import json
import os
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytest
from manual_commands import Command, fill_in
from service import Service
from shifted_clock import shifted_clock

from harness import SECRET, Gateway, Postgres, binary, eventually
from harness.gateway import PATIENCE
from harness.postgres import PSQL

DAY = 86_400
UPSTREAMS = ["billing", "chat", "old", "new"]
on_both_journals = pytest.mark.parametrize("database", ["embedded", "postgres"], indirect=True)
on_postgres = pytest.mark.parametrize("database", ["postgres"], indirect=True)


def stripe_route(to: str = "['billing']", *, name: str = "stripe", secret: str = SECRET, more: str = "") -> str:
    return f"[routes.{name}]\nprovider = 'stripe'\nsecret = '{secret}'\nto = {to}\n{more}\n"


def new_database(postgres: Postgres) -> str:
    """Its URL."""
    name = f"manual_{uuid.uuid4().hex}"
    postgres.sql(f"CREATE DATABASE {name}")
    return f"{postgres.url.rpartition('/')[0]}/{name}"


class Site:
    """An operator's gateway. Retries and retention are left at their defaults."""

    def __init__(self, gateway: Gateway, services: dict[str, Service], database: str | None) -> None:
        self.gateway, self.services, self.folder = gateway, services, gateway.folder
        self.database = database
        """The journal's URL in the next config, unless it is embedded."""
        self.variables: dict[str, str] = {}
        """More of the environment, for the gateway and the shell."""
        self.stand_ins: dict[str, str] = {}
        """Paths and URLs in the manual's commands, and what takes their place here."""
        self.commands_run: set[Command] = set()
        self._clock_shift = 0

    def configure(self, routes: str, *, upstream_keys: str = "", journal_keys: str = "") -> None:
        upstreams = "".join(
            f"[upstreams.{name}]\nurl = '{service.url}'\n{upstream_keys}\n" for name, service in self.services.items()
        )
        url = f"url = '{self.database}'" if self.database else ""
        self.gateway.configure(f"[journal]\n{url}\n{journal_keys}\n{routes}\n{upstreams}")

    def start(self, routes: str | None = None, *, seconds_ago: float = 0) -> None:
        """Starts or restarts the gateway, with its clock that far in the past."""
        self.gateway.stop()
        if routes:
            self.configure(routes)
        self._clock_shift = -round(seconds_ago)
        self.gateway.start(env=self.variables | (shifted_clock(self._clock_shift) if seconds_ago else {}))

    def serve(self, command: Command) -> None:
        """Starts the gateway where a page says to."""
        assert command.line == "postern serve"
        self.commands_run.add(command)
        self.start()

    def reload(self, routes: str) -> None:
        self.configure(routes)
        self.call("POST", "reload")

    def call(self, method: str, path: str, body: Any = None) -> Any:
        reply = self.gateway.api(method, path, body)
        assert reply.status < 300, reply.body
        return reply.json()

    def sql(self, statement: str) -> None:
        assert self.database, "the journal is on PostgreSQL"
        subprocess.run([*PSQL, self.database, "--command", statement], check=True)

    def send(self, name: str, *, route: str = "stripe", secret: str = SECRET, **fields: Any) -> str:
        """Posts a signed Stripe event that upstreams know by `name`, and returns the gateway's ID for it."""
        body = json.dumps({"id": f"evt_{name}", "type": "invoice.paid", "name": name, **fields}).encode()
        now = int(time.time()) + self._clock_shift
        signature = hmac.new(secret.encode(), b"%d.%b" % (now, body), hashlib.sha256).hexdigest()
        headers = {"Content-Type": "application/json", "Stripe-Signature": f"t={now},v1={signature}"}
        known = self.ids()
        self.gateway.post(f"/hooks/{route}", body, headers)
        [event_id] = eventually(f"{name} is stored", lambda: self.ids() - known)
        return event_id

    def ids(self, query: str = "") -> set[str]:
        return {event["id"] for event in self.gateway.get(f"events?limit=1000&{query}")["items"]}

    def event(self, event_id: str) -> Any:
        return self.gateway.get(f"events/{event_id}")

    def wait_for(self, status: str, *event_ids: str) -> None:
        eventually(f"the events are {status}", lambda: all(self.event(each)["status"] == status for each in event_ids))

    def settle(self) -> None:
        eventually("no event is pending", lambda: not self.ids("status=pending"))

    def received(self, upstream: str) -> list[str]:
        """The names of the events that it got, in order."""
        return [json.loads(request.body)["name"] for request in self.services[upstream].received]

    def forget_received(self) -> None:
        for service in self.services.values():
            service.received.clear()

    def run(
        self, command: Command, more: str = "", *, code: int = 0, program: Path | None = None, **placeholders: str
    ) -> str:
        """Runs it in a shell as written, with `more` arguments. Returns what it prints, on either stream."""
        self.commands_run.add(command)
        line = fill_in(command.line, placeholders).replace("127.0.0.1:8081", f"127.0.0.1:{self.gateway.admin_port}")
        for written, actual in self.stand_ins.items():
            line = line.replace(written, actual)
        variables = self.variables | {"PROGRAM": str(program or binary()), "no_proxy": "127.0.0.1"}
        done = subprocess.run(
            ["bash", "-c", f'postern() {{ "$PROGRAM" "$@"; }}; {line} {more}'],
            cwd=self.folder,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == code, f"`{line} {more}` gave {done.returncode}:\n{done.stdout}"
        return done.stdout


@contextmanager
def open_site(folder: Path, database: str | None = None) -> Iterator[Site]:
    with ExitStack() as stack:
        services = {name: stack.enter_context(Service()) for name in UPSTREAMS}
        yield Site(stack.enter_context(Gateway(folder, "")), services, database)


@pytest.fixture(scope="module")
def postgres() -> Iterator[Postgres]:
    with Postgres() as cluster:
        yield cluster


@pytest.fixture
def database(request: pytest.FixtureRequest) -> str | None:
    """The journal is embedded unless the test says otherwise."""
    if getattr(request, "param", "embedded") == "embedded":
        return None
    return new_database(request.getfixturevalue("postgres"))


@pytest.fixture
def site(database: str | None, tmp_path: Path, request: pytest.FixtureRequest) -> Iterator[Site]:
    """Fails a test that passes without running each command that it claims."""
    failures = request.session.testsfailed
    with open_site(tmp_path, database) as site:
        yield site
    if request.session.testsfailed == failures:
        claimed = {value for value in request.node.callspec.params.values() if isinstance(value, Command)}
        assert claimed == site.commands_run, f"not run: {claimed - site.commands_run}"
