"""A gateway that publishes to a broker, and the brokers that its tests share."""

import base64
import json
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from harness.brokers import Broker, KafkaMock, Message, Nats, RabbitMq, Redis, Sqs, Tansu, aws_environment
from harness.gateway import SECRET, Gateway, eventually, github_headers

KINDS: dict[str, Callable[[Path], Broker]] = {
    "nats": Nats,
    "rabbitmq": RabbitMq,
    "redis": Redis,
    "sqs": Sqs,
    "tansu": Tansu,
    "kafka-mock": KafkaMock,
}
QUICK = (
    "retry = { initial = '50ms', max_delay = '200ms' }\n"
    "circuit_breaker = { probe_interval = '50ms', max_probe_interval = '200ms' }\n"
)


class Brokers(ExitStack):
    """Starts each kind once, when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._started: dict[str, Any] = {}

    def __getitem__(self, kind: str) -> Any:
        if kind not in self._started:
            self._started[kind] = self.enter_context(KINDS[kind](self._folder / kind))
        return self._started[kind]


def new_name() -> str:
    return f"t{uuid.uuid4().hex[:12]}"


def new_topic(broker: Broker, partitions: int = 1) -> str:
    """Of the kind that keeps order and survives a kill."""
    topic = new_name() + (".fifo" if isinstance(broker, Sqs) else "")
    if isinstance(broker, RabbitMq):
        broker.create(topic, quorum=True)
    else:
        broker.create(topic, partitions)
    return topic


def config(upstream: str, *, to: str = "'bus'", more: str = "") -> str:
    return (
        f"[routes.github]\nprovider = 'github'\nsecret = '{SECRET}'\nto = [{to}]\n[upstreams.bus]\n{upstream}\n{more}"
    )


class Publisher(Gateway):
    def launch(self, env: Mapping[str, str] | None = None) -> None:
        self.start(env=aws_environment(self.folder / "home") | dict(env or {}))

    def send(
        self, body: bytes, headers: Mapping[str, str] | None = None, kind: str = "push", path: str = "/hooks/github"
    ) -> str:
        """Gives the event's ID."""
        reply = self.post(path, body, github_headers(str(uuid.uuid4()), body, kind) | dict(headers or {}))
        assert reply.status == 200, reply.body
        return str(reply.json()["id"])

    def delivery(self, event: str) -> Any:
        return self.get(f"events/{event}")["deliveries"][0]

    def settled(self, event: str) -> Any:
        """Its first delivery, once that is no longer pending."""
        eventually("the event is settled", lambda: self.get(f"events/{event}")["status"] != "pending")
        return self.delivery(event)

    def delivered(self, event: str) -> None:
        delivery = self.settled(event)
        assert delivery["status"] == "delivered", delivery

    def error(self, event: str, attempts: int = 1) -> str:
        """That of the last attempt, once there have been so many."""
        eventually("there are attempts", lambda: self.delivery(event)["attempt_count"] >= attempts)
        delivery = self.delivery(event)
        assert delivery["status"] == "pending", delivery
        return str(delivery["attempts"][-1]["error"])

    def drained(self) -> None:
        eventually("nothing is pending", lambda: self.get("status")["events"]["pending"] == 0)
        assert self.get("status")["events"]["dead"] == 0

    def upstream(self) -> Any:
        return next(each for each in self.get("upstreams")["items"] if each["name"] == "bus")

    def breaker(self) -> str:
        return str(self.upstream()["breaker"])

    def reload(self, text: str) -> None:
        self.configure(text)
        reply = self.api("POST", "reload")
        assert reply.status == 200, reply.body


@contextmanager
def publishing(folder: Path, text: str, env: Mapping[str, str] | None = None) -> Iterator[Publisher]:
    with Publisher(folder / "gateway", text) as gateway:
        gateway.launch(env)
        yield gateway
        assert "panicked" not in gateway.log()
        assert Broker.password not in gateway.log()


def as_the_manual_says(broker: Broker, message: Message) -> Message:
    """Undoes what SQS needs done to a body and its headers."""
    if not isinstance(broker, Sqs):
        return message
    encoding = message.header("postern-encoding")
    body = {None: bytes, b"base64": base64.b64decode, b"empty": lambda _: b""}[encoding](message.body)
    headers = [(name, value.encode()) for name, value in json.loads(message.header("postern-headers") or b"")]
    return Message(message.topic, body, headers, message.key, properties=message.properties)


def read(broker: Broker, topic: str) -> list[Message]:
    return [as_the_manual_says(broker, message) for message in broker.read(topic)]
