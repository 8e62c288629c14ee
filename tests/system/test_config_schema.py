"""docs/gateway.schema.json and the manual name exactly the keys that the binary reads."""

import json
import re
import subprocess
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from jsonschema import Draft202012Validator

from harness.gateway import PATIENCE, ROOT, binary

SCHEMA = json.loads((ROOT / "docs/gateway.schema.json").read_text())
VALIDATOR = Draft202012Validator(SCHEMA)
PRESETS = sorted((ROOT / "providers").glob("*.toml"))
ADDRESS_KEYS = {"allow_ips", "deny_ips", "trusted_proxies"}
BROKER_URLS = {
    ("username",): "nats://localhost",
    ("password",): "nats://localhost",
    ("credentials",): "nats://localhost",
    ("aws",): "sqs:http://localhost/1/x",
}
MINIMAL = "[upstreams.x]\nurl = 'stdout:'\n[routes.x]\nprovider = 'Stripe'\nsecret = 's'\nto = 'x'\n"

# Some keys are read only beside others. Every name that a user chooses is `x`.
SURROUNDINGS = """
server.tls = { cert = "x", key = "x", certificates = { cert = "x", key = "x" }, acme.domains = "example.com" }
admin.tls = { cert = "x", key = "x" }
journal.url = "postgres://localhost/x"
providers.x = { options.x = {}, check = { algorithm = "jwt", signature.from = "header:x" } }
routes.x = { provider = "x", to = "x" }
upstreams.x = { url = "stdout:", client_cert = "x", client_key = "x" }
"""


def tables(node: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], frozenset[str]]]:
    """Every place where the schema allows a table with fixed keys, and those keys."""
    name = node.get("$ref", "").rpartition("/")[2]
    # This one nests without end, and has no fixed keys.
    if name and name != "schemasByType":
        yield from tables(SCHEMA["$defs"][name], path)
    for alternative in node.get("anyOf", []):
        yield from tables(alternative, path)
    if isinstance(node.get("additionalProperties"), dict):
        yield from tables(node["additionalProperties"], (*path, "x"))
    if "properties" in node:
        yield path, frozenset(node["properties"])
        for key, child in node["properties"].items():
            yield from tables(child, (*path, key))


TABLES = dict(tables(SCHEMA))


def inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


def postern(folder: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [str(binary()), *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE, check=False)


def problems(folder: Path, config: str) -> list[dict[str, Any]]:
    (folder / "gateway.toml").write_text(config)
    return [found for found in json.loads(postern(folder, "check", "--json").stdout)["problems"] if found["is_error"]]


def test_the_schema_is_valid_and_describes_every_key() -> None:
    Draft202012Validator.check_schema(SCHEMA)
    for table in [SCHEMA, *SCHEMA["$defs"].values()]:
        assert [key for key, value in table.get("properties", {}).items() if not value.get("description")] == []


@pytest.mark.parametrize("path", TABLES, ids=lambda path: ".".join(path) or "root")
def test_each_table_has_the_keys_that_the_binary_knows(tmp_path: Path, path: tuple[str, ...]) -> None:
    config = table = tomllib.loads(SURROUNDINGS)
    if path[:3] == ("upstreams", "x", "token"):
        config["upstreams"]["x"] = {"url": "pull:"}
    elif path[:2] == ("upstreams", "x") and path[2:3] in BROKER_URLS:
        config["upstreams"]["x"] = {"url": BROKER_URLS[path[2:3]]}
    for key in path:
        if not isinstance(table.get(key), dict):
            table[key] = {}
        if key == "ca_file" and ADDRESS_KEYS.intersection(path):
            table["url"] = "http://127.0.0.1:1/ips"
        table = table[key]
    table["zzzz"] = 1

    found = problems(tmp_path, "\n".join(f"{key} = {inline(value)}" for key, value in config.items()))

    said = "\n".join(f"{each['message']}\n{each['help']}" for each in found if "zzzz" in each["key"] + each["message"])
    listed = re.search(r"(?:the choices are:|expected(?: one of)?) (.+)", said)
    assert listed, found
    known = set(re.split(r", | or ", listed[1].replace("`", "")))
    # `extends` is taken out before the rest of a provider is read.
    assert known | ({"extends"} if path == ("providers", "x") else set()) == TABLES[path]


def test_the_manual_names_every_key() -> None:
    def quoted_words(page: str) -> set[str]:
        prose = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / page).read_text())
        return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", prose))))

    configuration, schemes = quoted_words("configuration.md"), quoted_words("schemes.md")
    for path, keys in TABLES.items():
        is_scheme_language = "providers" in path or "reply" in path
        assert keys <= (schemes if is_scheme_language else configuration), path


def test_the_checked_in_config_fits() -> None:
    VALIDATOR.validate(tomllib.loads((ROOT / "gateway.toml").read_text()))


@pytest.mark.parametrize("options", [(), ("--domain", "hooks.example.com")])
def test_what_init_writes_fits(tmp_path: Path, options: tuple[str, ...]) -> None:
    assert postern(tmp_path, "init", *(preset.stem for preset in PRESETS), *options).returncode == 0
    config = tomllib.loads((tmp_path / "gateway.toml").read_text())
    assert len(config["routes"]) == len(PRESETS)
    VALIDATOR.validate(config)


def test_every_preset_fits_as_a_provider() -> None:
    providers = {preset.stem: tomllib.loads(preset.read_text()) for preset in PRESETS}
    assert "stripe" in providers
    VALIDATOR.validate({**tomllib.loads(MINIMAL), "providers": providers})


@pytest.mark.parametrize(
    ("line", "is_valid"),
    [
        ("max_body = 1048576", True),
        ("max_body = '1.5 MB'", True),
        ("max_body = '1,5 MB'", False),
        ("quiet_after = '1h 30m'", True),
        ("quiet_after = 30", False),
        ("rate_limit = '5000 per hour'", True),
        ("rate_limit = { rate = '1/s', burst = '5' }", True),
        ("rate_limit = { burst = 5 }", False),
        ("tolerance = 'Off'", True),
        ("methods = 'put'", True),
        ("methods = ['TRACE']", False),
        ("on_invalid = 'Accept'", True),
        ("dedupe = false", True),
        ("dedupe = { by = '.id', window = '3 days' }", True),
        ("allow_ips = '192.0.2.0/24'", True),
        ("allow_ips = 'provider'", True),
        ("allow_ips = ['192.0.2.7', { url = 'http://127.0.0.1:1/ips', select = '.[]', refresh = '5m' }]", True),
        ("allow_ips = { select = '.[]' }", False),
        ("allow_ips = { file = 'x', url = 'http://127.0.0.1:1/ips' }", False),
        ("keep_body = 'Until_Delivered'", True),
        ("keep_body = 'never'", False),
        ("[journal]\nencryption_key = []", False),
        ("[admin.tokens.x]\ntoken = 'a-token-for-prometheus-0123456789'\naccess = 'Metrics'", True),
        ("unverified.rate_limit = false", False),
        ("reply.status = 404", False),
        ("secrte = 's'", False),
        ("[server]\nlisten = 9000\nwatch = 'yes'", True),
        ("[server]\nmax_connections = 0", False),
        ("[admin]\ntoken = { env = 'A', file = 'b' }", False),
        ("[upstreams.'a b']\nurl = 'stdout:'", False),
    ],
)
def test_schema_and_binary_agree_on_a_spelling(tmp_path: Path, line: str, is_valid: bool) -> None:
    assert VALIDATOR.is_valid(tomllib.loads(MINIMAL + line)) == is_valid
    assert (problems(tmp_path, MINIMAL + line) == []) == is_valid
