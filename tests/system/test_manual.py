"""Every command in the README and the manual does what its text says, under the default retries and retention."""

import base64
import hashlib
import http.client
import json
import os
import re
import shutil
import ssl
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import datetime
from pathlib import Path

import pytest
from loopback import listening, self_signed
from manual_commands import FENCED, PAGES, TESTED, Command, code_block, command_lines, config_example, documented, runs
from manual_proxies import Proxy, caddy, nginx
from manual_rig import DAY, Site, new_database, on_both_journals, on_postgres, open_site, stripe_route
from service import Service

from harness import ROOT, SECRET, TOKEN, Gateway, Postgres, binary, eventually, github_headers, previous_binary
from harness.gateway import PATIENCE, free_port

pytest_plugins = ["manual_rig"]

INIT = "postern init stripe github --domain hooks.example.com --upstream http://127.0.0.1:3000/webhooks"
CURL = 'curl -H "Authorization: Bearer $(cat data/admin.token)"'
FAILING_RULE = "[{ upstream = 'billing', transform = '.name + 1' }]"

# By the start of the command.
NOT_RUN = {
    "cargo install ": "builds the binary; scripts/check-packages does that",
    "docker ": "needs a Docker daemon",
    "journalctl ": "needs systemd as the machine's init",
    "kubectl ": "needs a cluster",
    "sudo install ": "changes the machine's folders",
    "sudo useradd ": "changes the machine's accounts",
    "sudo systemctl ": "needs systemd as the machine's init",
    "systemctl ": "needs systemd as the machine's init",
}


def test_every_command_is_run_here_or_listed_with_the_reason_why_not() -> None:
    commands = documented()
    excused = {command for command in commands if command.line.startswith(tuple(NOT_RUN))}
    untested, gone = sorted(commands - excused - TESTED), sorted(TESTED - commands)
    assert not untested, f"these need a test in this file: {untested}"
    assert not gone, f"these are no longer in the manual: {gone}"
    assert [start for start in NOT_RUN if not any(command.line.startswith(start) for command in excused)] == []


def test_commands_are_found_in_blocks_lists_and_running_text() -> None:
    page = (
        "Run `postern events\n--status dead` as `postern`, and read `postern-event-id`.\n"
        "```toml\n# `postern ignored`\n```\n"
        "1. Then:\n   ```sh\n   # postern too\n   zcat x | postern \\\n     import  # why\n   curl URL\n   ls\n   ```\n"
    )
    assert command_lines(page) == ["zcat x | postern import", "curl URL", "postern events --status dead"]


def test_every_link_leads_to_a_file_and_a_heading() -> None:
    def anchors(page: Path) -> set[str]:
        headings = re.findall(r"(?m)^#+ (.*)", FENCED.sub("", page.read_text()))
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for name, page in PAGES.items():
        prose = re.sub(r"`[^`]*`", "", FENCED.sub("", page.read_text()))
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name}: {link}")
    assert broken == []


def test_the_table_of_commands_names_the_real_commands_and_options() -> None:
    def help_of(*command: str) -> str:
        return subprocess.run([binary(), *command, "--help"], capture_output=True, text=True, check=True).stdout

    table = PAGES["admin.md"].read_text().partition("| Command | Does |\n|---|---|\n")[2].partition("\n\n")[0]
    listed = set()
    for row in table.splitlines():
        names = re.findall(r"`(\w+)", row.split("|")[1])
        listed.update(names)
        options = set(re.findall(r"[` ](--?[a-zA-Z]+)", row))
        real = {option for name in names for option in re.findall(r" (--?[a-zA-Z]+)", help_of(name))}
        assert options <= real, row
    commands = help_of().partition("Commands:\n")[2].partition("\n\n")[0]
    assert listed == set(re.findall(r"^  (\w+)", commands, re.MULTILINE)) - {"help"}


# Situations that several commands share


