"""What every broker's sink promises, read back by an independent client."""

import hashlib
import json
import os
import shutil
import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from signal import Signals

import pytest
from broker_rig import KINDS, QUICK, Brokers, Publisher, config, new_name, new_topic, publishing, read

from harness.brokers import Broker, KafkaMock, Message, Nats, RabbitMq, Redis, Relay, Sqs, Tansu
from harness.gateway import eventually, free_port, github_headers
from harness.postgres import Postgres

KEYS = 8


@pytest.fixture(params=KINDS)
def broker(request: pytest.FixtureRequest, brokers: Brokers) -> Broker:
    return brokers[request.param]


@pytest.fixture(scope="module")
def postgres() -> Iterator[Postgres]:
    with Postgres() as database:
        yield database


def numbered(key: int, number: int) -> bytes:
    return json.dumps({"key": f"customer {key}", "number": number}).encode()


def numbers_by_key(messages: list[Message]) -> dict[str, list[int]]:
    """In the order of each one's first copy."""
    found: dict[str, dict[int, None]] = defaultdict(dict)
    for message in messages:
        payload = json.loads(message.body)
        found[payload["key"]][payload["number"]] = None
    return {key: list(numbers) for key, numbers in found.items()}


def test_the_bytes_and_the_headers_arrive(tmp_path: Path, broker: Broker) -> None:
    topic = new_topic(broker)
    bodies = [b'{ "a" : 1.0 }\r\n', b"", bytes(range(256)), "Müller \uffff 😀".encode(), b"\0", os.urandom(300_000)]
    with publishing(tmp_path, config(broker.upstream(topic) + "headers.x-own = 'set'")) as gateway:
        events = [gateway.send(body, {"X-Name": "café".encode().decode("latin-1")}) for body in bodies]
        events.append(gateway.send(b"{}", {"X-Name": "caf\xe9"}, path="/hooks/github?a=1&b=%20"))
        gateway.drained()
        attempt = gateway.delivery(events[0])["attempts"][0]

    assert (attempt["error"], attempt["status"]) == (None, None)
    assert attempt["reply"], "it says where the message is"
    by_event = {(message.header("postern-event-id") or b"").decode(): message for message in read(broker, topic)}
    assert [by_event[event].body for event in events] == [*bodies, b"{}"]
    first, last = by_event[events[0]], by_event[events[-1]]
    expected = {
        "x-hub-signature-256": github_headers("", bodies[0])["X-Hub-Signature-256"],
        "content-type": "application/json",
        "x-name": "café",
        "x-own": "set",
        "postern-route": "github",
        "postern-type": "push",
        "postern-delivery-id": f"{events[0]}_0",
        "postern-verified": "true",
    }
    assert {name: (first.header(name) or b"").decode() for name in expected} == expected
    assert first.header("postern-query") is None
    assert last.header("postern-query") == b"a=1&b=%20"
    takes_text = isinstance(broker, Nats | RabbitMq | Sqs)
    assert last.header("x-name") == ("café".encode() if takes_text else b"caf\xe9")


def test_a_replay_and_each_part_are_messages_of_their_own(tmp_path: Path, broker: Broker) -> None:
    topic = new_topic(broker)
    to = "{ upstream = 'bus', split = '.items' }, { upstream = 'bus', name = 'whole', transform = '.items[0]' }"
    with publishing(tmp_path, config(broker.upstream(topic), to=to)) as gateway:
        event = gateway.send(b'{"items": [1, 1, 1]}')
        gateway.drained()
        gateway.run("replay", event)
        gateway.drained()

    messages = read(broker, topic)
    assert [message.body for message in messages] == [b"1"] * 8
    assert len({message.header("postern-message-id") for message in messages}) == 8
    assert len({message.header("postern-delivery-id") for message in messages}) == 4


def test_each_key_keeps_its_order_and_its_partition(tmp_path: Path, broker: Broker) -> None:
    topic = new_topic(broker, partitions=3)
    with publishing(tmp_path, config(broker.upstream(topic) + "order_by = '.key'")) as gateway:
        gateway.run("pause", "bus")
        for number in range(10):
            for key in range(KEYS):
                gateway.send(numbered(key, number))
        gateway.run("resume", "bus")
        gateway.drained()

    messages = read(broker, topic)
    assert len(messages) == 10 * KEYS
    assert list(numbers_by_key(messages).values()) == [list(range(10))] * KEYS
    for message in messages:
        digest = hashlib.sha256(json.dumps([json.loads(message.body)["key"]]).encode()).hexdigest()[:16]
        assert message.header("postern-order-key") == digest.encode()
        assert message.key == (digest if isinstance(broker, Sqs | Tansu | KafkaMock) else None)
    assert len({(message.key, message.partition) for message in messages}) <= KEYS
    assert len({message.partition for message in messages}) > 1 or not isinstance(broker, Tansu | KafkaMock)


