"""Reading a Kafka-protocol broker with librdkafka."""

import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from harness.brokers.broker import Broker, Message
from harness.gateway import PATIENCE, eventually


class Kafka(Broker):
    """There is no sign-in."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.client_settings: dict[str, Any] = {"log_level": 0, "reconnect.backoff.max.ms": 100}
        """What a librdkafka client needs to reach it."""
        self._partitions: dict[str, int] = {}
        self._read: defaultdict[tuple[str, int], list[Message]] = defaultdict(list)
        self._consumer: Consumer | None = None

    def _reader(self) -> Consumer:
        if self._consumer is None:
            settings = {
                "group.id": "reader",
                "enable.auto.commit": False,
                "auto.offset.reset": "error",
                "isolation.level": "read_uncommitted",
                "check.crcs": True,
                # Other requests wait behind a fetch.
                "fetch.wait.max.ms": 10,
                "fetch.error.backoff.ms": 10,
                "queued.min.messages": 10_000_000,
                "queued.max.messages.kbytes": 2_000_000,
            }
            self._consumer = Consumer({**self.client_settings, **settings})
        return self._consumer

    def _close_reader(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _places(self, topic: str) -> list[TopicPartition]:
        """Where the next unread record of each partition is."""
        return [TopicPartition(topic, n, len(self._read[topic, n])) for n in range(self._partitions[topic])]

    def _ends(self, topic: str) -> list[int]:
        def ask() -> list[int] | None:
            try:
                return [self._reader().get_watermark_offsets(place, PATIENCE)[1] for place in self._places(topic)]
            except KafkaException:
                # The leader has moved, or the connection was cut.
                return None

        return eventually(f"the ends of {topic} are known", ask)

    def _behind(self, topic: str, ends: list[int]) -> bool:
        return any(len(self._read[topic, n]) < end for n, end in enumerate(ends))

    def _catch_up(self, topic: str, ends: list[int]) -> None:
        deadline = time.monotonic() + PATIENCE
        trouble = None
        while self._behind(topic, ends):
            assert time.monotonic() < deadline, f"{topic} could not be read up to {ends}: {trouble}"
            for record in self._reader().consume(10_000, 0.005):
                if error := record.error():
                    assert error.code() != KafkaError._AUTO_OFFSET_RESET, "records were dropped before they were read"
                    trouble = error
                else:
                    self._keep(record)

    def _keep(self, record: Any) -> None:
        messages = self._read[record.topic(), record.partition()]
        assert record.offset() == len(messages), f"{record.topic()} skips from {len(messages)} to {record.offset()}"
        key = None if record.key() is None else record.key().decode()
        headers = [(name, value or b"") for name, value in record.headers() or []]
        properties = {"offset": record.offset(), "timestamp": record.timestamp()[1]}
        messages.append(Message(record.topic(), record.value() or b"", headers, key, record.partition(), properties))

    def _messages(self, topic: str) -> list[Message]:
        """One partition after another, since there is no order between them."""
        return [message for n in range(self._partitions[topic]) for message in self._read[topic, n]]

    def close(self) -> None:
        self._close_reader()
        super().close()
