"""Load at a fixed rate, on raw sockets, so that the sender adds little to what it times."""

import itertools
import os
import re
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from load import CONNECTIONS
from payloads import pool

PATIENCE = 30
CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


def requests() -> Iterator[bytes]:
    for head, tail in itertools.cycle(pool()):
        yield b"".join((head, os.urandom(18).hex().encode(), tail))


class Connection:
    """One end of an HTTP/1.1 connection, with one message under way at a time."""

    def __init__(self, stream: socket.socket) -> None:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream.setblocking(False)
        self.fileno, self.send, self.close = stream.fileno, stream.sendall, stream.close
        self._stream, self._received = stream, b""

    def read(self) -> bytes | None:
        """Takes what has arrived, and returns the message's head once all of it is there."""
        if not (more := self._stream.recv(65536)):
            raise ConnectionError("the gateway closed a connection")
        self._received += more
        head, ended, body = self._received.partition(b"\r\n\r\n")
        length = CONTENT_LENGTH.search(head)
        if not ended or (length and len(body) < int(length[1])):
            return None
        self._received = b""
        return head


def connect(port: int) -> closing[Connection]:
    return closing(Connection(socket.create_connection(("127.0.0.1", port))))


def is_success(head: bytes) -> bool:
    return head.startswith(b"HTTP/1.1 2")


@dataclass
class Timings:
    """In seconds from when each event was due, so that a stall counts against every event it holds up."""

    sent: list[float] = field(default_factory=list)
    answered: list[float] = field(default_factory=list)
    refused: int = 0


def send_at_rate(port: int, rate: int, seconds: int, each_second: Callable[[], object] = lambda: None) -> Timings:
    timings, upcoming, total = Timings(), requests(), rate * seconds
    request = next(upcoming)
    with ExitStack() as stack:
        free = deque(stack.enter_context(connect(port)) for _ in range(CONNECTIONS))
        due_times: dict[Connection, float] = {}
        start = time.perf_counter()
        while len(timings.answered) < total:
            due = start + len(timings.sent) / rate
            can_send = bool(free) and len(timings.sent) < total
            wait = max(due - time.perf_counter(), 0) if can_send else PATIENCE
            # Python rounds the timeouts of poll and epoll up to a millisecond.
            ready, _, _ = select.select(list(due_times), [], [], wait)
            now = time.perf_counter()
            if not ready and not can_send:
                raise TimeoutError("the gateway stopped answering")
            for connection in ready:
                if head := connection.read():
                    timings.answered.append(now - due_times.pop(connection))
                    timings.refused += not is_success(head)
                    free.append(connection)
            if can_send and now >= due:
                connection = free.popleft()
                due_times[connection] = due
                timings.sent.append(time.perf_counter() - due)
                connection.send(request)
                request = next(upcoming)
                if len(timings.sent) % rate == 0:
                    each_second()
    return timings
