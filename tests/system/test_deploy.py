"""The examples in deploy/ and in the deployment guide fit the binary."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from loopback import self_signed

from harness import ROOT, TOKEN, Gateway, binary

DEPLOY = ROOT / "deploy"
OBJECTS = {item["kind"]: item for item in yaml.safe_load_all((DEPLOY / "kubernetes/postern.yaml").read_text())}
CONFIGS = {path.parent.name: path.read_text() for path in DEPLOY.glob("*/gateway.toml")}
CONFIGS["kubernetes"] = OBJECTS["ConfigMap"]["data"]["gateway.toml"]
SNIPPETS = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
ROUTE = "[routes.github]\nprovider = 'github'\nsecret = 'example'\nto = 'out'\n[upstreams.out]\nurl = 'stdout:'"


def check(config: str, folder: Path) -> None:
    (folder / "gateway.toml").write_text(config)
    variables = {name: TOKEN + name for name in re.findall(r'env = "(\w+)"', config)}
    variables["DATABASE_URL"] = "postgres://postern@127.0.0.1/postern"
    result = subprocess.run([binary(), "check"], cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", CONFIGS)
def test_a_shipped_config_passes_check(name: str, tmp_path: Path) -> None:
    check(CONFIGS[name], tmp_path)


def test_the_guides_snippets_pass_check(tmp_path: Path) -> None:
    assert SNIPPETS
    (tmp_path / "tls").mkdir()
    certificate, key = self_signed(tmp_path)
    for snippet in SNIPPETS:
        for name in re.findall(r'"(tls/[^"]+)"', snippet):
            (tmp_path / name).write_bytes(certificate.read_bytes() + key.read_bytes())
        check(snippet + ROUTE, tmp_path)


def test_the_pods_probes_ports_and_volume_fit_its_config(tmp_path: Path) -> None:
    config = tomllib.loads(CONFIGS["kubernetes"])
    [container] = OBJECTS["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    listeners = {port["name"]: f"0.0.0.0:{port['containerPort']}" for port in container["ports"]}
    assert listeners == {"hooks": config["server"]["listen"], "admin": config["admin"]["listen"]}

    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert Path(config["journal"]["path"]).is_relative_to(mounts["journal"])
    assert f"POSTERN_CONFIG={mounts['config']}/gateway.toml" in (DEPLOY / "docker/Dockerfile").read_text()

    with Gateway(tmp_path, ROUTE) as gateway:
        gateway.start()
        for kind in ["startupProbe", "livenessProbe", "readinessProbe"]:
            probe = container[kind]["httpGet"]
            assert (probe["port"], gateway.probe(probe["path"])) == ("admin", 200)


def test_systemd_accepts_the_unit_and_rates_it_as_hardened(tmp_path: Path) -> None:
    unit = tmp_path / "postern.service"
    unit.write_text((DEPLOY / "systemd/postern.service").read_text().replace("/usr/local/bin/postern", str(binary())))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # A misspelt setting is only a warning.
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], check=True)
