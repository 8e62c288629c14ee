"""librdkafka's mock cluster, which runs in threads of this process."""

import ctypes
import re
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path

import confluent_kafka

from harness.brokers.broker import Message
from harness.brokers.kafka import Kafka
from harness.brokers.relay import Relay
from harness.server import HOST

PRODUCER = 0
PRODUCE_REQUEST = 0
# The mock's refusal of a newer ApiVersions request: its length, the request's number, the error, and one range.
MOCKS_REFUSAL = re.compile(rb"(?s)\0\0\0\x11(....)\0\x23\x01(\0\x12....)\0\0\0\0")


def _with_refusal_as_kafkas(reply: bytes) -> bytes:
    """The mock counts the ranges in one byte, where the protocol has four. Only librdkafka overlooks that."""
    refusal = MOCKS_REFUSAL.fullmatch(reply)
    return b"\0\0\0\x10%b\0\x23\0\0\0\x01%b" % refusal.groups() if refusal else reply


@cache
def _library() -> ctypes.CDLL:
    (path,) = (Path(confluent_kafka.__file__).parents[1] / "confluent_kafka.libs").glob("librdkafka*")
    library = ctypes.CDLL(str(path))
    for name in ("rd_kafka_conf_new", "rd_kafka_new", "rd_kafka_mock_cluster_new"):
        getattr(library, name).restype = c_void_p
    library.rd_kafka_mock_cluster_bootstraps.restype = c_char_p
    return library


class KafkaMock(Kafka):
    """It picks its own ports, so `url` and `port` are known only once it has started. A kill loses nothing."""

    brokers = (1, 2, 3)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._cluster = self._owner = c_void_p()
        self._relays: list[Relay] = []

    def _call(self, function: str, *arguments: object) -> None:
        assert self._cluster, "it has started"
        error = getattr(_library(), f"rd_kafka_mock_{function}")(self._cluster, *arguments)
        assert error == 0, f"{function} failed with {error}"

    def start(self) -> None:
        if self._cluster:
            for broker in self.brokers:
                self.set_up(broker)
            return
        library = _library()
        settings = c_void_p(library.rd_kafka_conf_new())
        library.rd_kafka_conf_set(settings, b"log_level", b"0", None, c_size_t(0))
        self._owner = c_void_p(library.rd_kafka_new(PRODUCER, settings, None, c_size_t(0)))
        self._cluster = c_void_p(library.rd_kafka_mock_cluster_new(self._owner, len(self.brokers)))
        assert self._cluster, "the mock cluster did not start"
        addresses = library.rd_kafka_mock_cluster_bootstraps(self._cluster).decode().split(",")
        for broker, address in zip(self.brokers, addresses, strict=True):
            relay = Relay(int(address.split(":")[1]), edit_replies=_with_refusal_as_kafkas)
            relay.start()
            self._relays.append(relay)
            library.rd_kafka_mock_broker_set_host_port(self._cluster, broker, HOST.encode(), relay.port)
        self.client_settings["bootstrap.servers"] = ",".join(f"{HOST}:{relay.port}" for relay in self._relays)
        self.url = f"kafka://{self.client_settings['bootstrap.servers']}"
        self.port = self._relays[0].port

    def kill(self) -> None:
        for broker in self.brokers:
            self.set_down(broker)

    def set_down(self, broker: int) -> None:
        """Its partitions get no other leader."""
        self._call("broker_set_down", broker)

    def set_up(self, broker: int) -> None:
        self._call("broker_set_up", broker)

    def set_leader(self, topic: str, partition: int, broker: int) -> None:
        self._call("partition_set_leader", topic.encode(), partition, broker)

    def fail_produce(self, *errors: int) -> None:
        """The next Produce requests get these, one each, such as `KafkaError.NOT_ENOUGH_REPLICAS`."""
        assert self._cluster, "it has started"
        array = (c_int * len(errors))(*errors)
        _library().rd_kafka_mock_push_request_errors_array(self._cluster, PRODUCE_REQUEST, c_size_t(len(errors)), array)

    def clear_produce_errors(self) -> None:
        assert self._cluster, "it has started"
        _library().rd_kafka_mock_clear_request_errors(self._cluster, PRODUCE_REQUEST)

    def create(self, topic: str, partitions: int = 1) -> None:
        self._call("topic_create", topic.encode(), partitions, len(self.brokers))
        self._partitions[topic] = partitions
        # The mock keeps only the last 5 MiB of a partition, so the reader fetches in the background from now on.
        self._ends(topic)
        self._reader().incremental_assign(self._places(topic))

    def read(self, topic: str) -> list[Message]:
        self._catch_up(topic, self._ends(topic))
        return self._messages(topic)

    def close(self) -> None:
        super().close()
        while self._relays:
            self._relays.pop().close()
        if self._cluster:
            _library().rd_kafka_mock_cluster_destroy(self._cluster)
            _library().rd_kafka_destroy(self._owner)
            self._cluster = self._owner = c_void_p()