class Load(ExitStack):
    """One sender for each key, until the block ends. `counts` are of acknowledged events."""

    def __init__(self, gateway: Publisher, most: int) -> None:
        super().__init__()
        self.counts = [0] * KEYS
        self.most = most
        stop = threading.Event()

        def send(key: int) -> None:
            while not stop.is_set():
                if self.counts[key] < self.most:
                    gateway.send(numbered(key, self.counts[key]))
                    self.counts[key] += 1
                else:
                    stop.wait(0.005)

        pool = self.enter_context(ThreadPoolExecutor(KEYS))
        for key in range(KEYS):
            self.callback(pool.submit(send, key).result)
        self.callback(stop.set)

    def expected(self) -> dict[str, list[int]]:
        return {f"customer {key}": list(range(count)) for key, count in enumerate(self.counts)}


@pytest.mark.parametrize(
    ("kind", "journal"), [*((kind, "embedded") for kind in KINDS), ("nats", "postgres"), ("redis", "postgres")]
)
def test_nothing_is_lost_when_the_broker_is_killed_under_load(
    tmp_path: Path, brokers: Brokers, request: pytest.FixtureRequest, kind: str, journal: str
) -> None:
    with ExitStack() as stack:
        broker = victim = brokers[kind]
        if kind == "tansu":
            # It keeps records only in memory, so the connections to it are killed instead.
            broker = Tansu(tmp_path / "tansu", advertised_port=free_port())
            victim = stack.enter_context(Relay(broker.plain_port, port=broker.port))
            stack.enter_context(broker)
        topic = new_topic(broker, partitions=3)
        more = ""
        if journal == "postgres":
            database = request.getfixturevalue("postgres")
            database.sql(f"CREATE DATABASE {topic}")
            more = f"[journal]\nurl = '{database.url.removesuffix('postgres')}{topic}'"
        upstream = broker.upstream(topic) + QUICK + "order_by = '.key'\ntimeout = '3s'"
        gateway = stack.enter_context(publishing(tmp_path, config(upstream, more=more)))

        def delivered() -> int:
            return int(gateway.get("status")["events"]["delivered"])

        with Load(gateway, most=0) as load:
            # RabbitMQ takes seconds to start.
            for _ in range(1 if kind == "rabbitmq" else 2):
                before = delivered()
                load.most += 15 if kind == "sqs" else 100
                eventually("messages are flowing", lambda before=before: delivered() >= before + 20)
                victim.kill()
                load.most += 5
                eventually("the outage is seen", lambda: gateway.upstream()["failing_since"])
                victim.start()
                eventually("the broker is found again", lambda: not gateway.upstream()["failing_since"])
        gateway.drained()
        if kind == "tansu":
            victim.cut()
        messages = read(broker, topic)

    assert numbers_by_key(messages) == load.expected()
    if kind in ("nats", "sqs"):
        assert len(messages) == sum(load.counts)


