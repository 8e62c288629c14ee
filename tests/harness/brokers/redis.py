"""Redis, read by redis-py."""

from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from harness.brokers.broker import Broker, Message
from harness.gateway import PATIENCE, free_port
from harness.server import HOST


class Redis(Broker):
    """It listens both at `plain_url` and at `tls_url`; `tls` says which of them `url` and `port` are."""

    def __init__(self, folder: Path, *, tls: bool = False, mutual: bool = False, appendfsync: str = "always") -> None:
        super().__init__(folder)
        self.plain_port, self.tls_port = self.port, free_port()
        self.plain_url = f"redis://{self.user}:{self.password}@{HOST}:{self.plain_port}"
        self.tls_url = f"rediss://{self.user}:{self.password}@{HOST}:{self.tls_port}"
        self.url, self.port = (self.tls_url, self.tls_port) if tls or mutual else (self.plain_url, self.plain_port)
        self._read: dict[str, tuple[bytes, list[Message]]] = {}
        (self.folder / "redis.conf").write_text(f"""
            bind {HOST}
            port {self.plain_port}
            tls-port {self.tls_port}
            tls-cert-file "{self.certificates.server_cert}"
            tls-key-file "{self.certificates.server_key}"
            tls-ca-cert-file "{self.ca_file}"
            tls-auth-clients {"yes" if mutual else "no"}
            user default off
            user {self.user} on >{self.password} ~* &* +@all
            save ""
            appendonly yes
            appendfsync {appendfsync}
            # A rewrite forks a process that would outlive a kill.
            auto-aof-rewrite-percentage 0
        """)

    def start(self) -> None:
        def answers() -> bool:
            try:
                return bool(self.command("PING"))
            except redis.ConnectionError:
                return False

        self._read.clear()
        self._run(["redis-server", "./redis.conf"], answers)

    def command(self, *words: str | bytes | int) -> Any:
        """The raw reply, in which an entry's fields may repeat."""
        connection = redis.Connection(
            host=HOST,
            port=self.plain_port,
            username=self.user,
            password=self.password,
            protocol=2,
            socket_timeout=PATIENCE,
            retry=Retry(NoBackoff(), 0),
        )
        try:
            connection.send_command(*words)
            return connection.read_response()
        finally:
            connection.disconnect()

    def create(self, topic: str, partitions: int = 1) -> None:
        """The first entry makes the stream."""

    def read(self, topic: str) -> list[Message]:
        """Entries that were trimmed after being read are still given."""
        last, messages = self._read.get(topic, (b"0-0", []))
        while entries := self.command("XRANGE", topic, b"(" + last, "+", "COUNT", 2000):
            messages.extend(_message(topic, *entry) for entry in entries)
            last = entries[-1][0]
            self._read[topic] = last, messages
        return list(messages)


def _message(topic: str, entry_id: bytes, flat: list[bytes]) -> Message:
    fields = [(name.decode(), value) for name, value in zip(flat[::2], flat[1::2], strict=True)]
    bodies = [value for name, value in fields if name == "body"]
    assert len(bodies) == 1, f"an entry of {topic} has {len(bodies)} bodies"
    headers = [(name, value) for name, value in fields if name != "body"]
    return Message(topic, bodies[0], headers, properties={"id": entry_id.decode()})