@pytest.fixture(scope="module")
def outage(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """An export with one event, which `chat` has, and whose delivery to `billing` has just given up."""
    with open_site(tmp_path_factory.mktemp("outage")) as site:
        site.services["billing"].status = 503
        site.start(stripe_route("['billing', 'chat']"), seconds_ago=3.1 * DAY)
        # Enough to open the circuit breaker, whose first failed probe then ends an old delivery.
        events = {site.send("a", id=f"evt_{number}") for number in range(60)}
        site.start()
        dead = min(eventually("one gives up", lambda: site.ids("status=dead")))
        assert site.event(dead)["reason"] == "gave up after 3d"
        for event_id in events - {dead}:
            assert site.gateway.api("DELETE", f"events/{event_id}").status == 204
        site.gateway.run("export", "outage.jsonl")
        return site.folder / "outage.jsonl"


def start_after(site: Site, outage: Path) -> str:
    """Returns the dead event's ID."""
    site.gateway.stop()
    site.configure(stripe_route("['billing', 'chat']"))
    site.gateway.run("import", str(outage))
    site.start()
    [event_id] = site.ids("upstream=chat")
    return event_id


def backlog(site: Site, upstream: str, *names: str, route: str = "stripe") -> list[str]:
    site.call("POST", f"upstreams/{upstream}/pause")
    return [site.send(name, route=route) for name in names]


def wrong_secret(site: Site) -> tuple[str, str]:
    """Yesterday, a real event and a forged one were both rejected."""
    site.start(stripe_route(secret="mistyped"), seconds_ago=DAY)
    real, forged = site.send("real"), site.send("forged", secret="guessed")
    site.start()
    assert site.ids("status=rejected") == {real, forged}
    return real, forged


def use_example_config(site: Site) -> None:
    """The checkout's gateway.toml, on free ports."""
    text = (ROOT / "gateway.toml").read_text()
    text = text.replace(":8080", f":{site.gateway.port}").replace(":8081", f":{site.gateway.admin_port}")
    (site.folder / "gateway.toml").write_text(text)


def follow_init(site: Site, printed: str) -> None:
    """Sets the variables that `init` named, and puts a certificate in place."""
    site.variables |= {name: TOKEN + name for name in re.findall(r"^  ([A-Z_]+)$", printed, re.MULTILINE)}
    (site.folder / "tls").mkdir()
    certificate, key = self_signed(site.folder)
    certificate.rename(site.folder / "tls/fullchain.pem")
    key.rename(site.folder / "tls/key.pem")


# Setting up


@runs("README.md", send="postern send github", events="postern events", replay="postern replay ID")
def test_the_first_try(site: Site, send: Command, events: Command, replay: Command) -> None:
    def triggers() -> list[str]:
        [delivery] = json.loads(site.run(events, f"{event_id} --json"))["deliveries"]
        return [attempt["trigger"] for attempt in delivery["attempts"]]

    use_example_config(site)
    site.start()
    site.run(send)
    [event_id] = eventually("it is listed", lambda: re.findall(r"(?m)^(\w+) .* github .* delivered", site.run(events)))
    site.run(replay, ID=event_id)
    eventually("it is delivered again", lambda: triggers() == ["initial", "replay"])


def check_a_new_config(site: Site, init: Command, check: Command) -> None:
    config = site.folder / "gateway.toml"
    config.unlink()
    follow_init(site, site.run(init))
    assert {"STRIPE_WEBHOOK_SECRET", "GITHUB_WEBHOOK_SECRET"} <= site.variables.keys()
    assert "2 routes, 1 upstream, 0 warnings" in site.run(check)
    assert "https://hooks.example.com" in config.read_text()
    assert "http://127.0.0.1:3000/webhooks" in config.read_text()


@runs("README.md", init=INIT, check="postern check")
def test_init_writes_a_config_for_production(site: Site, init: Command, check: Command) -> None:
    check_a_new_config(site, init, check)


@runs("deployment.md", init=INIT, check="postern check")
def test_check_passes_a_new_config_and_warns_of_a_plain_admin_listener(
    site: Site, init: Command, check: Command
) -> None:
    check_a_new_config(site, init, check)
    config = site.folder / "gateway.toml"
    config.write_text(config.read_text().replace("127.0.0.1:8081", "0.0.0.0:8081"))
    assert "the admin token crosses the network unencrypted" in site.run(check)


@runs("configuration.md", init="postern init", check="postern check")
def test_check_reports_every_mistake_with_its_line(site: Site, init: Command, check: Command) -> None:
    config = site.folder / "gateway.toml"
    config.unlink()
    follow_init(site, site.run(init, "github"))
    site.run(check)
    lines = config.read_text().splitlines()
    config.write_text("\n".join([*lines, "timeuot = '1s'", "concurrency = 'many'"]))
    printed = site.run(check, code=1)
    for expected in ["timeuot", f"gateway.toml:{len(lines) + 1}", "concurrency", f"gateway.toml:{len(lines) + 2}"]:
        assert expected in printed


@runs("configuration.md", reload="postern reload")
def test_reload_applies_a_good_config_and_refuses_a_bad_one(site: Site, reload: Command) -> None:
    site.start(stripe_route())
    site.configure(stripe_route("['chat']"))
    site.run(reload)
    site.configure(stripe_route("['nowhere']"))
    assert "nowhere" in site.run(reload, code=1)
    site.wait_for("delivered", site.send("a"))
    assert (site.received("billing"), site.received("chat")) == ([], ["a"])


def use_test_listeners(site: Site, config: str) -> None:
    """Saves a page's config, which has a `[server]` table and no `[admin]`, with the site's ports and token."""
    config = re.sub(r"(?m)^listen = .*\n", "", config)
    config = config.replace("[server]\n", f"[server]\nlisten = {site.gateway.port}\n")
    admin = f"[admin]\nlisten = {site.gateway.admin_port}\ntoken = '{TOKEN}'\n"
    (site.folder / "gateway.toml").write_text(f"{config}\n{admin}")


def printed_id(printed: str) -> str:
    """The ID of the event that `send` posted."""
    return str(re.findall(r"postern events (\w+)", printed)[0])


@runs(
    "getting-started.md",
    init="postern init github --domain hooks.example.com --upstream http://127.0.0.1:3000/webhooks",
    check="postern check",
    serve="postern serve",
    send="postern send github",
    events="postern events",
    show="postern events ID",
    replay="postern replay ID",
    replay_rejected="postern replay --status rejected",
    status="postern status",
)
def test_getting_started_leads_from_the_provider_to_the_service(
    site: Site,
    init: Command,
    check: Command,
    serve: Command,
    send: Command,
    events: Command,
    show: Command,
    replay: Command,
    replay_rejected: Command,
    status: Command,
) -> None:
    def wait_until_listed(event_type: str, event_status: str) -> str:
        row = rf"(?m)^(\w+) .* github +{event_type} +{event_status}"
        return str(eventually(f"it is {event_status}", lambda: re.findall(row, site.run(events)))[0])

    def start_service() -> AbstractContextManager[None]:
        return listening(["python3", "service.py"], site.folder, [service_port], site.variables)

    config, service_port = site.folder / "gateway.toml", free_port()
    config.unlink()
    site.stand_ins[":3000"] = f":{service_port}"
    follow_init(site, site.run(init))
    program = code_block("getting-started.md", "python", "HTTPServer")
    (site.folder / "service.py").write_text(program.replace("3000", str(service_port)))

    subprocess.run(["sh", "-ec", code_block("getting-started.md", "sh", "umask")], cwd=site.folder, check=True)
    secrets = dict(line.split("=") for line in (site.folder / "secrets.env").read_text().splitlines())
    assert secrets.keys() == site.variables.keys()
    site.variables |= secrets

    # This variant is only checked, because a gateway would order a certificate.
    written = config.read_text()
    config.write_text(re.sub(r"(?m)^(cert|key) = .*\n", "", written).replace("# acme =", "acme ="))
    site.run(check)
    on_loopback = written.replace("0.0.0.0:443", f"127.0.0.1:{site.gateway.port}")
    config.write_text(on_loopback.replace(":8081", f":{site.gateway.admin_port}"))
    assert "0 warnings" in site.run(check)
    site.serve(serve)

    event_id = printed_id(site.run(send))
    eventually("the attempt shows", lambda: "cannot connect" in site.run(show, ID=event_id))
    with start_service():
        site.run(replay, ID=event_id)
        wait_until_listed("push", "delivered")

    # The provider has another secret than the gateway.
    ping = github_headers("1", b"{}", event="ping", secret=SECRET)
    assert post_over_tls(site, site.gateway.port, "tls/fullchain.pem", "/hooks/gihtub", b"{}", ping) == 404
    assert post_over_tls(site, site.gateway.port, "tls/fullchain.pem", "/hooks/github", b"{}", ping) == 401
    assert "1 for paths that are no route's" in site.run(status)
    wait_until_listed(r"\S+", "rejected")
    site.variables["GITHUB_WEBHOOK_SECRET"] = SECRET
    site.serve(serve)
    with start_service():
        site.run(replay_rejected)
        wait_until_listed("ping", "delivered")
    assert re.findall(r"(?m)^(push|ping) \w+", (site.folder / "python3.log").read_text()) == ["push", "ping"]


@runs(
    "local-development.md",
    serve="postern serve",
    send="postern send stripe",
    show="postern events ID",
    save="postern events ID --body > invoice.json",
    send_saved="postern send stripe --payload invoice.json",
    replay="postern replay ID",
    replay_dead="postern replay --status dead",
    check="postern check --route stripe --payload invoice.json",
)
def test_a_handler_is_developed_against_a_local_gateway(
    site: Site,
    serve: Command,
    send: Command,
    show: Command,
    save: Command,
    send_saved: Command,
    replay: Command,
    replay_dead: Command,
    check: Command,
) -> None:
    service = site.services["new"]
    service.status, service.reply = 500, b"a bug in the handler"
    use_test_listeners(site, example_with_service(site, "local-development.md", "[routes.stripe]"))
    site.serve(serve)
    first = printed_id(site.run(send))
    site.wait_for("dead", first)
    assert "a bug in the handler" in site.run(show, ID=first)

    site.run(save, ID=first)
    second = printed_id(site.run(send_saved))
    site.wait_for("dead", second)

    service.status = 200
    site.run(replay, ID=first)
    site.wait_for("delivered", first)
    site.run(replay_dead)
    site.wait_for("delivered", second)
    assert "To app: gets the original" in site.run(check)
    assert [request.body for request in service.received] == [(site.folder / "invoice.json").read_bytes()] * 4


# Behind a proxy, and under systemd

SENDER = "127.0.0.2"


def post_over_tls(site: Site, port: int, certificate: str, path: str, body: bytes, headers: dict[str, str]) -> int:
    """Posts from SENDER, which is not the proxy's address. Returns the status."""
    trust = ssl.create_default_context(cafile=site.folder / certificate)
    connection = http.client.HTTPSConnection(
        "127.0.0.1", port, timeout=PATIENCE, source_address=(SENDER, 0), context=trust
    )
    with closing(connection):
        connection.request("POST", path, body, headers)
        return connection.getresponse().status


@pytest.mark.parametrize("proxy", [nginx, caddy])
@runs("deployment.md", send="postern send github --url https://hooks.example.com", show="postern events ID")
def test_a_signed_request_passes_a_proxy_whole_and_with_its_senders_address(
    site: Site, proxy: Proxy, send: Command, show: Command
) -> None:
    service, port = site.services["new"], free_port()
    routes = f"""
        [routes.github]
        provider = 'github'
        secret = '{SECRET}'
        to = 'app'
        [upstreams.app]
        url = '{service.url}'
    """
    use_test_listeners(site, config_example("deployment.md", 'trusted_proxies = ["127.0.0.1"]') + routes)
    site.start()
    certificate, _ = self_signed(site.folder)
    site.variables["SSL_CERT_FILE"] = str(certificate)
    site.stand_ins["hooks.example.com"] = f"127.0.0.1:{port}"

    largest = bytes(range(256)) * (25 * 2**20 // 256)
    path = "/hooks/github?a=b%2Fc+d"
    claims = {"X-Forwarded-For": "192.0.2.1", "X-Real-IP": "192.0.2.1", "Forwarded": "for=192.0.2.1"}
    headers = github_headers("1", largest) | claims | {"with_underscore": "kept"}
    with proxy(site.folder, port, site.gateway.port):
        assert post_over_tls(site, port, certificate.name, path, largest, headers) == 200
        [event_id] = site.ids()
        site.wait_for("delivered", event_id)
        [request] = service.received
        site.wait_for("delivered", printed_id(site.run(send)))

    assert hashlib.sha256(request.body).digest() == hashlib.sha256(largest).digest()
    assert request.path == "/?a=b%2Fc+d"
    assert request.headers["x-hub-signature-256"] == headers["X-Hub-Signature-256"]
    assert request.headers["with_underscore"] == "kept"
    assert request.headers["x-forwarded-for"] == request.headers["x-real-ip"] == SENDER
    assert "forwarded" not in request.headers
    assert re.search(rf"(?m)^Received .* from {SENDER}$", site.run(show, ID=event_id))


OPERATORS_SHELL = (
    "sudo sh -ac '. /etc/postern/environment; cd /var/backups/postern;"
    " POSTERN_CONFIG=/etc/postern/gateway.toml HISTFILE= runuser --pty -u postern -- bash'"
)


def stay_the_same_user(site: Site) -> None:
    """Puts the binary in the shell's PATH, with a `sudo` and a `runuser` that only run their command."""
    programs = site.folder / "bin"
    programs.mkdir()
    (programs / "postern").symlink_to(binary())
    for name, script in {"sudo": 'exec "$@"', "runuser": 'shift 4; exec "$@"'}.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)
    site.variables["PATH"] = f"{programs}:{os.environ['PATH']}"


@pytest.mark.parametrize("secrets_in", ["environment", "credentials"])
@runs(
    "deployment.md",
    shell=OPERATORS_SHELL,
    status="postern status",
    replay="postern replay --status dead",
    export="postern export backup.jsonl",
)
def test_the_operators_shell_has_the_units_config_and_secrets(
    site: Site, secrets_in: str, shell: Command, status: Command, replay: Command, export: Command
) -> None:
    secrets = {"admin-token": TOKEN, "github": "a $ecret & more"}
    variables = {"admin-token": "POSTERN_ADMIN_TOKEN", "github": "GITHUB_WEBHOOK_SECRET"}
    shipped = (ROOT / "deploy/systemd/gateway.toml").read_text()
    # Without its [server], which would order a certificate.
    config = f"[server]\nlisten = {site.gateway.port}\n[admin]\nlisten = {site.gateway.admin_port}"
    config += shipped.partition("[admin]")[2]
    config = config.replace("/var/lib/postern", "data").replace("http://127.0.0.1:3000", site.services["new"].url)
    environment = {}
    for name, secret in secrets.items():
        if secrets_in == "environment":
            environment[variables[name]] = secret
        else:
            (site.folder / name).write_text(secret + "\n")
            config = config.replace(f'env = "{variables[name]}"', f'file = "{site.folder / name}"')
    (site.folder / "gateway.toml").write_text(config)
    (site.folder / "environment").write_text("".join(f"{name}='{value}'\n" for name, value in environment.items()))
    site.gateway.start(env=environment)

    site.call("POST", "upstreams/app/pause")
    reply = site.gateway.post("/hooks/github", b"{}", github_headers("1", b"{}", secret=secrets["github"]))
    event_id = reply.json()["id"]
    site.call("POST", f"events/{event_id}/cancel")
    site.call("POST", "upstreams/app/resume")
    if environment:
        assert "the environment variable POSTERN_ADMIN_TOKEN is not set" in site.run(status, code=1)

    stay_the_same_user(site)
    (site.folder / "backups").mkdir()
    site.stand_ins = {"/etc/postern": str(site.folder), "/var/backups/postern": str(site.folder / "backups")}
    typed = [status.line, replay.line, export.line, "postern send github"]
    (site.folder / "typed").write_text(" && ".join(typed))
    assert "ready" in site.run(shell, "< typed")
    site.commands_run |= {status, replay, export}
    site.wait_for("delivered", event_id)
    assert event_id in (site.folder / "backups/backup.jsonl").read_text()


def test_systemd_accepts_the_example_of_credentials(tmp_path: Path) -> None:
    unit = tmp_path / "postern.service"
    text = (ROOT / "deploy/systemd/postern.service").read_text().replace("/usr/local/bin/postern", str(binary()))
    unit.write_text(text + code_block("deployment.md", "ini", "LoadCredential"))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=True)
    # A misspelt setting is only a warning.
    assert unit.name not in verified.stderr


