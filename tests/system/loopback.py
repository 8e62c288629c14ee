"""Other people's servers on 127.0.0.1, for as long as a test needs them."""

import os
import socket
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from harness import eventually

SELF_SIGNED = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=loopback"
    " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
)


def self_signed(folder: Path) -> tuple[Path, Path]:
    """A certificate for 127.0.0.1, and its key."""
    certificate, key = folder / "loopback.pem", folder / "loopback.key"
    subprocess.run([*SELF_SIGNED.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key


@contextmanager
def listening(
    command: Sequence[str], folder: Path, ports: Sequence[int], env: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Runs the command in the folder, with its output in COMMAND.log, and waits until the ports are open."""
    log = folder / f"{command[0]}.log"
    with log.open("ab") as output:
        process = subprocess.Popen(command, cwd=folder, env={**os.environ, **(env or {})}, stdout=output, stderr=output)

    def accepts(port: int) -> bool:
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        eventually(f"{command[0]} listens", lambda: all(map(accepts, ports)))
        yield
    finally:
        process.kill()
        process.wait()
