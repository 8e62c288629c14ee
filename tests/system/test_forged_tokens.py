"""A token that nobody signed cannot make the gateway build a tree of it."""

import base64
import json
from pathlib import Path

import pytest

from harness import ROOT, Gateway

VECTOR = json.loads((ROOT / "tests/vectors/app-store.json").read_text())[0]
CONFIG = f"""
[routes.apple]
provider = "app-store"
public_key = {json.dumps(VECTOR["public_key"])}
options = {{ bundle_id = "com.example.app", environment = "Sandbox" }}
to = "app"
[upstreams.app]
url = "stdout:"
"""
LARGE = [{"a": 0}] * 400_000


def part(value: object) -> str:
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


@pytest.mark.parametrize(("chain", "claim"), [(LARGE, 0), ([], LARGE)], ids=["header", "claims"])
def test_a_large_forgery_takes_little_memory(tmp_path: Path, chain: object, claim: object) -> None:
    token = f"{part({'alg': 'ES256', 'x5c': chain})}.{part({'data': claim})}.AAAA"
    body = json.dumps({"signedPayload": token}).encode()
    with Gateway(tmp_path, CONFIG).start() as gateway:
        before = gateway.memory("VmHWM")
        assert gateway.post("/hooks/apple", body, {"content-type": "application/json"}).status == 401
        assert gateway.memory("VmHWM") - before < 12 * len(body)
