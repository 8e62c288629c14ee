"""What is particular to each broker, and the config of all."""

import asyncio
import base64
import json
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pytest
from broker_rig import QUICK, Brokers, Publisher, config, new_name, new_topic, publishing, read
from confluent_kafka import KafkaError
from service import Service

from harness.brokers import AwsKeys, Nats, Relay, Tansu
from harness.gateway import PATIENCE, SECRET, binary, eventually, free_port


def with_tenants(upstream: str) -> str:
    key = base64.b64encode(bytes(range(32))).decode()
    text = config(upstream, more=f"[journal]\nencryption_key = '{key}'")
    return text.replace(f"secret = '{SECRET}'", "path = '/hooks/{tenant}'\ntenants = true")


def path_of_new(gateway: Publisher, tenant: str) -> str:
    assert gateway.api("PUT", f"routes/github/tenants/{tenant}", {"secrets": [SECRET]}).status in (200, 201)
    return f"/hooks/{tenant}"


def test_a_senders_type_and_tenant_stay_in_their_part_of_the_topic(tmp_path: Path, brokers: Brokers) -> None:
    nats, root = brokers["nats"], new_name()
    nats.create(f"{root}.>")
    text = with_tenants(nats.upstream(root + ".{route}.{tenant}.{type}"))
    cases = [
        ("acme", "invoice.paid", "acme.invoice.paid"),
        ("acme.invoice", "paid", "acme--2einvoice.paid"),
        ("acme--2einvoice", "paid", "acme--2d-2einvoice.paid"),
        ("acme", "* >", "acme.___"),
        ("acme", "..$JS", "acme._._._JS"),
    ]
    with publishing(tmp_path, text) as gateway:
        for tenant, kind, _ in cases:
            gateway.delivered(gateway.send(b"{}", kind=kind, path=path_of_new(gateway, tenant)))
        overlong = gateway.settled(gateway.send(b"{}", kind="x" * 200, path=path_of_new(gateway, "y" * 60)))
        assert overlong["status"] == "dead"
        assert "the limit is 249" in overlong["reason"]

    assert [message.topic for message in nats.read(f"{root}.>")] == [f"{root}.github.{end}" for *_, end in cases]


@pytest.mark.parametrize(
    ("split", "types"),
    [
        ("sort_by(.at)", ["_", "open", "click", "bounce"]),
        ("map(select(.at > 1))", ["bounce", "click"]),
        ("map({at})", ["open", "bounce", "click", "_"]),
        ("map(select(.at > 1) | {at})", ["_", "_"]),
    ],
)
def test_a_part_never_gets_another_items_topic(tmp_path: Path, brokers: Brokers, split: str, types: list[str]) -> None:
    nats, root = brokers["nats"], new_name()
    nats.create(f"{root}.>")
    scheme = "[providers.batch]\nextends = 'github'\ntype = '{json:[].event}'"
    text = config(nats.upstream(root + ".{type}"), to=f"{{ upstream = 'bus', split = '{split}' }}", more=scheme)
    batch = [{"event": "open", "at": 1}, {"event": "bounce", "at": 3}, {"event": "click", "at": 2}, {"at": 0}]
    with publishing(tmp_path, text.replace("provider = 'github'", "provider = 'batch'")) as gateway:
        gateway.send(json.dumps(batch, indent=1).encode())
        gateway.drained()

    messages = sorted(nats.read(f"{root}.>"), key=lambda message: message.header("postern-part"))
    assert [message.topic for message in messages] == [f"{root}.{kind}" for kind in types]


def test_nats_without_room_is_an_outage(tmp_path: Path) -> None:
    nats = Nats(tmp_path / "nats")
    settings = json.loads((nats.folder / "nats.conf").read_text())
    settings["jetstream"]["max_memory_store"] = 1 << 20
    (nats.folder / "nats.conf").write_text(json.dumps(settings, indent=2))
    with nats, publishing(tmp_path, config(nats.upstream("in"))) as gateway:
        nats.create("in", storage="memory")
        for _ in range(40):
            gateway.send(bytes(100_000))
        eventually("the breaker opens", lambda: gateway.breaker() == "open")
        assert "insufficient resources" in gateway.upstream()["last_error"]


