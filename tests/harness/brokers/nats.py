"""NATS with JetStream, read by nats-py."""

import asyncio
import base64
import hashlib
import json
import os
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import nats
import nkeys
from nats.aio.client import Client

from harness.brokers.broker import Broker, Message
from harness.gateway import PATIENCE
from harness.server import HOST, listens

T = TypeVar("T")


class Nats(Broker):
    """`token` or `nkey` takes the place of the user and password. With `nkey`, `seed` is what signs in."""

    def __init__(
        self,
        folder: Path,
        *,
        tls: bool = False,
        mutual: bool = False,
        token: str | None = None,
        nkey: bool = False,
        max_payload: int = 1 << 20,
    ) -> None:
        super().__init__(folder)
        self.token = token
        self.seed: str | None = None
        self._read: dict[str, list[Message]] = {}
        self._options: dict[str, Any] = {}
        config: dict[str, Any] = {
            "listen": f"{HOST}:{self.port}",
            "max_payload": max_payload,
            "jetstream": {"store_dir": str(self.folder)},
        }
        if nkey:
            seed = nkeys.encode_seed(os.urandom(32), nkeys.PREFIX_BYTE_USER)
            self.seed = self._options["nkeys_seed_str"] = seed.decode()
            config["authorization"] = {"users": [{"nkey": nkeys.from_seed(seed).public_key.decode()}]}
            sign_in = ""
        elif token:
            config["authorization"] = {"token": token}
            sign_in = f"{token}@"
        else:
            config["authorization"] = {"user": self.user, "password": self.password}
            sign_in = f"{self.user}:{self.password}@"
        # The default of two seconds is too little on a busy machine.
        config["authorization"]["timeout"] = PATIENCE
        self.url = self._reader_url = f"nats://{sign_in}{HOST}:{self.port}"
        if tls or mutual:
            self.url = self.tls_url = f"nats+tls://{sign_in}{HOST}:{self.port}"
            self._options["tls"] = self.certificates.client_context()
            config["tls"] = {
                "cert_file": str(self.certificates.server_cert),
                "key_file": str(self.certificates.server_key),
                "ca_file": str(self.ca_file),
                "verify": mutual,
                "timeout": PATIENCE,
            }
        (self.folder / "nats.conf").write_text(json.dumps(config, indent=2))

    def start(self) -> None:
        self._read.clear()
        # It listens only once its streams are restored.
        self._run(["nats-server", "--config", "nats.conf"], lambda: listens(self.port))

    def with_client(self, work: Callable[[Client], Awaitable[T]]) -> T:
        async def connected() -> T:
            client = await nats.connect(self._reader_url, allow_reconnect=False, **self._options)
            try:
                return await work(client)
            finally:
                await client.close()

        # Playwright leaves an event loop running in the tests' thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, connected()).result()

    @staticmethod
    def stream(topic: str) -> str:
        """The name of the stream that `create` makes. It cannot have a subject's dots and wildcards."""
        return hashlib.sha256(topic.encode()).hexdigest()[:16]

    def create(self, topic: str, partitions: int = 1, **settings: Any) -> None:
        """`topic` may have wildcards. `settings` are the stream's, such as `max_msg_size`."""
        config = {"name": self.stream(topic), "subjects": [topic], "storage": "file", **settings}
        self.with_client(lambda client: _ask(client, f"CREATE.{self.stream(topic)}", config))

    def read(self, topic: str) -> list[Message]:
        """`topic` is as it was created, and each message has its own subject."""
        stream, messages = self.stream(topic), self._read.setdefault(topic, [])

        # By sequence number, since nats-py's consumers drop repeated headers.
        async def catch_up(client: Client) -> None:
            state = (await _ask(client, f"INFO.{stream}", {}))["state"]
            # The server drops a client that has 64 MiB waiting.
            at_once = max(1, min(200, (8 << 20) * state["messages"] // (state["bytes"] + 1)))
            while numbers := range(len(messages) + 1, state["last_seq"] + 1)[:at_once]:
                replies = await asyncio.gather(*(_ask(client, f"MSG.GET.{stream}", {"seq": n}) for n in numbers))
                messages.extend(_message(reply["message"]) for reply in replies)

        self.with_client(catch_up)
        return list(messages)


async def _ask(client: Client, operation: str, request: dict[str, Any]) -> Any:
    reply = await client.request(f"$JS.API.STREAM.{operation}", json.dumps(request).encode(), PATIENCE)
    answer = json.loads(reply.data)
    assert "error" not in answer, f"{operation}: {answer['error']}"
    return answer


def _message(stored: dict[str, Any]) -> Message:
    lines = base64.b64decode(stored.get("hdrs", "")).split(b"\r\n")[1:]
    fields = (line.split(b":", 1) for line in lines if line)
    headers = [(name.decode(), value.removeprefix(b" ")) for name, value in fields]
    return Message(stored["subject"], base64.b64decode(stored.get("data", "")), headers)
