"""The service behind the gateway needs no change: its provider's own SDK accepts what it is sent."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest
from sdks.upstream import Message, serve
from sdks.vendors import AMOUNT, PUBLIC_URL, VENDORS, Vendor, standard_upstream, whsec

from harness import Gateway, binary, eventually, request

# The SDKs allow five minutes.
LONG_AGO = 3 * 86_400
ACCEPTED, REFUSED = 200, 400

every_sdk = pytest.mark.parametrize("vendor", VENDORS.values(), ids=VENDORS)
TIMED = {name: vendor for name, vendor in VENDORS.items() if vendor.signs_time}
timed_sdks = pytest.mark.parametrize("vendor", TIMED.values(), ids=TIMED)


class Rig:
    """One route, and a gateway that is started once its upstreams are known."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.gateway, self.stack = stack.enter_context(Gateway(folder, "")), stack

    def configure(self, vendor: Vendor, upstreams: dict[str, int], *, route: str = "", upstream: str = "") -> None:
        config = f"""
            [routes.sdk]
            provider = '{vendor.provider}'
            secret = '{vendor.secret}'
            public_url = '{PUBLIC_URL}'
            to = {list(upstreams)}
            {route}
        """
        for name, port in upstreams.items():
            config += f"[upstreams.{name}]\nurl = 'http://127.0.0.1:{port}/'\nretry.max_attempts = 1\n{upstream}\n"
        self.gateway.configure(config)
        if self.gateway.process:
            reply = self.gateway.api("POST", "reload")
            assert reply.status == 200, reply.body
        else:
            self.gateway.start()

    def in_front_of(self, vendor: Vendor, *, route: str = "", upstream: str = "") -> dict[str, int]:
        upstreams = {"sdk": self.stack.enter_context(vendor.upstream())}
        self.configure(vendor, upstreams, route=route, upstream=upstream)
        return upstreams

    def post(self, message: Message) -> int:
        return self.gateway.post(f"/hooks/sdk{message.query}", message.body, message.headers).status

    def settled(self) -> Any:
        """The latest event, once none of its deliveries is pending."""
        path = f"events/{self.gateway.get('events')['items'][0]['id']}"

        def event() -> Any:
            shown = self.gateway.get(path)
            return all(delivery["status"] != "pending" for delivery in shown["deliveries"]) and shown

        return eventually("every upstream has answered", event)

    def verdicts(self) -> dict[str, list[tuple[str, int]]]:
        return {
            delivery["upstream"]: [(attempt["trigger"], attempt["status"]) for attempt in delivery["attempts"]]
            for delivery in self.settled()["deliveries"]
        }

    def replay(self, **options: bool) -> None:
        reply = self.gateway.api("POST", f"events/{self.settled()['id']}/replay", options)
        assert reply.status == 202, reply.body


@pytest.fixture
def rig(tmp_path: Path) -> Iterator[Rig]:
    with ExitStack() as stack:
        yield Rig(tmp_path, stack)


def signed(vendor: Vendor, age: int = 0) -> Message:
    return vendor.sign(int(time.time()) - age)


def tampered(message: Message) -> Message:
    return replace(message, body=message.body.replace(AMOUNT.encode(), b"9999"))


def ask(port: int, message: Message) -> int:
    return request(port, "POST", f"/{message.query}", message.body, message.headers).status


@every_sdk
def test_what_an_sdk_signs_is_accepted_by_it_on_delivery_and_replay(rig: Rig, vendor: Vendor) -> None:
    rig.in_front_of(vendor)
    assert rig.post(signed(vendor)) == 200
    rig.replay()
    assert rig.verdicts() == {"sdk": [("initial", ACCEPTED), ("replay", ACCEPTED)]}


@timed_sdks
def test_an_expired_signature_passes_when_refreshed_and_fails_when_kept(rig: Rig, vendor: Vendor) -> None:
    upstreams = rig.in_front_of(vendor, route="tolerance = '30d'")
    assert rig.post(signed(vendor, LONG_AGO)) == 200
    rig.settled()

    # From here on the signature is too old for the route too, as that of any old event is.
    for mode in ["refresh", "keep"]:
        rig.configure(vendor, upstreams, upstream=f"provider_signature = '{mode}'")
        rig.replay()
        rig.settled()
    assert rig.verdicts() == {"sdk": [("initial", ACCEPTED), ("replay", ACCEPTED), ("replay", REFUSED)]}


@every_sdk
def test_a_kept_signature_passes_while_it_is_fresh(rig: Rig, vendor: Vendor) -> None:
    rig.in_front_of(vendor, upstream="provider_signature = 'keep'")
    assert rig.post(signed(vendor)) == 200
    assert rig.verdicts() == {"sdk": [("initial", ACCEPTED)]}


@every_sdk
def test_an_sdk_refuses_a_delivery_whose_body_was_changed_on_the_way(rig: Rig, vendor: Vendor) -> None:
    delivered: list[Message] = []
    rig.configure(vendor, {"tap": rig.stack.enter_context(serve(delivered.append))})
    sent = signed(vendor)
    assert rig.post(sent) == 200
    rig.settled()

    [delivery] = delivered
    assert delivery.body == sent.body
    with vendor.upstream() as port:
        assert (ask(port, delivery), ask(port, tampered(delivery))) == (ACCEPTED, REFUSED)


@every_sdk
def test_a_tampered_event_is_rejected_and_is_not_signed_when_forced_through(rig: Rig, vendor: Vendor) -> None:
    rig.in_front_of(vendor)
    assert rig.post(tampered(signed(vendor))) == 401
    eventually("the rejection is stored", lambda: rig.gateway.get("events?status=rejected")["items"])
    rig.replay(force=True)
    assert rig.verdicts() == {"sdk": [("replay", REFUSED)]}


@timed_sdks
def test_an_expired_signature_is_rejected_by_default(rig: Rig, vendor: Vendor) -> None:
    rig.in_front_of(vendor)
    assert rig.post(signed(vendor, LONG_AGO)) == 401


@every_sdk
def test_an_sdk_accepts_the_sample_that_send_signs(rig: Rig, vendor: Vendor) -> None:
    with vendor.upstream() as port:
        rig.configure(vendor, {"sdk": port}, upstream="provider_signature = 'keep'")
        subprocess.run([binary(), "send", "sdk"], cwd=rig.gateway.folder, check=True)
        assert rig.verdicts() == {"sdk": [("initial", ACCEPTED)]}


@pytest.mark.parametrize("name", ["octokit", "stripe", "standardwebhooks"])
def test_standardwebhooks_accepts_each_signing_secret_for_as_long_as_it_is_listed(rig: Rig, name: str) -> None:
    vendor, old, new = VENDORS[name], whsec("old"), whsec("new")
    holders = {"old": standard_upstream(old), "new": standard_upstream(new), "provider": vendor.upstream()}
    upstreams = {holder: rig.stack.enter_context(upstream) for holder, upstream in holders.items()}

    rig.configure(vendor, upstreams, upstream=f"signing_secret = '{old}'")
    assert rig.post(signed(vendor)) == 200
    for secrets in [[new, old], [new]]:
        rig.settled()
        rig.configure(vendor, upstreams, upstream=f"signing_secret = {json.dumps(secrets)}")
        rig.replay()

    assert {holder: [status for _, status in attempts] for holder, attempts in rig.verdicts().items()} == {
        "old": [ACCEPTED, ACCEPTED, REFUSED],
        "new": [REFUSED, ACCEPTED, ACCEPTED],
        "provider": [ACCEPTED, ACCEPTED, ACCEPTED],
    }
