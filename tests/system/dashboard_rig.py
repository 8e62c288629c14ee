"""Fixtures for the dashboard's tests: a gateway, its upstream, and Chromium looking at it.

Tests import this before pytest loads it as a plugin, hence PYTEST_DONT_REWRITE.
"""

import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Browser, Dialog, Locator, Page, expect, sync_playwright
from service import Service

from harness import SECRET, TOKEN, Gateway, eventually, github_headers
from harness.gateway import PATIENCE

READ_TOKEN = "test-read-only-token-0123456789"
KEY = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="
QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
REPORT_VIOLATIONS = "addEventListener('securitypolicyviolation', (e) => reportViolation(e.violatedDirective))"


def config(service: Service, secret: str = SECRET) -> str:
    return f"""
        [admin.tokens.viewer]
        token = '{READ_TOKEN}'
        access = 'read'
        [routes.github]
        provider = 'github'
        secret = '{secret}'
        to = ['ci']
        [routes.open]
        provider = 'none'
        to = ['ci']
        [routes.both]
        provider = 'none'
        to = ['ci', 'spare']
        [routes.batch]
        provider = 'none'
        to = [{{ upstream = 'ci', split = '.items' }}]
        [upstreams.ci]
        url = '{service.url}/ci'
        retry = {{ max_attempts = 1 }}
        [upstreams.spare]
        url = '{service.url}/spare'
    """


@dataclass
class Dashboard:
    page: Page
    gateway: Gateway
    service: Service

    @property
    def origin(self) -> str:
        return f"http://127.0.0.1:{self.gateway.admin_port}"

    def configure(self, more: str = "", secret: str = SECRET) -> None:
        self.gateway.configure(config(self.service, secret) + more)

    def reconfigure(self, more: str = "", secret: str = SECRET) -> None:
        self.configure(more, secret)
        reply = self.gateway.api("POST", "reload")
        assert reply.status == 200, reply

    def visit(self, address: str) -> None:
        self.page.goto(f"{self.origin}/#{address}")

    def enter_token(self, token: str) -> None:
        self.page.get_by_label("Admin token").fill(token)
        self.page.keyboard.press("Enter")

    def sign_in(self, address: str = "/", token: str = TOKEN) -> None:
        self.visit(address)
        self.enter_token(token)
        expect(self.button("Sign out")).to_be_visible()

    def send(self, body: bytes = b"{}", kind: str = "push", until: str | None = "delivered") -> str:
        """Posts a signed GitHub event, and returns its ID once it has the status `until`."""
        return self.post("/hooks/github", body, github_headers(str(uuid.uuid4()), body, kind), until)

    def post(self, path: str, body: bytes, headers: dict[str, str], until: str | None = "delivered") -> str:
        self.gateway.post(path, body, headers)
        event_id: str = self.events()[0]["id"]
        if until:
            eventually(f"the event is {until}", lambda: self.gateway.get(f"events/{event_id}")["status"] == until)
        return event_id

    def refresh(self) -> None:
        """Has the page load its live parts again, as when the operator comes back to its tab."""
        self.page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")

    def clipboard(self) -> str:
        return str(self.page.evaluate("navigator.clipboard.readText()"))

    def events(self, query: str = "") -> list[Any]:
        return list(self.gateway.get(f"events?limit=1000&{query}")["items"])

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name: str) -> Locator:
        return self.page.get_by_role("link", name=name, exact=True)

    def region(self, name: str) -> Locator:
        return self.page.get_by_role("region", name=name, exact=True)

    def confirm(self, name: str) -> None:
        """Presses a dialog's button, and waits for the dialog to go."""
        self.dialog.get_by_role("button", name=name, exact=True).click()
        expect(self.dialog).to_have_count(0)

    @property
    def dialog(self) -> Locator:
        return self.page.get_by_role("dialog")

    @property
    def main(self) -> Locator:
        return self.page.get_by_role("main")

    @property
    def rows(self) -> Locator:
        return self.region("Events").locator("tbody tr")

    @property
    def title(self) -> Locator:
        return self.page.get_by_role("heading", level=1)


# Playwright keeps an event loop running, which must not outlive the module that needs it.
@pytest.fixture(scope="module")
def chromium() -> Iterator[Browser]:
    path = shutil.which("chromium")
    assert path, "chromium is not on PATH; scripts/test installs it"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=QUIET_FLAGS) as browser:
        yield browser


@pytest.fixture
def more_config() -> str:
    """A module overrides this to start the gateway with more tables."""
    return ""


@pytest.fixture
def dashboard(chromium: Browser, tmp_path: Path, more_config: str) -> Iterator[Dashboard]:
    """Fails the test on a script error, a policy violation, a pop-up, or a request to another origin."""
    faults: list[str] = []
    requests: list[str] = []

    def report_pop_up(dialog: Dialog) -> None:
        faults.append(f"pop-up {dialog.message}")
        dialog.dismiss()

    with (
        Service() as service,
        Gateway(tmp_path, config(service) + more_config).start() as gateway,
        chromium.new_context(permissions=["clipboard-read", "clipboard-write"]) as context,
    ):
        context.set_default_timeout(PATIENCE * 1000)
        context.expose_function("reportViolation", lambda directive: faults.append(f"violated {directive}"))
        context.add_init_script(REPORT_VIOLATIONS)
        context.on("request", lambda request: requests.append(request.url))
        context.on("weberror", lambda error: faults.append(str(error.error)))
        context.on("dialog", report_pop_up)
        board = Dashboard(context.new_page(), gateway, service)
        yield board
    assert requests, "no request was seen"
    faults += [f"asked for {url}" for url in requests if not url.startswith(f"{board.origin}/") or TOKEN in url]
    assert not faults, faults
