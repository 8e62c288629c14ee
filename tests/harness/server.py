"""What the throwaway brokers and the trace collector share."""

import os
import socket
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from signal import Signals
from typing import Self

from harness.gateway import PATIENCE, eventually, free_port

HOST = "127.0.0.1"


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Server:
    """Entering a `with` block starts it, and leaving ends it. It keeps its port and folder over restarts."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder.resolve()
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Returns once it serves."""
        raise NotImplementedError

    def _run(
        self, command: Sequence[str | Path], ready: Callable[[], bool], env: Mapping[str, str] | None = None
    ) -> None:
        assert not self.process, "it is not running yet"
        with (self.folder / "server.log").open("ab") as log:
            process = self.process = subprocess.Popen(
                command,
                cwd=self.folder,
                # Nothing is inherited, since these servers take settings and credentials from the environment.
                env={"PATH": f"{os.environ['PATH']}:/usr/sbin", "HOME": str(self.folder), **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

        def serves() -> bool:
            if process.poll() is not None:
                raise AssertionError(f"{type(self).__name__} did not start:\n{self.log()[-4000:]}")
            return ready()

        eventually(f"{type(self).__name__} serves", serves)

    def _end_process(self) -> None:
        if self.process:
            process, self.process = self.process, None
            process.kill()
            process.wait(PATIENCE)

    def kill(self) -> None:
        self._end_process()

    def freeze(self) -> None:
        """Connections stay open, and nothing is answered."""
        assert self.process, "it is a running process"
        self.process.send_signal(Signals.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        assert self.process, "it is a running process"
        self.process.send_signal(Signals.SIGCONT)

    def log(self) -> str:
        return (self.folder / "server.log").read_text(errors="replace")

    def close(self) -> None:
        self._end_process()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
