"""The processes around the gateway: the upstream, the relay and the peers."""

import os
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from harness import eventually, free_port, request


def cpu_seconds(pid: int) -> float:
    """User and system time, with that of the children it has waited for."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def written_bytes(pid: int) -> int:
    """The cache that it has made dirty. Linux counts a whole folio for a small write, so a disk may get far less."""
    counters = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counters["write_bytes"])


def disk_bytes(folder: Path) -> int:
    """What the disk that holds `folder` has been sent, by any process."""
    device = folder.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    if not counters.exists():
        raise RuntimeError(f"{folder} is not on a block device, so its writes cannot be counted")
    sectors = int(counters.read_text().split()[6])
    return sectors * 512


@contextmanager
def serve(command: Sequence[str], folder: Path, port: int) -> Iterator[int]:
    """Yields the process's ID once it listens on `port`."""
    log = folder / f"{port}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def listens() -> bool:
        if process.poll() is not None:
            raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        eventually(f"{command[0]} listens", listens)
        yield process.pid
    finally:
        process.kill()
        process.wait()


@contextmanager
def nginx(folder: Path, port: int, locations: str, upstreams: str = "", listen: str = "") -> Iterator[int]:
    """One process, which is its own worker, and keeps bodies in memory."""
    config = folder / f"nginx-{port}.conf"
    temporary = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    # As root, nginx would hand the folder to `nobody`.
    user = "user root;" if os.geteuid() == 0 else ""
    config.write_text(f"""
        daemon off; worker_rlimit_nofile 8000; master_process off; pid nginx-{port}.pid; {user}
        events {{ worker_connections 8000; }}
        http {{
            access_log off; keepalive_requests 1000000000; {temporary}
            client_max_body_size 2m; client_body_buffer_size 2m;
            {upstreams}
            server {{ listen 127.0.0.1:{port} {listen}; {locations} }}
        }}
    """)
    with serve(["nginx", "-e", "stderr", "-p", str(folder), "-c", str(config)], folder, port) as pid:
        yield pid


class Upstream:
    """An nginx that answers 200, and counts for itself what reaches it."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}/events"
        self._own_requests = 0

    def received(self) -> int:
        self._own_requests += 1
        totals = request(self.port, "GET", "/count").body.splitlines()[2]
        return int(totals.split()[2]) - self._own_requests


def self_signed(folder: Path) -> tuple[Path, Path]:
    """A P-256 certificate, and its key."""
    cert, key = folder / "cert.pem", folder / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    names = ["-addext", "subjectAltName=DNS:localhost", "-keyout", str(key), "-out", str(cert)]
    subprocess.run(["openssl", *request.split(), *names], capture_output=True, check=True)
    return cert, key


@contextmanager
def counting_upstream(folder: Path) -> Iterator[Upstream]:
    port = free_port()
    with nginx(folder, port, "location / { return 200; } location = /count { stub_status; }"):
        yield Upstream(port)