@pytest.mark.parametrize("kind", ["nats", "redis", "sqs", "rabbitmq"])
def test_a_retry_after_a_lost_acknowledgement_has_the_same_id(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    with (
        Relay(broker.port) as relay,
        publishing(tmp_path, config(broker.upstream(topic, relay.port) + QUICK)) as gateway,
    ):
        gateway.delivered(gateway.send(b"first"))
        relay.swallow_replies()
        event = gateway.send(b"second")
        eventually("the broker has it", lambda: len(broker.read(topic)) == 2)
        assert gateway.delivery(event)["status"] == "pending"
        # The retry is another process's, so no client's memory can be what drops it.
        gateway.kill()
        relay.cut()
        gateway.launch()
        gateway.delivered(event)

    messages = read(broker, topic)
    assert [message.body for message in messages] == [b"first", b"second", *[b"second"] * (kind == "rabbitmq")]
    assert len({message.header("postern-message-id") for message in messages}) == 2


@pytest.mark.parametrize("kind", ["nats", "redis", "rabbitmq", "tansu"])
def test_a_silent_broker_is_an_outage(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    with publishing(tmp_path, config(broker.upstream(topic) + QUICK + "timeout = '2s'")) as gateway:
        gateway.delivered(gateway.send(b"first"))
        gateway.run("pause", "bus")
        events = [gateway.send(b"%d" % number) for number in range(40)]
        broker.freeze()
        try:
            gateway.run("resume", "bus")
            assert "timed out" in gateway.error(events[0])
            eventually("the breaker opens", lambda: gateway.breaker() == "open")
        finally:
            broker.thaw()
        gateway.drained()

    assert len({message.body for message in read(broker, topic)}) == 41


@pytest.mark.parametrize(
    ("kind", "size", "limit"),
    [
        ("nats", (1 << 20) - 10, "`max_payload` is 1.0 MiB"),
        ("rabbitmq", 3 << 20, "max size 2097152"),
        ("redis", 3 << 20, "`proto-max-bulk-len` is 2.0 MiB"),
        ("sqs", (1 << 20) - 10, "SQS's limit is 1.0 MiB"),
        ("kafka-mock", 10, "`max.message.bytes`"),
    ],
)
def test_too_large_is_dead_at_once_and_harms_no_other(
    tmp_path: Path, brokers: Brokers, kind: str, size: int, limit: str
) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    if isinstance(broker, Redis):
        broker.command("CONFIG", "SET", "proto-max-bulk-len", "2mb")
    with publishing(tmp_path, config(broker.upstream(topic))) as gateway:
        if isinstance(broker, KafkaMock):
            broker.fail_produce(10)
            large = gateway.send(b"x" * size)
            gateway.settled(large)
            small = [gateway.send(b"small") for _ in range(10)]
        else:
            gateway.run("pause", "bus")
            small = [gateway.send(b"small") for _ in range(5)]
            large = gateway.send(b"x" * size)
            small += [gateway.send(b"small") for _ in range(5)]
            gateway.run("resume", "bus")
        dead = gateway.settled(large)
        assert (dead["status"], dead["attempt_count"]) == ("dead", 1)
        assert limit in dead["reason"]
        assert [(each["status"], each["attempt_count"]) for each in map(gateway.settled, small)] == [
            ("delivered", 1)
        ] * 10

    assert [message.body for message in read(broker, topic)] == [b"small"] * 10


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("nats", "no JetStream stream takes the subject"),
        ("rabbitmq", "no queue takes it"),
        ("redis", "WRONGTYPE"),
        ("sqs", "QueueDoesNotExist: The specified queue does not exist"),
    ],
)
def test_unroutable_is_retried_and_shown_until_there_is_a_place(
    tmp_path: Path, brokers: Brokers, kind: str, words: str
) -> None:
    broker, topic = brokers[kind], new_name()
    if isinstance(broker, Redis):
        broker.command("SET", topic, "not a stream")
    with publishing(tmp_path, config(broker.upstream(topic) + QUICK)) as gateway:
        event = gateway.send(b"waiting")
        assert words in gateway.error(event, attempts=2)
        assert words in gateway.upstream()["last_error"]
        if isinstance(broker, Redis):
            broker.command("DEL", topic)
        broker.create(topic)
        gateway.delivered(event)

    assert [message.body for message in read(broker, topic)] == [b"waiting"]


def test_a_sender_cannot_set_a_header_that_the_broker_acts_on(tmp_path: Path, broker: Broker) -> None:
    topic = new_topic(broker)
    hostile = {
        "Nats-Msg-Id": "same",
        "Nats-Expected-Stream": "another",
        "Nats-Rollup": "all",
        "A-Value": "Nats-Msg-Id: same",
        "B-Value": "Nats-Expected-Last-Sequence: 99",
        "CC": "another",
        "BCC": "another",
        "X-Delay": "60000",
        "Body": "forged",
        "__TypeId__": "a.Class",
        "Postern-Message-Id": "same",
        "Postern-Header-Cc": "forged",
        "Postern-Encoding": "base64",
    }
    with publishing(tmp_path, config(broker.upstream(topic))) as gateway:
        for body in (b"one", b"two"):
            gateway.delivered(gateway.send(body, hostile))

    messages = read(broker, topic)
    assert [message.body for message in messages] == [b"one", b"two"]
    reserved = {
        Nats: ["nats-msg-id", "nats-expected-stream", "nats-rollup"],
        RabbitMq: ["cc", "bcc", "x-delay"],
        Redis: ["body"],
        Sqs: [],
    }.get(type(broker), ["__typeid__"])
    headers = {name.lower(): value for name, value in hostile.items()}
    assert {name: value for name, value in messages[0].headers if name.startswith("postern-header-")} == {
        f"postern-header-{name}": headers[name].encode() for name in reserved
    }
    assert not {name for name, _ in messages[0].headers}.intersection(reserved)


