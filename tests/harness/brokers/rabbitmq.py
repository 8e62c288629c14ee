"""RabbitMQ, read by pika."""

import subprocess
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pika
from pika.adapters.blocking_connection import BlockingChannel, BlockingConnection
from pika.exceptions import AMQPError

from harness.brokers.broker import Broker, Message
from harness.gateway import PATIENCE, eventually, free_port
from harness.server import HOST, listens

# The one on the PATH insists on the system's user and folders.
PROGRAM = "/usr/lib/rabbitmq/bin/rabbitmq-server"


class RabbitMq(Broker):
    """It listens both at `plain_url` and at `tls_url`; `tls` says which of them `url` and `port` are."""

    max_message_size = 2 << 20

    def __init__(self, folder: Path, *, tls: bool = False, mutual: bool = False) -> None:
        super().__init__(folder)
        self.plain_port, self.tls_port = self.port, free_port()
        self.plain_url = f"amqp://{self.user}:{self.password}@{HOST}:{self.plain_port}/%2f"
        self.tls_url = f"amqps://{self.user}:{self.password}@{HOST}:{self.tls_port}/%2f"
        self.url, self.port = (self.tls_url, self.tls_port) if tls or mutual else (self.plain_url, self.plain_port)
        self._epmd_port, self._node_port = free_port(), free_port()
        self._epmd: subprocess.Popen[bytes] | None = None
        self._reader: BlockingConnection | None = None
        self._channels: dict[str, BlockingChannel] = {}
        self._read: dict[str, list[Message]] = {}
        self._quorum: set[str] = set()
        (self.folder / "plugins").write_text("[].\n")
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp.default = {HOST}:{self.plain_port}\n"
            f"listeners.ssl.default = {HOST}:{self.tls_port}\n"
            f"ssl_options.cacertfile = {self.ca_file}\n"
            f"ssl_options.certfile = {self.certificates.server_cert}\n"
            f"ssl_options.keyfile = {self.certificates.server_key}\n"
            f"ssl_options.verify = {'verify_peer' if mutual else 'verify_none'}\n"
            f"ssl_options.fail_if_no_peer_cert = {'true' if mutual else 'false'}\n"
            f"default_user = {self.user}\n"
            f"default_pass = {self.password}\n"
            f"max_message_size = {self.max_message_size}\n"
            # The reader holds a classic queue's messages unacknowledged.
            "consumer_timeout = 86400000\n"
        )

    def start(self) -> None:
        if not self._epmd:
            # Otherwise Erlang starts one as a daemon, and leaves it behind.
            self._epmd = subprocess.Popen(
                ["epmd", "-address", HOST, "-port", str(self._epmd_port)], stderr=subprocess.DEVNULL
            )
            eventually("epmd listens", lambda: listens(self._epmd_port))
        env = {
            "LANG": "C.UTF-8",
            "ERL_EPMD_PORT": str(self._epmd_port),
            "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
            # The script then becomes the server, so that signals reach it.
            "RUNNING_UNDER_SYSTEMD": "true",
            # In place of defaults that pin threads to cores and size tables for a million processes.
            "RABBITMQ_SERVER_ERL_ARGS": "+sbwt none +sbwtdcpu none +sbwtdio none",
            "RABBITMQ_NODENAME": "rabbit@localhost",
            "RABBITMQ_DIST_PORT": str(self._node_port),
            "RABBITMQ_CONF_ENV_FILE": str(self.folder / "absent"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(self.folder / "absent.config"),
            "RABBITMQ_CONFIG_FILE": str(self.folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.folder / "data"),
            "RABBITMQ_LOG_BASE": str(self.folder),
            "RABBITMQ_LOGS": "-",
        }
        self._run([PROGRAM], lambda: listens(self.plain_port) and listens(self.tls_port), env)
        for queue in self._quorum:
            self._wait_for_log(queue)

    def kill(self) -> None:
        super().kill()
        self._channels.clear()
        if self._reader:
            with suppress(AMQPError):
                self._reader.close()
            self._reader = None

    def close(self) -> None:
        self.kill()
        if self._epmd:
            self._epmd.kill()
            self._epmd.wait(PATIENCE)
            self._epmd = None

    def _connect(self) -> BlockingConnection:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            # pika sends heartbeats only while it is being called.
            return BlockingConnection(pika.URLParameters(f"{self.plain_url}?heartbeat=0"))

    @contextmanager
    def channel(self) -> Iterator[BlockingChannel]:
        with self._connect() as connection:
            yield connection.channel()

    def create(
        self, topic: str, partitions: int = 1, *, quorum: bool = False, arguments: Mapping[str, Any] | None = None
    ) -> None:
        """A queue, which the default exchange reaches by its name."""
        kind = {"x-queue-type": "quorum"} if quorum else {}
        with self.channel() as channel:
            channel.queue_declare(topic, durable=True, arguments={**kind, **(arguments or {})})
        if quorum:
            self._quorum.add(topic)
            # A kill breaks the queue until this table is saved, half a second later, which its header shows.
            (names,) = self.folder.glob("data/*/quorum/*/names.dets")
            eventually("the queue is registered on disk", lambda: names.read_bytes()[8:12] == b"\0\0\0\1")

    def bind(self, queue: str, exchange: str, pattern: str) -> None:
        """Makes the topic exchange if there is none."""
        with self.channel() as channel:
            channel.exchange_declare(exchange, "topic", durable=True)
            channel.queue_bind(queue, exchange, pattern)

    def _channel_for(self, queue: str) -> BlockingChannel:
        self._reader = self._reader or self._connect()
        if queue not in self._channels or self._channels[queue].is_closed:
            self._channels[queue] = self._reader.channel()
            if queue not in self._quorum or queue not in self._read:
                self._read[queue] = []
        return self._channels[queue]

    def _wait_for_log(self, queue: str) -> None:
        """A quorum queue answers a get only once it has recovered, and has earlier acknowledgements on disk."""
        delivery, properties, body = self._channel_for(queue).basic_get(queue, auto_ack=True)
        if delivery:
            self._read[queue].append(_message(delivery, properties, body or b""))

    def read(self, topic: str) -> list[Message]:
        """`topic` names the queue, and each message has its routing key. What was read no longer fills the queue.

        A classic queue can lose acknowledgements in a kill, which would look like duplicates. So it gets none, and is
        read afresh after a kill. A quorum queue keeps them, so it gets them and its messages are remembered here.
        """
        channel = self._channel_for(topic)
        messages = self._read[topic]

        def keep(_: BlockingChannel, delivery: Any, properties: Any, body: bytes) -> None:
            messages.append(_message(delivery, properties, body))

        total = len(messages) + (channel.queue_declare(topic, passive=True).method.message_count or 0)
        deadline = time.monotonic() + PATIENCE
        while len(messages) < total:
            # Exactly so many, so that none is on its way when the consumer is cancelled.
            goal = min(total, len(messages) + 0xFFFF)
            channel.basic_qos(prefetch_count=goal - len(messages))
            consumer = channel.basic_consume(topic, keep)
            while len(messages) < goal:
                assert time.monotonic() < deadline, f"{topic} gave {len(messages)} of {total} messages"
                channel.connection.process_data_events(1)
            channel.basic_cancel(consumer)
            if topic in self._quorum:
                channel.basic_ack(multiple=True)
                self._wait_for_log(topic)
        return list(messages)


def _message(delivery: Any, properties: Any, body: bytes) -> Message:
    headers = [
        (name, value if isinstance(value, bytes) else str(value).encode())
        for name, value in (properties.headers or {}).items()
        # A quorum queue adds it to some.
        if name != "x-delivery-count"
    ]
    return Message(delivery.routing_key, body, headers, properties={**vars(properties), "exchange": delivery.exchange})