@runs("admin.md", status="postern status --admin-url http://127.0.0.1:8081")
def test_a_token_and_an_address_are_enough_without_the_config(site: Site, status: Command) -> None:
    site.start(stripe_route())
    (site.folder / "gateway.toml").unlink()
    site.variables["POSTERN_ADMIN_TOKEN"] = TOKEN
    assert "ready" in site.run(status)


# Providers and schemes


@runs("providers.md", search="postern providers --search TEXT")
def test_a_provider_is_found_by_its_title(site: Site, search: Command) -> None:
    found = site.run(search, TEXT="apple")
    assert "app-store" in found
    assert "stripe" not in found


@runs("upgrading.md", search="postern providers NAME")
def test_part_of_a_name_lists_the_presets_that_have_it(site: Site, search: Command) -> None:
    assert "azure-event-grid" in site.run(search, NAME="azure")


@runs("providers.md", generate="postern providers --markdown")
def test_the_page_of_providers_is_generated(site: Site, generate: Command) -> None:
    assert site.run(generate).strip() == PAGES["providers.md"].read_text().strip()


@runs(
    "schemes.md",
    capture="postern send stripe --print > request.txt",
    verify="postern verify --route stripe request.txt",
    explain="postern verify",
)
def test_verify_judges_a_captured_request(site: Site, capture: Command, verify: Command, explain: Command) -> None:
    site.configure(stripe_route())
    site.run(capture)
    assert site.run(verify).startswith("valid")
    assert "stale" in site.run(verify, f"--at {int(time.time()) + DAY}", code=1)
    site.configure(stripe_route(secret="mistyped"))
    assert "the key is wrong" in site.run(explain, "--route stripe request.txt", code=1)


@runs("schemes.md", key="postern key ROUTE")
def test_key_shows_and_forgets_the_key_from_a_handshake(site: Site, key: Command) -> None:
    def offer(token: str) -> None:
        body = json.dumps({"verification_token": token}).encode()
        site.gateway.post("/hooks/notion", body, {"Content-Type": "application/json"})

    site.start("[routes.notion]\nprovider = 'notion'\nto = ['chat']")
    offer("secret_first")
    offer("secret_second")
    assert site.run(key, ROUTE="notion").strip() == "secret_first"
    site.run(key, "--forget", ROUTE="notion")
    offer("secret_third")
    assert site.run(key, ROUTE="notion").strip() == "secret_third"


