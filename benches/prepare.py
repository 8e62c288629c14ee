"""Installs and builds what the chosen measures need."""

import os
import shutil
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path

from harness import ROOT

QHOOK_VERSION = "0.6.1"
QHOOK = ROOT / "target/peers/bin/qhook"
POSTGRESQL = {"psql": "postgresql", "pg_ctlcluster": "postgresql"}
# The programs that a measure runs besides wrk and nginx, and their Debian packages.
PACKAGES = {
    "webhook": {"webhook": "webhook"},
    "qhook": {"ip": "iproute2", "unshare": "util-linux"},
    "variants": {"openssl": "openssl"},
    "shapes": {"openssl": "openssl"},
    "baseline_postgres": POSTGRESQL,
    "postgres": POSTGRESQL,
    "batches": POSTGRESQL,
    "pull": POSTGRESQL,
    "respond": POSTGRESQL,
    "upgrade": POSTGRESQL,
    "tenants": POSTGRESQL,
    "encryption": POSTGRESQL,
}


def say(news: str) -> None:
    print(news, file=sys.stderr, flush=True)


def run(*command: str | Path) -> None:
    subprocess.run(command, cwd=ROOT, stdout=sys.stderr, check=True)


def install(packages: list[str]) -> None:
    if not shutil.which("apt-get"):
        sys.exit(f"Install these first: {' '.join(packages)}")
    say(f"Installing with apt-get: {' '.join(packages)}")
    as_root = [] if os.geteuid() == 0 else ["sudo"]
    apt = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    run(*apt, "update")
    run(*apt, "install", "--yes", "--no-install-recommends", *packages)


def prepare(measures: Collection[str]) -> None:
    programs = {"wrk": "wrk", "nginx": "nginx"}
    for measure in measures:
        programs |= PACKAGES.get(measure, {})
    if missing := {package for program, package in programs.items() if not shutil.which(program)}:
        install(sorted(missing))
    if "qhook" in measures and not QHOOK.exists():
        say(f"Building qhook {QHOOK_VERSION} into target/peers, which takes some minutes")
        run("cargo", "install", "--locked", "--root", QHOOK.parents[1], f"qhook@{QHOOK_VERSION}")
    if "POSTERN_BIN" not in os.environ:
        say("Building the release binary")
        run("cargo", "build", "--release", "--locked", "--features", "full")
    needs_last_release = {"upgrade", "baseline", "baseline_postgres"} & set(measures)
    if needs_last_release and "POSTERN_PREVIOUS_BIN" not in os.environ:
        run(ROOT / "scripts/previous-release", "--release")