def test_a_part_has_its_items_type_after_a_restart_a_move_and_a_replay(tmp_path: Path, brokers: Brokers) -> None:
    nats, root = brokers["nats"], new_name()
    nats.create(f"{root}.>")
    text = f"""
        [providers.batch]
        extends = 'github'
        type = '{{json:[].event}}'
        [routes.github]
        provider = 'batch'
        secret = '{SECRET}'
        to = [{{ upstream = 'old', split = true }}]
        [upstreams.old]
        url = 'http://127.0.0.1:{free_port()}'
        [upstreams.bus]
        {nats.upstream(root + ".{type}")}
    """
    with publishing(tmp_path, text) as gateway:
        event = gateway.send(b'[{"event": "open"}, {"event": "click"}, {"event": "bounce"}]')
        gateway.kill()
        gateway.launch()
        gateway.run("replay", "--upstream", "old", "--to", "bus", "--move")
        gateway.drained()
        gateway.run("replay", event, "--to", "bus")
        gateway.drained()

    messages = nats.read(f"{root}.>")
    assert len(messages) == 6
    for message in messages:
        kind = json.loads(message.body)["event"]
        assert (message.topic, message.header("postern-type")) == (f"{root}.{kind}", kind.encode())


@pytest.mark.parametrize("kind", ["nats", "rabbitmq"])
def test_unroutable_messages_among_others_hold_up_none(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker, root = brokers[kind], new_name()
    broker.create(f"{root}.known")
    with publishing(tmp_path, config(broker.upstream(root + ".{type}") + QUICK)) as gateway:
        gateway.run("pause", "bus")
        kinds = ["known", "unknown", "unknown"] * 30
        events = [gateway.send(kind.encode(), kind=kind) for kind in kinds]
        gateway.run("resume", "bus")
        for event, kind in zip(events, kinds, strict=True):
            if kind == "known":
                assert gateway.settled(event)["attempt_count"] == 1
            else:
                assert f"{root}.unknown" in gateway.error(event)
        assert gateway.breaker() == "closed"

    assert [message.body for message in broker.read(f"{root}.known")] == [b"known"] * 30


@pytest.mark.parametrize("kind", ["nats", "rabbitmq", "tansu"])
def test_a_server_that_is_down_is_passed_over(tmp_path: Path, brokers: Brokers, kind: str) -> None:
    broker = brokers[kind]
    topic = new_topic(broker)
    upstream = broker.upstream(topic).replace("127.0.0.1:", f"127.0.0.1:{free_port()},127.0.0.1:")
    with publishing(tmp_path, config(upstream)) as gateway:
        assert gateway.settled(gateway.send(b"{}"))["attempt_count"] == 1
    assert len(broker.read(topic)) == 1


@pytest.mark.parametrize("way", ["token", "token in the URL", "nkey"])
def test_nats_takes_a_token_or_an_nkey(tmp_path: Path, way: str) -> None:
    token = "a-token-for-nats-0123"
    with Nats(tmp_path / "nats", token=token, nkey=way == "nkey") as nats:
        topic = new_topic(nats)
        (tmp_path / "user.nk").write_text(f"{nats.seed}\n")
        upstream = {
            "token": nats.upstream(topic).replace(f"{token}@", "") + f"token = '{token}'",
            "token in the URL": nats.upstream(topic),
            "nkey": nats.upstream(topic) + f"credentials = {{ file = '{tmp_path / 'user.nk'}' }}",
        }[way]
        with publishing(tmp_path, config(upstream)) as gateway:
            gateway.delivered(gateway.send(b"{}"))
            assert token not in json.dumps(gateway.get("upstreams"))


def test_a_nats_stream_that_is_full_refuses_and_one_with_a_size_limit_kills(tmp_path: Path, brokers: Brokers) -> None:
    nats, topic = brokers["nats"], new_name()
    nats.create(topic, max_msgs=1, discard="new", max_msg_size=5000)
    with publishing(tmp_path, config(nats.upstream(topic))) as gateway:
        assert "`max_msg_size`" in gateway.settled(gateway.send(b"x" * 5000))["reason"]
        gateway.delivered(gateway.send(b"first"))
        assert "maximum messages" in gateway.error(gateway.send(b"second"))


@pytest.mark.parametrize(
    ("reply", "words"), [(None, "no JetStream stream"), (b"{}", "something other than a stream answers")]
)
def test_a_plain_nats_subscriber_does_not_pass_for_a_stream(
    tmp_path: Path, brokers: Brokers, reply: bytes | None, words: str
) -> None:
    nats, topic = brokers["nats"], new_name()
    with publishing(tmp_path, config(nats.upstream(topic) + "timeout = '3s'")) as gateway:

        async def subscribed(client: Any) -> str:
            async def answer(message: Any) -> None:
                if reply:
                    await message.respond(reply)

            await client.subscribe(topic, cb=answer)
            await client.flush()
            return await asyncio.to_thread(lambda: gateway.error(gateway.send(b"{}")))

        assert words in nats.with_client(subscribed)


def test_a_nats_subject_that_the_user_may_not_publish_to_is_named(tmp_path: Path) -> None:
    nats = Nats(tmp_path / "nats")
    settings = json.loads((nats.folder / "nats.conf").read_text())
    user = {"user": nats.user, "password": nats.password, "permissions": {"publish": {"deny": ["in.Secret"]}}}
    (nats.folder / "nats.conf").write_text(json.dumps({**settings, "authorization": {"users": [user]}}, indent=2))
    with nats, publishing(tmp_path, config(nats.upstream("in.{type}"))) as gateway:
        nats.create("in.*")
        assert "permissions violation" in gateway.error(gateway.send(b"{}", kind="Secret")).lower()
        gateway.run("pause", "bus")
        events = [gateway.send(b"{}", kind=kind) for kind in ["secret", "Secret"] * 20]
        gateway.run("resume", "bus")
        assert [gateway.settled(event)["attempt_count"] for event in events[::2]] == [1] * 20


def test_rabbitmq_routes_a_persistent_message_through_an_exchange(tmp_path: Path, brokers: Brokers) -> None:
    rabbit, exchange, queue = brokers["rabbitmq"], new_name(), new_name()
    rabbit.create(queue, arguments={"x-max-length": 1, "x-overflow": "reject-publish"})
    with publishing(
        tmp_path, config(rabbit.upstream("{route}.{type}") + QUICK + f"exchange = '{exchange}'")
    ) as gateway:
        event = gateway.send(b"{}", kind="invoice.paid")
        assert "no exchange" in gateway.error(event)
        rabbit.bind(queue, exchange, "github.invoice.*")
        gateway.delivered(event)
        assert "did not confirm" in gateway.error(gateway.send(b"{}", kind="invoice.void"))
        long_name = gateway.settled(gateway.send(b"{}", {"x" * 256: "1"}))
        assert "a header's name would take 256 bytes" in long_name["reason"]

    (message,) = rabbit.read(queue)
    assert message.topic == "github.invoice.paid"
    expected = {
        "delivery_mode": 2,
        "message_id": f"{event}_0.0",
        "type": "invoice.paid",
        "content_type": "application/json",
    }
    assert expected.items() <= message.properties.items()


def test_a_redis_user_needs_only_what_the_manual_lists(tmp_path: Path, brokers: Brokers) -> None:
    redis, topic = brokers["redis"], new_name()
    rights = ["+evalsha", "+script|load", "+get", "+set", "+getbit", f"~{topic}", f"~{{{topic}}}:postern:*"]
    redis.command("ACL", "SETUSER", "narrow", "on", f">{redis.password}", *rights)
    redis.command("SCRIPT", "FLUSH")
    with publishing(tmp_path, config(redis.upstream(topic).replace("postern:", "narrow:") + QUICK)) as gateway:
        event = gateway.send(b"{}")
        # A script that has failed must leave no marker, which would pass for the entry.
        assert "Redis refused" in gateway.error(event, attempts=3)
        redis.command("ACL", "SETUSER", "narrow", "+xadd")
        gateway.delivered(event)

        redis.command("CONFIG", "SET", "proto-max-bulk-len", "2mb")
        gateway.delivered(gateway.send(bytes(2 << 20)))
        large = gateway.send(bytes(9 << 20))
        assert "`proto-max-bulk-len`" in gateway.settled(large)["reason"]
        redis.command("CONFIG", "SET", "proto-max-bulk-len", "512mb")
        gateway.run("replay", large)
        gateway.delivered(large)
    assert len(redis.read(topic)) == 3


def test_kafka_outlasts_errors_and_a_change_of_leader(tmp_path: Path, brokers: Brokers) -> None:
    kafka = brokers["kafka-mock"]
    topic = new_topic(kafka)
    with publishing(tmp_path, config(kafka.upstream(topic) + QUICK)) as gateway:
        faults = [
            lambda: kafka.fail_produce(KafkaError.NOT_ENOUGH_REPLICAS, KafkaError.REQUEST_TIMED_OUT),
            lambda: kafka.set_leader(topic, 0, 2),
            lambda: kafka.set_leader(topic, 0, 3),
            lambda: kafka.fail_produce(KafkaError.TOPIC_AUTHORIZATION_FAILED),
        ]
        for number, fault in enumerate(faults):
            fault()
            event = gateway.send(b"%d" % number)
            gateway.delivered(event)
        assert "TopicAuthorizationFailed" in gateway.delivery(event)["attempts"][0]["error"]
    assert [message.body for message in kafka.read(topic)] == [b"0", b"1", b"2", b"3"]


def test_a_missing_kafka_topic_is_retried_and_not_created(tmp_path: Path, brokers: Brokers) -> None:
    kafka, topic = brokers["tansu"], new_name()
    with publishing(tmp_path, config(kafka.upstream(topic) + QUICK + "timeout = '2s'")) as gateway:
        event = gateway.send(b"waiting")
        assert gateway.error(event, attempts=3) == f"Kafka has no topic `{topic}`"
        kafka.create(topic)
        gateway.delivered(event)
    assert [message.body for message in kafka.read(topic)] == [b"waiting"]


def test_kafka_names_the_advertised_address_that_it_cannot_reach(tmp_path: Path) -> None:
    kafka = Tansu(tmp_path / "tansu", advertised_port=free_port())
    with Relay(kafka.plain_port, port=kafka.port) as relay, kafka:
        topic = new_topic(kafka)
        relay.kill()
        with publishing(tmp_path, config(kafka.upstream(topic, kafka.plain_port) + "timeout = '2s'")) as gateway:
            assert f"127.0.0.1:{kafka.port}" in gateway.error(gateway.send(b"{}"))


def test_sqs_gets_at_most_ten_attributes_and_a_group_only_if_it_is_fifo(tmp_path: Path, brokers: Brokers) -> None:
    sqs, queue = brokers["sqs"], new_name()
    sqs.create(queue)
    text = with_tenants(sqs.upstream(queue) + "order_by = '$type'")
    with publishing(tmp_path, text) as gateway:
        gateway.delivered(
            gateway.send(b'"\xef\xbf\xbf"', {"traceparent": "anything"}, path=path_of_new(gateway, "acme"))
        )

    (message,) = sqs.client().receive_message(QueueUrl=sqs.queue_url(queue), MessageAttributeNames=["All"])["Messages"]
    attributes = {name: value["StringValue"] for name, value in message["MessageAttributes"].items()}
    assert len(attributes) == 10
    assert {
        "postern-tenant": "acme",
        "postern-type": "push",
        "postern-encoding": "base64",
    }.items() <= attributes.items()
    assert read(sqs, queue)[0].key is None


def test_sqs_refuses_a_wrong_key_and_a_queues_own_size_limit_kills(tmp_path: Path, brokers: Brokers) -> None:
    sqs = brokers["sqs"]
    queue = new_topic(sqs)
    sqs.client().set_queue_attributes(QueueUrl=sqs.queue_url(queue), Attributes={"MaximumMessageSize": "4096"})
    wrong = sqs.upstream(queue).replace(sqs.keys.secret_access_key, "Wrong-Secret-Key-1")
    with publishing(tmp_path, config(wrong + QUICK)) as gateway:
        event = gateway.send(b"x" * 5000)
        assert "SignatureDoesNotMatch" in gateway.error(event)
        gateway.reload(config(sqs.upstream(queue)))
        assert "4096" in gateway.settled(event)["reason"]


def as_json(keys: AwsKeys, life: timedelta) -> bytes:
    expiry = (datetime.now(UTC) + life).strftime("%Y-%m-%dT%H:%M:%SZ")
    fields = {"AccessKeyId": keys.access_key_id, "SecretAccessKey": keys.secret_access_key, "Token": keys.session_token}
    return json.dumps({**fields, "Expiration": expiry}).encode()


def as_xml(keys: AwsKeys) -> bytes:
    fields = json.loads(as_json(keys, timedelta(hours=1)))
    fields["SessionToken"] = fields.pop("Token")
    inner = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    call = "AssumeRoleWithWebIdentity"
    return f"<{call}Response><{call}Result><Credentials>{inner}</Credentials></{call}Result></{call}Response>".encode()


@pytest.mark.parametrize("source", ["environment", "profile", "role", "web identity", "container"])
def test_sqs_takes_keys_from_the_standard_sources(tmp_path: Path, brokers: Brokers, source: str) -> None:
    sqs = brokers["sqs"]
    queue, keys = new_topic(sqs), sqs.temporary_keys()
    (tmp_path / "token").write_text("a-web-identity-token")
    (tmp_path / "config").write_text(
        f"[profile own]\nregion = {sqs.region}\n"
        f"aws_access_key_id = {sqs.keys.access_key_id}\naws_secret_access_key = {sqs.keys.secret_access_key}\n"
        f"[profile role]\nregion = {sqs.region}\nsource_profile = own\nrole_arn = {sqs.role_arn}\n"
    )
    with Service() as issuer:
        issuer.reply = as_xml(keys) if source == "web identity" else as_json(keys, timedelta(hours=1))
        env = {
            "environment": {
                "AWS_REGION": sqs.region,
                "AWS_ACCESS_KEY_ID": keys.access_key_id,
                "AWS_SECRET_ACCESS_KEY": keys.secret_access_key,
                "AWS_SESSION_TOKEN": keys.session_token,
            },
            "profile": {"AWS_CONFIG_FILE": str(tmp_path / "config")},
            "role": {
                "AWS_CONFIG_FILE": str(tmp_path / "config"),
                "AWS_PROFILE": "role",
                "AWS_ENDPOINT_URL_STS": sqs.endpoint,
            },
            "web identity": {
                "AWS_REGION": sqs.region,
                "AWS_ROLE_ARN": sqs.role_arn,
                "AWS_WEB_IDENTITY_TOKEN_FILE": str(tmp_path / "token"),
                "AWS_ENDPOINT_URL_STS": issuer.url,
            },
            "container": {"AWS_REGION": sqs.region, "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{issuer.url}/keys"},
        }[source]
        upstream = f"url = 'sqs:{sqs.queue_url(queue)}'\n" + ("aws.profile = 'own'" if source == "profile" else "")
        with publishing(tmp_path, config(upstream + "\nretry.max_attempts = 1"), env) as gateway:
            for _ in range(3):
                gateway.delivered(gateway.send(b"{}"))
        assert len(issuer.received) == (source in ("web identity", "container"))


def test_sqs_says_when_it_has_no_keys_and_renews_those_that_expire(tmp_path: Path, brokers: Brokers) -> None:
    sqs = brokers["sqs"]
    text = config(f"url = 'sqs:{sqs.queue_url(new_topic(sqs))}'\naws.region = '{sqs.region}'\n{QUICK}")
    with publishing(tmp_path, text) as gateway, Service() as issuer:
        event = gateway.send(b"{}")
        assert "no AWS keys were found" in gateway.error(event)
        gateway.kill()
        issuer.reply = as_json(sqs.temporary_keys(), timedelta(seconds=2))
        gateway.launch({"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{issuer.url}/keys"})
        gateway.delivered(event)
        asked = len(issuer.received)
        issuer.reply = as_json(sqs.temporary_keys(), timedelta(hours=1))
        eventually(
            "new keys are fetched", lambda: gateway.delivered(gateway.send(b"{}")) or len(issuer.received) > asked
        )


@pytest.mark.parametrize(
    ("upstream", "words"),
    [
        ("url = 'nats://h'", "`topic` is missing"),
        ("url = 'nats://h'\ntopic = 'in.*'", "no spaces, wildcards"),
        ("url = 'nats://h'\ntopic = '{type}'", "could choose any topic"),
        ("url = 'nats://h'\ntopic = 'in.{tenant}_{type}'", "could pass for another"),
        ("url = 'nats://h/subject'\ntopic = 'in'", "has no path"),
        ("url = 'nats://h'\ntopic = 'in'\nproxy = 'p:1'", "NATS does not take this key"),
        ("url = 'nats://h'\ntopic = 'in'\ncredentials = 'Hidden-Word'", "no user's NKey seed"),
        ("url = 'nats://u:Hidden-Word@h'\ntopic = 'in'\ntoken = 't'", "several ways to sign in"),
        ("url = 'nats://u:Hidden-Word@h,u:Hidden-Word@i'\ntopic = 'in'", "come once"),
        ("url = 'kafkas://u:Hidden-Word@h'\ntopic = 'in'", "kafka+tls://"),
        ("url = 'kafka://h:1,'\ntopic = 'in'", "not valid"),
        ("url = 'kafka://h'\ntopic = 'in:{route}'", "only letters, digits"),
        ("url = 'kafka://h'\ntopic = 'in'\nsasl = 'plain'", "nobody to sign in as"),
        ("url = 'amqp://u:Hidden-Word/x@h'\ntopic = 'in'", "%2F"),
        ("url = 'amqp://u@h'\ntopic = 'in'", "no password"),
        ("url = 'amqp://h'\ntopic = 'in'\nexchange = 'x.{type}'", "a fixed name"),
        ("url = 'redis://:Hidden-Word@h'\ntopic = 'in'\npassword = 'p'", "the URL has one too"),
        ("url = 'redis://h/stream'\ntopic = 'in'", "a database's number"),
        ("url = 'redis://h,i'\ntopic = 'in'", "one server"),
        ("url = 'sqs:https://h/queue'", "not a queue's URL"),
        ("url = 'sqs:https://h/1/queue'\ntopic = 'in'", "SQS does not take this key"),
        ("url = 'sqs:https://h/1/queue'\naws.access_key_id = 'a'", "`secret_access_key` is missing"),
        ("url = 'https://h/1/queue'\naws.region = 'a'", "put `sqs:` before"),
        ("url = 'redis://[::1]'\ntopic = 'in'", None),
        ("url = 'TLS://[::1]:4222,h'\ntopic = '{route}.{type}'", None),
    ],
)
def test_check_explains_a_faulty_broker(tmp_path: Path, upstream: str, words: str | None) -> None:
    (tmp_path / "gateway.toml").write_text(config(upstream))
    done = subprocess.run([binary(), "check"], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode == 0) == (words is None), done.stderr
    assert (words or "") in done.stderr
    assert "Hidden-Word" not in done.stdout + done.stderr