@runs("schemes.md", show="postern providers NAME", send="postern send ROUTE")
def test_a_printed_preset_is_the_start_of_a_scheme_that_send_signs(site: Site, show: Command, send: Command) -> None:
    preset = site.run(show, NAME="stripe").replace("stripe-signature", "acme-signature")
    scheme = "[providers.stripe]\n" + re.sub(r"(?m)^\[+", r"\g<0>providers.stripe.", preset)
    site.start(scheme + stripe_route())
    site.run(send, ROUTE="stripe")
    [request] = eventually("it arrives", lambda: site.services["billing"].received)
    assert "acme-signature" in request.headers


@runs("schemes.md", check="postern check", send="postern send")
def test_check_warns_of_a_weak_scheme_and_send_uses_its_sample(site: Site, check: Command, send: Command) -> None:
    site.configure("""
        [providers.acme]
        sample = { body = '{"name": "sample {id}"}' }
        [[providers.acme.check]]
        algorithm = 'hmac-sha256'
        signature = { from = 'header:acme-signature' }
        time = { from = 'header:acme-time' }
        text = '{time}.{header:acme-shop}'
        [routes.acme]
        provider = 'acme'
        secret = 'acme-signing-secret'
        to = ['billing']
    """)
    printed = site.run(check)
    assert "its age is not checked" in printed
    assert "nothing of the body is signed" in printed
    assert re.search(r'{"name": "sample \w[^"]*"}', site.run(send, "acme --print -H 'acme-shop: 1'"))


# Routing


@runs("routing.md", check="postern check --route stripe --payload invoice.json")
def test_check_shows_who_would_get_a_payload(site: Site, check: Command) -> None:
    (site.folder / "gateway.toml").write_text(config_example("routing.md", "[routes.stripe]"))
    site.variables |= {"STRIPE_WEBHOOK_SECRET": "whsec_test", "CHAT_URL": site.services["chat"].url}
    invoice = {"id": "evt_1", "type": "invoice.paid", "data": {"object": {"amount_paid": 2400}}}
    (site.folder / "invoice.json").write_text(json.dumps(invoice))
    printed = site.run(check)
    for expected in ["invoice.paid", "Schema:", "To billing: gets the original", 'To chat: gets {"text":"Paid: 2400"}']:
        assert expected in printed
    assert site.services["chat"].received == []


@runs("routing.md", check="postern check")
def test_check_warns_of_entries_that_differ_only_in_headers(site: Site, check: Command) -> None:
    entries = ", ".join(f"{{ upstream = 'billing', headers = {{ x-key = '{key}' }} }}" for key in "AB")
    site.configure(stripe_route(f"[{entries}]"))
    assert "only its headers tell this entry from an earlier one" in site.run(check)


@on_both_journals
@runs("routing.md", pause="postern pause UPSTREAM", resume="postern resume UPSTREAM")
def test_a_pause_holds_over_a_restart(site: Site, pause: Command, resume: Command) -> None:
    site.start(stripe_route("['billing', 'chat']"))
    site.run(pause, UPSTREAM="billing")
    site.start()
    event_id = site.send("a")
    eventually("chat has it", lambda: site.ids("upstream=chat&status=delivered"))
    assert site.received("billing") == []
    site.run(resume, UPSTREAM="billing")
    site.wait_for("delivered", event_id)
    assert site.received("billing") == ["a"]


@on_both_journals
@runs("routing.md", status="postern status", replay="postern replay --route stripe --upstream billing --status pending")
def test_a_held_backlog_is_shown_and_a_replay_releases_it(site: Site, status: Command, replay: Command) -> None:
    keyed = stripe_route("[{ upstream = 'billing', events = 'invoice.*', headers = { x-key = 'A' } }]")
    site.start(keyed + stripe_route(name="retired"))
    [held] = backlog(site, "billing", "held")
    site.send("orphan", route="retired")
    site.reload(stripe_route("[{ upstream = 'billing', headers = { x-key = 'B' } }]"))
    site.call("POST", "upstreams/billing/resume")
    eventually("it is held", lambda: site.event(held)["deliveries"][0]["state"] == "held")
    assert re.search(r"retired +\(removed\) +1 ", site.run(status))

    site.run(replay)
    site.wait_for("delivered", held)
    assert [request.headers["x-key"] for request in site.services["billing"].received] == ["B"]


# Finding out what is wrong


@on_both_journals
@runs(
    "recovery.md",
    status="postern status",
    list_dead="postern events --status dead",
    list_rejected="postern events --status rejected",
    show="postern events ID",
)
def test_the_first_steps_lead_to_the_cause(
    site: Site, outage: Path, status: Command, list_dead: Command, list_rejected: Command, show: Command
) -> None:
    dead = start_after(site, outage)
    rejected = site.send("forged", secret="guessed")
    site.gateway.post("/hooks/strip", b"{}", {})
    printed = site.run(status)
    assert re.search(r"stripe +stripe +0 +0 +1 +1 ", printed), "one is dead, and one rejected"
    assert "Turned away unstored: 1" in printed
    for command, wanted in [(list_dead, dead), (list_rejected, rejected)]:
        printed = site.run(command)
        assert [each for each in (dead, rejected) if each in printed] == [wanted]
    assert re.search(r"To billing: dead.* 503 ", site.run(show, ID=dead), re.DOTALL)
    assert "does not match" in site.run(show, ID=rejected)


@runs("monitoring.md", status="postern status")
def test_status_says_why_the_gateway_is_not_ready_and_what_it_turned_away(site: Site, status: Command) -> None:
    site.configure(stripe_route(), journal_keys=f"min_free = '{shutil.disk_usage(site.folder).total // 2**20 + 1}MiB'")
    site.start()
    eventually("it is not ready", lambda: site.gateway.probe() == 503)
    site.gateway.post("/hooks/strip", b"{}", {})
    site.gateway.post("/hooks/stripe", b"", {"Content-Length": str(1 << 30)})
    printed = site.run(status, code=1)
    assert re.search("NOT READY: .*min_free", printed)
    assert "1 for stripe, too large" in printed
    assert "1 for paths that are no route's" in printed


@runs(
    "admin.md",
    list_dead=f"{CURL} 'http://127.0.0.1:8081/api/v1/events?status=dead'",
    count=f"""{CURL} http://127.0.0.1:8081/api/v1/replays --json '{{"status": "dead", "dry_run": true}}'""",
)
def test_curl_finds_and_counts_what_has_just_given_up(
    site: Site, outage: Path, list_dead: Command, count: Command
) -> None:
    dead = start_after(site, outage)
    site.send("b")
    config = site.folder / "gateway.toml"
    config.write_text(config.read_text().replace(f"token = '{TOKEN}'", ""))
    site.start()
    assert [event["id"] for event in json.loads(site.run(list_dead, "--silent"))["items"]] == [dead]
    assert json.loads(site.run(count, "--silent")) == {"matched": 1, "complete": True}


# Replaying


@on_both_journals
@runs("README.md", replay="postern replay --status dead")
def test_one_command_ends_an_outage(site: Site, outage: Path, replay: Command) -> None:
    dead = start_after(site, outage)
    site.run(replay)
    site.wait_for("delivered", dead)
    assert (site.received("billing"), site.received("chat")) == (["a"], [])