def test_reloads_move_the_backlog_and_leave_no_connection_behind(tmp_path: Path, broker: Broker) -> None:
    topics = [new_topic(broker), new_topic(broker)]
    with publishing(tmp_path, config("url = 'stdout:'")) as gateway:

        def sockets() -> int:
            count = 0
            for entry in Path(f"/proc/{gateway.pid}/fd").iterdir():
                with suppress(FileNotFoundError):
                    count += os.readlink(entry).startswith("socket:")
            return count

        idle = sockets()
        for number in range(6):
            gateway.run("pause", "bus")
            event = gateway.send(b"%d" % number)
            gateway.reload(config(broker.upstream(topics[number % 2])))
            gateway.run("resume", "bus")
            gateway.delivered(event)
        gateway.reload(config("url = 'stdout:'"))
        eventually("the connections are closed", lambda: sockets() <= idle)
        gateway.reload(config(broker.upstream(topics[0])))
        gateway.delivered(gateway.send(b"6"))
        assert gateway.stop(Signals.SIGTERM) == 0

    bodies = [[message.body for message in read(broker, topic)] for topic in topics]
    assert bodies == [[b"0", b"2", b"4", b"6"], [b"1", b"3", b"5"]]


@pytest.mark.parametrize("server", [Nats, Redis, RabbitMq, Tansu])
def test_tls_checks_the_server_and_shows_a_client_certificate(tmp_path: Path, server: type[Broker]) -> None:
    with server(tmp_path / "broker", mutual=True) as broker:
        topic = new_name()
        broker.create(topic)
        upstream = broker.upstream(topic) + QUICK + "timeout = '3s'\n"
        trust = f"ca_file = '{broker.ca_file}'\n"
        identity = f"client_cert = '{broker.client_cert}'\nclient_key = '{broker.client_key}'\n"
        wrong_name = upstream.replace("127.0.0.1", "localhost")
        with publishing(tmp_path, config(upstream + identity)) as gateway:
            event = gateway.send(b"private")
            assert "certificate" in gateway.error(event)
            for faulty in (wrong_name + trust + identity, upstream + trust):
                gateway.reload(config(faulty))
                gateway.error(event, attempts=gateway.delivery(event)["attempt_count"] + 2)
            gateway.reload(config(upstream + trust + identity))
            gateway.delivered(event)

        assert [message.body for message in read(broker, topic)] == [b"private"]


@pytest.mark.parametrize("kind", ["nats", "rabbitmq", "redis"])
def test_a_wrong_password_is_an_outage_that_shows_no_secret(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    bare = broker.upstream(topic).replace(f"{broker.user}:{broker.password}@", "") + QUICK + "username = 'postern'\n"
    with publishing(tmp_path, config(bare + "password = 'Wrong-Password-1'"), {"WORD": broker.password}) as gateway:
        event = gateway.send(b"waiting")
        error = gateway.error(event).lower()
        assert any(words in error for words in ("authorization", "authentication", "invalid username-password"))
        shown = json.dumps([gateway.get("upstreams"), gateway.get(f"events/{event}")]) + gateway.log()
        assert "Wrong-Password-1" not in shown
        gateway.reload(config(bare + "password = { env = 'WORD' }"))
        gateway.delivered(event)


@pytest.mark.parametrize("kind", ["nats", "redis", "sqs", "rabbitmq"])
def test_publishing_does_not_wait_for_each_acknowledgement(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    to = "{ upstream = 'bus', split = true }"
    with Relay(broker.port) as relay:
        upstream = broker.upstream(topic, relay.port) + "timeout = '5m'"
        with publishing(tmp_path, config(upstream, to=to)) as gateway:
            # This also opens RabbitMQ's channels, which takes replies.
            gateway.delivered(gateway.send(json.dumps(list(range(30))).encode()))
            relay.swallow_replies()
            gateway.send(json.dumps(list(range(5))).encode())
            eventually("the broker holds what it has not acknowledged", lambda: len(broker.read(topic)) == 35)
            assert gateway.upstream()["backlog"] == 5


def test_a_replay_after_a_restore_is_not_taken_for_an_earlier_one(tmp_path: Path, broker: Broker) -> None:
    topic = new_topic(broker)
    with publishing(tmp_path, config(broker.upstream(topic))) as gateway:
        event = gateway.send(b"{}")
        gateway.delivered(event)
        gateway.run("export", "backup.jsonl")
        gateway.run("replay", event)
        gateway.drained()
        gateway.kill()
        shutil.rmtree(gateway.folder / "data")
        gateway.run("import", "backup.jsonl")
        gateway.launch()
        gateway.run("replay", event)
        gateway.drained()

    assert len({message.header("postern-message-id") for message in read(broker, topic)}) == 3
