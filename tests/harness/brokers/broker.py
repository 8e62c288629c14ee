"""What every broker offers."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from harness.brokers.certificates import Certificates
from harness.server import HOST, Server


@dataclass(frozen=True)
class Message:
    topic: str
    body: bytes
    headers: list[tuple[str, bytes]]
    key: str | None = None
    partition: int = 0
    properties: dict[str, Any] = field(default_factory=dict)

    def header(self, name: str) -> bytes | None:
        """For a header that is not repeated."""
        values = [value for given, value in self.headers if given == name]
        assert len(values) <= 1, f"{name} is repeated: {values}"
        return values[0] if values else None


class Broker(Server):
    url: str
    user = "postern"
    password = "test-broker-password"

    def create(self, topic: str, partitions: int = 1) -> None:
        """Makes a durable place that keeps what is published under `topic`."""
        raise NotImplementedError

    def read(self, topic: str) -> list[Message]:
        """All that it holds there, in order. Reading removes nothing, so what a kill lost is missing afterwards."""
        raise NotImplementedError

    def url_through(self, port: int) -> str:
        """`url` with another port, such as a relay's."""
        return self.url.replace(f"{HOST}:{self.port}", f"{HOST}:{port}")

    def upstream(self, topic: str, port: int | None = None) -> str:
        """The TOML lines of an upstream that publishes there, through `port` if that is given."""
        return f"url = '{self.url_through(port or self.port)}'\ntopic = '{topic}'\n"

    @cached_property
    def certificates(self) -> Certificates:
        return Certificates(self.folder / "certificates")

    @property
    def ca_file(self) -> Path:
        return self.certificates.ca_file

    @property
    def client_cert(self) -> Path:
        return self.certificates.client_cert

    @property
    def client_key(self) -> Path:
        return self.certificates.client_key