@on_both_journals
@runs(
    "recovery.md",
    count="postern replay --upstream billing --status dead --dry-run",
    recent="postern replay --upstream billing --status dead --since 7d",
    replay="postern replay --upstream billing --status dead --rate 50/s",
)
def test_deliveries_that_gave_up_are_counted_and_replayed(
    site: Site, outage: Path, count: Command, recent: Command, replay: Command
) -> None:
    site.start(stripe_route(), seconds_ago=20 * DAY)
    [older] = backlog(site, "billing", "older")
    site.call("POST", f"events/{older}/cancel")
    site.call("POST", "upstreams/billing/resume")
    newer = start_after(site, outage)
    assert "2 events match" in site.run(count)
    assert re.search("0 events match.*2 would match without --since", site.run(count, "--since 2d"), re.DOTALL)
    assert site.ids("status=dead") == {older, newer}

    site.run(recent)
    site.wait_for("delivered", newer)
    assert site.ids("status=dead") == {older}
    site.run(replay)
    site.wait_for("delivered", older)
    assert (site.received("billing"), site.received("chat")) == (["a", "older"], [])
    assert site.gateway.get("replays")["items"][0]["rate"] == "50/s"


@on_both_journals
@runs(
    "recovery.md",
    replay="postern replay --upstream billing --status delivered"
    " --since 2026-01-30T08:00:00Z --until 2026-01-31T09:30:00Z",
)
def test_a_period_that_the_upstream_lost_is_replayed(site: Site, replay: Command) -> None:
    arrivals = {"before": "30T07:50", "first": "30T08:10", "last": "31T09:20", "after": "31T09:40"}
    site.configure(stripe_route("['billing', 'chat']"))
    for name, arrival in arrivals.items():
        site.start(seconds_ago=time.time() - datetime.fromisoformat(f"2026-01-{arrival}Z").timestamp())
        site.wait_for("delivered", site.send(name))
    site.forget_received()
    site.run(replay)
    site.settle()
    assert (sorted(site.received("billing")), site.received("chat")) == (["first", "last"], [])


@on_both_journals
@runs("README.md", replay="postern replay --status rejected")
def test_one_command_makes_up_for_a_wrong_secret(site: Site, replay: Command) -> None:
    real, forged = wrong_secret(site)
    site.reload(stripe_route())
    site.run(replay)
    site.wait_for("delivered", real)
    assert (site.received("billing"), site.ids("status=rejected")) == (["real"], {forged})


@on_both_journals
@runs("recovery.md", reload="postern reload", replay="postern replay --route stripe --status rejected")
def test_rejected_requests_are_verified_again(site: Site, reload: Command, replay: Command) -> None:
    real, forged = wrong_secret(site)
    resent = site.send("resent")
    site.configure(stripe_route())
    site.run(reload)
    site.wait_for("delivered", site.send("resent"))
    site.run(replay)
    site.settle()
    assert [site.event(each)["status"] for each in (real, forged, resent)] == ["delivered", "rejected", "duplicate"]
    assert site.received("billing") == ["resent", "real"]


@on_both_journals
@runs("recovery.md", replay="postern replay --route stripe --status rejected", force="postern replay ID --force")
def test_what_a_schema_refused_is_replayed_or_forced(site: Site, replay: Command, force: Command) -> None:
    route, schema = stripe_route(more="schema = 'schema.json'"), site.folder / "schema.json"
    schema.write_text('{"required": ["amount", "coupon"]}')
    site.start(route)
    good, odd = site.send("good", amount=1), site.send("odd")
    schema.write_text('{"required": ["amount"]}')
    site.reload(route)
    site.run(replay)
    site.wait_for("delivered", good)
    assert site.ids("status=rejected") == {odd}

    site.run(force, ID=odd)
    site.wait_for("delivered", odd)
    assert site.received("billing") == ["good", "odd"]
    assert ("force", odd) in [(entry["action"], entry["target"]) for entry in site.gateway.get("audit")["items"]]


@on_both_journals
@runs(
    "recovery.md",
    replay_dead="postern replay --route stripe --status dead",
    replay_ignored="postern replay --route stripe --status ignored",
)
def test_a_fixed_rule_applies_to_stored_events(site: Site, replay_dead: Command, replay_ignored: Command) -> None:
    site.start(stripe_route("[{ upstream = 'billing', events = 'invoice.*', transform = '.name + 1' }]"))
    failed, unwanted = site.send("failed"), site.send("unwanted", type="charge.refunded")
    assert (site.ids("status=dead"), site.ids("status=ignored")) == ({failed}, {unwanted})
    site.reload(stripe_route("[{ upstream = 'billing', transform = '{name}' }]"))
    site.run(replay_dead)
    site.wait_for("delivered", failed)
    site.run(replay_ignored)
    site.wait_for("delivered", unwanted)
    assert site.received("billing") == ["failed", "unwanted"]


@on_both_journals
@runs("recovery.md", replay="postern replay ID", replay_ignored="postern replay --route stripe --status ignored")
def test_a_replay_under_a_failing_rule_changes_nothing(site: Site, replay: Command, replay_ignored: Command) -> None:
    site.start(stripe_route("[{ upstream = 'billing', events = 'invoice.*' }]"))
    delivered, unwanted = site.send("a"), site.send("unwanted", type="charge.refunded")
    site.wait_for("delivered", delivered)
    site.reload(stripe_route(FAILING_RULE))
    assert "transform" in site.run(replay, ID=delivered, code=1)
    assert re.search("1 skipped.*transform", site.run(replay_ignored), re.DOTALL)
    assert [site.event(each)["status"] for each in (delivered, unwanted)] == ["delivered", "ignored"]


@on_both_journals
@runs(
    "recovery.md",
    events="postern events --route stripe --status duplicate",
    replay="postern replay --route stripe --status duplicate",
)
def test_a_false_duplicate_is_shown_and_replayed(site: Site, events: Command, replay: Command) -> None:
    site.start(stripe_route(more="dedupe = { by = '.order' }"))
    site.wait_for("delivered", site.send("paid", order=1))
    repeat, distinct = site.send("paid", order=1), site.send("refunded", order=1, type="charge.refunded")
    assert site.event(repeat)["reason"] is None
    assert site.event(distinct)["reason"] in site.run(events)
    assert re.search(rb"(?m)^postern_differing_duplicates_total\S* 1$", site.gateway.api("GET", "/metrics").body)

    site.reload(stripe_route(more="dedupe = { by = '[.order, .type]' }"))
    site.run(replay)
    site.wait_for("delivered", distinct)
    assert (site.received("billing"), site.ids("status=duplicate")) == (["paid", "refunded"], {repeat})


@on_both_journals
@runs("recovery.md", jobs="postern jobs", follow="postern jobs ID", stop="postern jobs ID --cancel")
def test_jobs_are_listed_followed_and_stopped(site: Site, jobs: Command, follow: Command, stop: Command) -> None:
    site.start(stripe_route())
    site.wait_for("delivered", *(site.send(name) for name in "abc"))
    quick, slow = (site.call("POST", "replays", {"rate": rate})["id"] for rate in ["5/s", "1/h"])
    assert "3 events replayed" in site.run(follow, ID=quick)
    assert re.search(f"{slow} .* running .*{quick} .* done ", site.run(jobs), re.DOTALL)
    site.run(stop, ID=slow)
    job = site.gateway.get(f"replays/{slow}")
    assert job["state"] == "cancelled"
    assert job["changed"] < 3


@on_postgres
@runs("recovery.md", replay="postern replay ID", replay_dead="postern replay --status dead")
def test_what_was_set_aside_after_damage_is_replayed(site: Site, replay: Command, replay_dead: Command) -> None:
    def damaged(name: str, table: str) -> str:
        [event_id] = backlog(site, "billing", name)
        site.sql(f"UPDATE {table} SET state = 'x'")
        site.call("POST", "upstreams/billing/resume")
        site.wait_for("dead", event_id)
        return event_id

    site.start(stripe_route())
    event_id = damaged("event", "postern_events")
    site.run(replay, ID=event_id)
    site.wait_for("delivered", event_id)
    site.gateway.api("DELETE", f"events/{event_id}")

    event_id = damaged("delivery", "postern_deliveries")
    site.run(replay_dead)
    site.wait_for("delivered", event_id)
    assert site.received("billing") == ["event", "delivery"]


