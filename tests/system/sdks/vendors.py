"""How each SDK signs and checks. All checks run with the SDK's default tolerance."""

import base64
import json
import subprocess
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from urllib.parse import parse_qsl, urlencode

import openai
import standardwebhooks
import stripe
import svix.webhooks
from slack_sdk.signature import SignatureVerifier
from twilio.request_validator import RequestValidator

from harness import SECRET
from sdks.upstream import OCTOKIT, Message, RefusedError, serve, serve_octokit

PUBLIC_URL = "https://hooks.example.com/hooks/sdk"
JSON = {"content-type": "application/json"}
FORM = {"content-type": "application/x-www-form-urlencoded"}
# Every payload holds it, so that a test can change it without breaking the syntax.
AMOUNT = "2400"
TEXT = "Zoë paid 24 € & left 🎉"


def whsec(seed: str) -> str:
    return "whsec_" + base64.b64encode(seed.encode().ljust(32, b".")).decode()


WHSEC = whsec("provider")


@dataclass(frozen=True)
class Vendor:
    provider: str
    secret: str
    sign: Callable[[int], Message]
    """An event, signed as of that Unix time."""
    upstream: Callable[[], AbstractContextManager[int]]
    signs_time: bool = True


def payload() -> str:
    """Indented and not ASCII, so that a gateway which parsed and rewrote it would break the signature."""
    data = {"id": "batch_1", "amount": AMOUNT, "note": TEXT}
    event = {"id": "evt_1", "object": "event", "type": "batch.completed", "data": data}
    return json.dumps(event, indent=2, ensure_ascii=False) + "\n"


def require(valid: bool) -> None:
    if not valid:
        raise RefusedError("the SDK found the request invalid")


def sign_stripe(time: int) -> Message:
    signature = stripe.WebhookSignature.generate_signature_header(payload(), WHSEC, time)
    return Message(payload().encode(), {**JSON, "stripe-signature": signature})


def check_stripe(message: Message) -> None:
    stripe.Webhook.construct_event(message.body, message.headers.get("stripe-signature"), WHSEC)


def sign_standard(signer: standardwebhooks.Webhook | svix.webhooks.Webhook, prefix: str, time: int) -> Message:
    signature = signer.sign("msg_1", datetime.fromtimestamp(time, UTC), payload())
    headers = {f"{prefix}-id": "msg_1", f"{prefix}-timestamp": str(time), f"{prefix}-signature": signature}
    return Message(payload().encode(), JSON | headers)


def standard_upstream(secret: str) -> AbstractContextManager[int]:
    verifier = standardwebhooks.Webhook(secret)
    return serve(lambda sent: verifier.verify(sent.body, sent.headers), standardwebhooks.WebhookVerificationError)


def check_svix(message: Message) -> None:
    svix.webhooks.Webhook(WHSEC).verify(message.body, message.headers)


def check_openai(message: Message) -> None:
    with openai.OpenAI(api_key="unused", base_url="http://127.0.0.1", webhook_secret=WHSEC) as client:
        client.webhooks.unwrap(message.body, message.headers)


def sign_slack(body: str, content_type: dict[str, str], time: int) -> Message:
    signature = SignatureVerifier(SECRET).generate_signature(timestamp=str(time), body=body)
    headers = {"x-slack-request-timestamp": str(time), "x-slack-signature": signature}
    return Message(body.encode(), content_type | headers)


def check_slack(message: Message) -> None:
    require(SignatureVerifier(SECRET).is_valid_request(message.body, message.headers))


def sign_github(_time: int) -> Message:
    body = payload().encode()
    signature = subprocess.check_output([*OCTOKIT, "sign", SECRET], input=body).decode()
    return Message(body, {**JSON, "x-github-event": "push", "x-github-delivery": "1", "x-hub-signature-256": signature})


def sign_twilio_form(_time: int) -> Message:
    fields, query = {"MessageSid": "SM1", "From": "+15555550123", "Body": TEXT, "Amount": AMOUNT}, "?shop=a%20b"
    signature = RequestValidator(SECRET).compute_signature(PUBLIC_URL + query, fields)
    return Message(urlencode(fields).encode(), {**FORM, "x-twilio-signature": signature}, query)


def sign_twilio_json(_time: int) -> Message:
    validator = RequestValidator(SECRET)
    query = f"?bodySHA256={validator.compute_hash(payload())}"
    signature = validator.compute_signature(PUBLIC_URL + query, {})
    return Message(payload().encode(), {**JSON, "x-twilio-signature": signature}, query)


def check_twilio(message: Message) -> None:
    """Like any Twilio service behind a proxy, it checks against the public URL rather than its own."""
    body = message.body.decode()
    fields = dict(parse_qsl(body)) if message.headers["content-type"] == FORM["content-type"] else body
    signature = message.headers.get("x-twilio-signature", "")
    require(RequestValidator(SECRET).validate(PUBLIC_URL + message.query, fields, signature))


sign_standard_webhooks = partial(sign_standard, standardwebhooks.Webhook(WHSEC), "webhook")
slack_command = urlencode({"command": "/pay", "text": f"{AMOUNT} {TEXT}"})

VENDORS = {
    "stripe": Vendor("stripe", WHSEC, sign_stripe, partial(serve, check_stripe, stripe.SignatureVerificationError)),
    # OpenAI's SDK cannot sign, and its scheme is Standard Webhooks.
    "openai": Vendor(
        "openai", WHSEC, sign_standard_webhooks, partial(serve, check_openai, openai.InvalidWebhookSignatureError)
    ),
    "svix": Vendor(
        "svix",
        WHSEC,
        partial(sign_standard, svix.webhooks.Webhook(WHSEC), "svix"),
        partial(serve, check_svix, svix.webhooks.WebhookVerificationError),
    ),
    "standardwebhooks": Vendor("standard-webhooks", WHSEC, sign_standard_webhooks, partial(standard_upstream, WHSEC)),
    "slack-event": Vendor("slack", SECRET, partial(sign_slack, payload(), JSON), partial(serve, check_slack)),
    "slack-command": Vendor("slack", SECRET, partial(sign_slack, slack_command, FORM), partial(serve, check_slack)),
    "octokit": Vendor("github", SECRET, sign_github, partial(serve_octokit, SECRET), signs_time=False),
    "twilio-form": Vendor("twilio", SECRET, sign_twilio_form, partial(serve, check_twilio), signs_time=False),
    "twilio-json": Vendor("twilio", SECRET, sign_twilio_json, partial(serve, check_twilio), signs_time=False),
}