# Moving and discarding


@on_both_journals
@runs(
    "recovery.md",
    move="postern replay --upstream old --to new --move",
    move_dead="postern replay --upstream old --to new --move --status dead",
)
def test_a_backlog_is_moved(site: Site, move: Command, move_dead: Command) -> None:
    site.start(stripe_route("['old']"))
    site.wait_for("delivered", site.send("delivered"))
    pending, dead = backlog(site, "old", "pending", "dead")
    site.call("POST", f"events/{dead}/cancel")
    site.run(move)
    site.wait_for("delivered", pending)
    assert site.ids("status=dead") == {dead}
    site.run(move_dead)
    site.wait_for("delivered", dead)
    assert (site.received("old"), site.received("new")) == (["delivered"], ["pending", "dead"])


@on_both_journals
@runs("recovery.md", copy="postern replay --route retired --status pending --to new")
def test_the_backlog_of_a_removed_route_is_copied(site: Site, copy: Command) -> None:
    site.start(stripe_route("['old']") + stripe_route("['old']", name="retired"))
    [retired] = backlog(site, "old", "retired", route="retired")
    site.send("current")
    site.reload(stripe_route("['old']"))
    site.run(copy)
    eventually("new has it", lambda: site.ids("upstream=new&status=delivered"))
    assert site.ids("upstream=new") == {retired}
    assert site.received("new") == ["retired"]
    assert retired in site.ids("upstream=old&status=pending")


@on_both_journals
@runs("recovery.md", send="postern send")
def test_a_test_event_counts_as_a_use_of_the_secret(site: Site, send: Command) -> None:
    def last_use() -> object:
        return site.gateway.get("routes")["items"][0]["secrets"][0]["last_used_at"]

    site.start(stripe_route())
    assert last_use() is None
    site.run(send, "stripe")
    eventually("the use shows", last_use)


@on_both_journals
@runs("recovery.md", cancel="postern cancel --upstream old")
def test_a_backlog_is_cancelled_for_one_upstream(site: Site, cancel: Command) -> None:
    site.start(stripe_route("['old', 'new']"))
    site.call("POST", "upstreams/new/pause")
    events = set(backlog(site, "old", "a", "b"))
    site.run(cancel)
    assert site.ids("upstream=old&status=dead") == site.ids("upstream=new&status=pending") == events


@on_both_journals
@runs("recovery.md", erase="postern erase ID")
def test_an_erased_event_is_gone_with_the_search_for_it(site: Site, erase: Command) -> None:
    site.start(stripe_route())
    erased, kept = site.send("a", email="someone@example.com"), site.send("b")
    job = site.call("POST", "replays", {"q": "someone@example.com"})
    eventually("the job ends", lambda: site.gateway.get(f"replays/{job['id']}")["state"] == "done")
    site.settle()
    site.run(erase, ID=erased)
    assert site.ids() == {kept}
    assert site.gateway.api("GET", f"events/{erased}/body").status == 404
    export = site.gateway.api("GET", "export").body
    assert kept.encode() in export
    assert b"someone@example.com" not in export


# Backing up, and changing the journal or the release


def journal_with_a_backlog(site: Site) -> None:
    """One event is delivered, and two wait in line behind a pause."""
    site.configure(stripe_route(), upstream_keys="order_by = '1'")
    site.start()
    site.wait_for("delivered", site.send("delivered"))
    backlog(site, "billing", "first", "second")


def assert_the_backlog_came_along(site: Site) -> None:
    assert len(site.ids("status=pending")) == 2
    assert site.event(site.send("delivered"))["status"] == "duplicate"
    assert site.received("billing") == ["delivered"]
    site.call("POST", "upstreams/billing/resume")
    site.settle()
    assert site.received("billing") == ["delivered", "first", "second"]


def change_to_an_empty_journal(site: Site, postgres: Postgres) -> None:
    site.gateway.stop()
    if site.database:
        site.database = new_database(postgres)
        site.configure(stripe_route(), upstream_keys="order_by = '1'")
    else:
        (site.folder / "data").rename(site.folder / "data.before")


@on_both_journals
@runs("recovery.md", export="postern export backup.jsonl", restore="postern import backup.jsonl")
def test_a_backup_is_restored_and_restoring_again_changes_nothing(
    site: Site, postgres: Postgres, export: Command, restore: Command
) -> None:
    journal_with_a_backlog(site)
    site.run(export)
    change_to_an_empty_journal(site, postgres)
    site.run(restore)
    site.start()
    assert_the_backlog_came_along(site)

    site.gateway.stop()
    printed = site.run(restore)
    assert "Imported 0 events" in printed
    assert "it is not paused here" in printed
    site.start()
    site.wait_for("delivered", site.send("third"))
    assert site.received("billing") == ["delivered", "first", "second", "third"]


@on_both_journals
@runs("recovery.md", export="postern export --format 1")
def test_an_export_in_format_1_has_one_line_for_an_event(site: Site, export: Command) -> None:
    journal_with_a_backlog(site)
    lines = [json.loads(line) for line in site.run(export, "2>/dev/null").splitlines()]
    assert lines[0] == {"postern_export": {"version": 1, "events": 3}}
    events = [line["event"] for line in lines if "event" in line]
    assert [event.keys() for event in events] == [{"state", "request", "attempts", "bodies_base64"}] * 3


@runs("postgres.md", export="postern export backup.jsonl", move="postern import backup.jsonl --config postgres.toml")
def test_a_journal_is_moved_to_postgres(site: Site, postgres: Postgres, export: Command, move: Command) -> None:
    journal_with_a_backlog(site)
    config, moved = site.folder / "gateway.toml", site.folder / "postgres.toml"
    moved.write_text(config.read_text().replace("[journal]", f"[journal]\nurl = '{new_database(postgres)}'"))
    site.gateway.stop()
    site.run(export)
    site.run(move)
    moved.replace(config)
    site.start()
    assert site.gateway.get("status")["journal"]["kind"] == "postgres"
    assert_the_backlog_came_along(site)


@runs("upgrading.md", export="postern export backup.jsonl", check="postern check", status="postern status")
def test_a_gateway_is_upgraded_with_its_backlog(site: Site, export: Command, check: Command, status: Command) -> None:
    site.gateway.program = previous_binary()
    journal_with_a_backlog(site)
    site.run(export, program=previous_binary())
    assert "The config is valid" in site.run(check)
    site.gateway.program = binary()
    site.start()
    assert re.search(r"ready.*billing +paused +2 ", site.run(status), re.DOTALL)
    assert_the_backlog_came_along(site)


@on_both_journals
@runs("upgrading.md", export="postern export backup.jsonl")
def test_the_backup_from_before_an_upgrade_can_be_restored(site: Site, postgres: Postgres, export: Command) -> None:
    site.gateway.program = previous_binary()
    journal_with_a_backlog(site)
    site.run(export, program=previous_binary())
    change_to_an_empty_journal(site, postgres)
    site.gateway.program = binary()
    site.gateway.run("import", "backup.jsonl")
    site.start()
    assert_the_backlog_came_along(site)


@on_both_journals
@runs("upgrading.md", export="postern export --format 1 back.jsonl", restore="postern import back.jsonl")
def test_the_way_back_to_the_last_release(site: Site, postgres: Postgres, export: Command, restore: Command) -> None:
    journal_with_a_backlog(site)
    site.gateway.stop()
    site.run(export)
    change_to_an_empty_journal(site, postgres)
    site.run(restore, program=previous_binary())
    site.gateway.program = previous_binary()
    site.start()
    assert_the_backlog_came_along(site)


# Paths, address lists and secrets


def example_with_service(site: Site, page: str, containing: str) -> str:
    return config_example(page, containing).replace("http://127.0.0.1:3000", site.services["new"].url)


@runs("routing.md", check="postern check")
def test_the_example_of_path_parameters_reaches_the_path_that_it_names(site: Site, check: Command) -> None:
    example = example_with_service(site, "routing.md", "[routes.repos]")
    site.variables["GITHUB_WEBHOOK_SECRET"] = SECRET
    site.start(example)
    statuses = [
        site.gateway.post(f"/hooks/github/{rest}", b"{}", github_headers("1", b"{}")).status
        for rest in ["acme/web/main", "acme", "sandbox/web", "acme/%2e%2e/admin", "acme/%0a"]
    ]
    assert statuses == [200, 200, 200, 404, 404]
    site.settle()
    paths = {request.path for request in site.services["new"].received}
    assert paths == {"/webhooks/orgs/acme/web/main", "/webhooks/orgs/acme"}

    site.configure(stripe_route(more="path = '/hooks/:org'"))
    assert "`:org` is literal" in site.run(check)


@runs("configuration.md", check="postern check")
def test_the_example_of_address_lists_passes_check(site: Site, check: Command) -> None:
    """No gateway is started on it, because that would fetch the lists."""
    site.variables["STRIPE_WEBHOOK_SECRET"] = SECRET
    (site.folder / "gateway.toml").write_text(config_example("configuration.md", "[routes.partner]"))
    assert "2 routes" in site.run(check)


@on_both_journals
@runs("recovery.md", status="postern status")
def test_status_shows_which_secret_is_in_use(site: Site, status: Command) -> None:
    site.start(f"[routes.stripe]\nprovider = 'stripe'\nsecret = ['whsec_old', '{SECRET}']\nto = 'billing'")
    secret = site.event(site.send("a"))["secret"]
    assert secret["position"] == 2
    printed = site.run(status)
    assert re.search(r"Secret 1 of stripe .*not seen in use", printed)
    assert f"Secret 2 of stripe ({secret['fingerprint']}): last used" in printed


# Tenants


def new_key() -> str:
    return base64.b64encode(os.urandom(32)).decode()


def start_with_tenants(site: Site, *tenants: str) -> None:
    journal, _, routes = example_with_service(site, "tenants.md", "[routes.shops]").partition("\n\n")
    site.variables["POSTERN_JOURNAL_KEY"] = new_key()
    site.configure(routes, journal_keys=journal.removeprefix("[journal]"))
    site.start()
    for tenant in tenants:
        site.call("PUT", f"routes/shops/tenants/{tenant}", {"secrets": [SECRET]})


@on_both_journals
@runs(
    "tenants.md",
    add="postern tenants set shops acme --secret-file acme.secret",
    send="postern send shops --tenant acme",
    show="postern tenants show shops acme",
    list_all="postern tenants list shops",
)
def test_a_tenant_is_added_and_its_events_say_whose_they_are(
    site: Site, add: Command, send: Command, show: Command, list_all: Command
) -> None:
    start_with_tenants(site)
    (site.folder / "acme.secret").write_text(SECRET + "\n")
    assert "/hooks/shops/acme" in site.run(add)
    site.run(send)
    [request] = eventually("it arrives", lambda: site.services["new"].received)
    assert (request.path, request.headers["postern-tenant"]) == ("/webhooks/shops/acme/stripe", "acme")
    assert re.search(r"Secret 1 .*last used", site.run(show))
    assert re.search(r"acme +enabled +1 ", site.run(list_all))


@on_both_journals
@runs(
    "tenants.md",
    add='curl -X PUT -H "Authorization: Bearer $(cat data/admin.token)" '
    """http://127.0.0.1:8081/api/v1/routes/shops/tenants/acme --json '{"secrets": ["whsec_example"]}'""",
    replay="postern replay --route shops --tenant acme --status rejected",
)
def test_a_tenant_that_is_added_late_gets_its_events(site: Site, add: Command, replay: Command) -> None:
    start_with_tenants(site, "other")
    real = site.send("real", route="shops/acme", secret="whsec_example")
    forged = site.send("signed by another tenant", route="shops/acme")
    assert site.ids("status=rejected") == {real, forged}
    (site.folder / "data").mkdir(exist_ok=True)
    (site.folder / "data/admin.token").write_text(TOKEN)
    assert [site.run(add, "-s -o /dev/null -w '%{http_code}'") for _ in range(2)] == ["201", "200"]
    site.run(replay)
    site.wait_for("delivered", real)
    assert site.ids("status=rejected") == {forged}


@on_both_journals
@runs(
    "tenants.md",
    disable="postern tenants set shops acme --disable",
    remove="postern tenants remove shops acme",
    erase="postern erase --route shops --tenant acme",
)
def test_a_tenant_is_disabled_removed_and_erased(site: Site, disable: Command, remove: Command, erase: Command) -> None:
    start_with_tenants(site, "acme", "other")
    [waiting] = backlog(site, "app", "a", route="shops/acme")
    kept = site.send("a", route="shops/other")
    site.run(disable)
    assert site.gateway.get("routes/shops/tenants/acme")["secret_count"] == 1
    assert site.event(site.send("b", route="shops/acme"))["status"] == "rejected"
    site.run(remove)
    site.call("POST", "upstreams/app/resume")
    site.wait_for("delivered", waiting, kept)
    site.run(erase)
    assert site.ids() == {kept}


# Private data


def use_keys_of_example(site: Site, containing: str) -> None:
    for file in [site.folder / "journal.key", site.folder / "new.key"]:
        if not file.exists():
            file.write_text(new_key() + "\n")
    site.configure(stripe_route(), journal_keys=config_example("privacy.md", containing).replace("[journal]", ""))


@on_both_journals
@runs("privacy.md", encrypt="postern encrypt", status="postern status")
def test_a_journal_is_encrypted_and_its_key_rotated(site: Site, encrypt: Command, status: Command) -> None:
    site.start(stripe_route())
    [event_id] = backlog(site, "billing", "a")
    use_keys_of_example(site, "journal.key")
    site.call("POST", "reload")
    assert "older records are not encrypted" in site.run(status)
    site.run(encrypt)
    assert re.search(r"(?m)^Encryption: key \w+$", site.run(status))

    only_new = "encryption_key = { file = 'new.key' }"
    use_keys_of_example(site, "new.key")
    site.call("POST", "reload")
    assert "still needs the key" in site.run(status)
    site.configure(stripe_route(), journal_keys=only_new)
    assert site.gateway.api("POST", "reload").status == 422
    site.run(encrypt)
    site.start()
    site.call("POST", "upstreams/billing/resume")
    site.wait_for("delivered", event_id)


@on_both_journals
@runs("privacy.md", export="postern export --plain plain.jsonl")
def test_a_plain_export_turns_encryption_off(site: Site, postgres: Postgres, export: Command) -> None:
    use_keys_of_example(site, "journal.key")
    site.start()
    [event_id] = backlog(site, "billing", "a")
    assert event_id.encode() not in site.gateway.api("GET", "export").body
    site.gateway.stop()
    site.run(export)
    change_to_an_empty_journal(site, postgres)
    site.configure(stripe_route())
    site.gateway.run("import", "plain.jsonl")
    site.start()
    site.call("POST", "upstreams/billing/resume")
    site.wait_for("delivered", event_id)


CUSTOMER = """--where '.data.object.customer == "cus_123"'"""


@on_both_journals
@runs(
    "privacy.md",
    find=f"postern events {CUSTOMER}",
    count=f"postern erase {CUSTOMER} --dry-run",
    erase=f"postern erase {CUSTOMER}",
    search="""postern events --search '"cus_123"'""",
    erase_one="postern erase ID",
)
def test_a_customer_is_found_and_erased(
    site: Site, find: Command, count: Command, erase: Command, search: Command, erase_one: Command
) -> None:
    site.start(stripe_route())
    theirs = {site.send("a", data={"object": {"customer": "cus_123"}}) for _ in ["original", "duplicate"]}
    kept = {site.send("b", data={"object": {"customer": "cus_1234"}}), site.send("c", data="the expression fails")}
    missed = site.send("d", type="customer.updated", data={"object": {"id": "cus_123"}})
    assert set(re.findall(r"(?m)^(\w+) .* stripe ", site.run(find))) == theirs
    assert re.search("2 events.*could not judge 1", site.run(count), re.DOTALL)
    assert site.ids() == theirs | kept | {missed}
    site.run(erase)
    assert re.findall(r"(?m)^(\w+) .* stripe ", site.run(search)) == [missed]
    site.run(erase_one, ID=missed)
    assert site.ids() == kept
    export = site.gateway.api("GET", "export").body
    assert not re.search(rb"cus_123\b", export)


@on_both_journals
def test_the_example_of_keep_body_removes_only_delivered_bodies(site: Site) -> None:
    start_with_example(site, "privacy.md", "keep_body")
    rejected, delivered = site.send("forged", secret="guessed"), site.send("a")
    eventually("its body is removed", lambda: not site.event(delivered)["has_body"])
    assert site.event(rejected)["has_body"]
    assert site.gateway.api("POST", f"events/{delivered}/replay").status == 409
    assert delivered not in site.ids("where=.name==%22a%22") | site.ids("where=.==null")


# Listening, pulling and responding

GATEWAY_AND_SERVICE = "--url https://hooks.example.com --forward-to localhost:3000/webhooks"


def start_with_example(site: Site, page: str, containing: str, more: str = "") -> None:
    site.variables |= dict.fromkeys(["STRIPE_WEBHOOK_SECRET", "SLACK_SIGNING_SECRET"], SECRET)
    site.variables |= dict.fromkeys(["LAPTOP_TOKEN", "WORKER_TOKEN", "POSTERN_TOKEN"], "the-consumers-token-0123456789")
    site.variables["POSTERN_URL"] = f"http://127.0.0.1:{site.gateway.port}"
    site.start(config_example(page, containing) + more)


@contextmanager
def running(site: Site, command: Command, service: str) -> Iterator[None]:
    """Enters once it says that it is ready."""
    site.commands_run.add(command)
    line = command.line.replace("https://hooks.example.com", site.variables["POSTERN_URL"])
    _, *arguments = line.replace("localhost:3000", site.services[service].url.removeprefix("http://")).split()
    notes, env = site.folder / "listen.err", site.variables | {"HOME": str(site.folder)}
    with (
        notes.open("w") as errors,
        subprocess.Popen([binary(), *arguments], env=env, stdin=subprocess.DEVNULL, stderr=errors) as process,
    ):
        try:
            eventually("it is ready", lambda: "Ready" in notes.read_text())
            yield
        finally:
            process.kill()


@runs("listen.md", listen=f"postern listen stripe {GATEWAY_AND_SERVICE}")
def test_listen_copies_an_event_that_production_gets_too(site: Site, listen: Command) -> None:
    start_with_example(site, "listen.md", "[admin.tokens.laptop]", stripe_route())
    with running(site, listen, "new"):
        site.send("a")
        eventually("both have it", lambda: site.received("new") == site.received("billing") == ["a"])


@on_both_journals
@runs("pull.md", listen=f"postern listen --upstream worker {GATEWAY_AND_SERVICE}", status="postern status")
def test_listen_is_a_consumer_that_status_shows(site: Site, listen: Command, status: Command) -> None:
    start_with_example(site, "pull.md", "[upstreams.worker]")
    with running(site, listen, "new"):
        site.wait_for("delivered", site.send("a"))
        assert re.search(r"127\.0\.0\.1 +worker +1 ", site.run(status))
    assert site.received("new") == ["a"]


@on_both_journals
def test_the_python_consumer_takes_events_and_outlasts_a_restart(site: Site) -> None:
    start_with_example(site, "pull.md", "[upstreams.worker]")
    [program] = [block for language, block in FENCED.findall(PAGES["pull.md"].read_text()) if language == "python"]
    env = site.variables | {"no_proxy": "127.0.0.1"}
    with subprocess.Popen([sys.executable, "-c", program], env=env, stdout=subprocess.PIPE, text=True) as consumer:
        try:
            site.wait_for("delivered", site.send("a"))
            site.start()
            site.wait_for("delivered", site.send("b", type="invoice.voided"))
        finally:
            consumer.kill()
        printed = consumer.communicate()[0].splitlines()
    assert [line for line in printed if line.startswith("invoice")] == ["invoice.paid", "invoice.voided"]


@runs("respond.md", check="postern check")
def test_the_examples_of_respond_pass_check_and_give_their_fallback(site: Site, check: Command) -> None:
    stripe = f"[routes.stripe]\nprovider = 'stripe'\nsecret = '{SECRET}'\n" + config_example("respond.md", "cards")
    start_with_example(site, "respond.md", "[routes.slack]", stripe.replace('"cards"', '"bot"'))
    assert "needs the service's own reply" not in site.run(check)
    site.call("POST", "upstreams/bot/pause")
    (site.folder / "card.json").write_text('{"id": "evt_1", "type": "issuing_authorization.request"}')
    sent = subprocess.run(
        [binary(), "send", "stripe", "--payload", "card.json"],
        cwd=site.folder,
        env=site.variables,
        capture_output=True,
        text=True,
        check=True,
    )
    assert sent.stdout.strip() == '200 OK {"approved":false}'

    site.configure(f"[routes.slack]\nprovider = 'slack'\nsecret = '{SECRET}'\nto = ['chat']")
    assert "needs the service's own reply" in site.run(check)


@runs(
    "bookmarks.md",
    keep="postern bookmarks set refund ID",
    show="postern bookmarks",
    replay="postern replay @refund",
    copy="postern listen --event @refund --forward-to localhost:3000/webhooks",
    remove="postern bookmarks remove refund",
)
def test_a_bookmark_is_a_test_case_long_after_retention(
    site: Site, keep: Command, show: Command, replay: Command, copy: Command, remove: Command
) -> None:
    site.start(stripe_route(), seconds_ago=30 * DAY)
    kept, other = site.send("refund"), site.send("other")
    eventually("both are delivered", lambda: len(site.ids("status=delivered")) == 2)
    site.run(keep, ID=kept)
    site.start()
    eventually("retention has run", lambda: other not in site.ids(""))
    assert kept in site.run(show)
    assert "1 delivery queued" in site.run(replay)
    with Service() as laptop:
        site.stand_ins["localhost:3000"] = laptop.url
        site.variables["POSTERN_LISTEN_SECRET"] = "whsec_for_the_laptop"
        site.run(copy)
        assert [got.headers["postern-event-id"] for got in laptop.received] == [kept]
    site.run(remove)
    # The replay has restarted its retention.
    site.start(seconds_ago=-30 * DAY)
    eventually("it has gone", lambda: not site.ids(""))


@pytest.mark.root
def test_an_export_by_root_leaves_the_journal_to_its_owner(tmp_path: Path) -> None:
    with Gateway(tmp_path, stripe_route("[]")).start() as gateway:
        gateway.stop()
        subprocess.run(["chown", "-R", "nobody:", tmp_path / "data"], check=True)
        (tmp_path / "data/roots-own").touch()
        gateway.run("export", "backup.jsonl")
        gateway.run("import", "backup.jsonl")
    assert [path.name for path in (tmp_path / "data").rglob("*") if path.stat().st_uid == 0] == ["roots-own"]
