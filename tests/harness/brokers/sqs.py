"""Amazon SQS and STS as moto emulates them, checking signatures."""

import base64
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import botocore.config
import botocore.session

from harness.brokers.broker import Broker, Message
from harness.brokers.relay import Relay
from harness.gateway import free_port
from harness.server import HOST, listens

ALLOW_ALL = json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]})


def aws_environment(folder: Path, *, sts: str | None = None) -> dict[str, str]:
    """Variables under which a program finds no AWS credentials and asks only loopback for them.

    A child inherits what these do not override, and an empty variable is not an unset one, so this also removes
    every AWS variable from this process.
    """
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    folder.mkdir(parents=True, exist_ok=True)
    nowhere = f"http://{HOST}:{free_port()}"
    return {
        "HOME": str(folder),
        "AWS_CONFIG_FILE": str(folder / "aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "aws-credentials"),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_EC2_METADATA_SERVICE_ENDPOINT": nowhere,
        "AWS_ENDPOINT_URL": nowhere,
        "AWS_ENDPOINT_URL_STS": sts or nowhere,
    }


@dataclass(frozen=True)
class AwsKeys:
    access_key_id: str
    secret_access_key: str
    session_token: str | None = None


class Sqs(Broker):
    """moto keeps nothing over a kill, so `kill` and `start` act on `relay`, which stands in front at `endpoint`."""

    account = "123456789012"
    region = "us-east-1"
    role_arn = f"arn:aws:iam::{account}:role/publisher"
    keys: AwsKeys
    """Known once it has started."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._moto_port = free_port()
        self.relay = Relay(self._moto_port, port=self.port)
        self.endpoint = f"http://{HOST}:{self.port}"
        self.url = f"sqs:{self.endpoint}/{self.account}"
        """A queue's has its name after this."""
        self._environment = aws_environment(self.folder)
        self._session = botocore.session.Session()
        self._session.set_config_variable("config_file", self._environment["AWS_CONFIG_FILE"])
        self._session.set_config_variable("credentials_file", self._environment["AWS_SHARED_CREDENTIALS_FILE"])
        self._read: dict[str, tuple[int, list[Message]]] = {}

    def start(self) -> None:
        if not self.process:
            # -P, lest this package's modules hide those of the same names.
            program = [sys.executable, "-P", str(Path(__file__).with_name("moto_server.py"))]
            env = {**self._environment, "INITIAL_NO_AUTH_ACTION_COUNT": "5"}
            self._run([*program, "-H", HOST, "-p", str(self._moto_port)], lambda: listens(self._moto_port), env)
            self._make_identities()
        self.relay.start()

    def _make_identities(self) -> None:
        """Uses up the five calls that moto does not check."""
        iam = self.client("iam", AwsKeys("unchecked", "unchecked"))
        user = iam.create_user(UserName=self.user)["User"]
        iam.put_user_policy(UserName=self.user, PolicyName="all", PolicyDocument=ALLOW_ALL)
        trusted = {"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": user["Arn"]}}
        trust = json.dumps({"Version": "2012-10-17", "Statement": [trusted]})
        iam.create_role(RoleName="publisher", AssumeRolePolicyDocument=trust)
        iam.put_role_policy(RoleName="publisher", PolicyName="all", PolicyDocument=ALLOW_ALL)
        key = iam.create_access_key(UserName=self.user)["AccessKey"]
        self.keys = AwsKeys(key["AccessKeyId"], key["SecretAccessKey"])

    def kill(self) -> None:
        self.relay.kill()

    def close(self) -> None:
        self.relay.close()
        super().close()

    def client(self, service: str = "sqs", keys: AwsKeys | None = None) -> Any:
        """AWS's own client. It goes round the relay."""
        keys = keys or self.keys
        return self._session.create_client(
            service,
            region_name=self.region,
            endpoint_url=f"http://{HOST}:{self._moto_port}",
            aws_access_key_id=keys.access_key_id,
            aws_secret_access_key=keys.secret_access_key,
            aws_session_token=keys.session_token,
            config=botocore.config.Config(proxies={}, retries={"total_max_attempts": 1}),
        )

    def temporary_keys(self) -> AwsKeys:
        keys = self.client("sts").assume_role(RoleArn=self.role_arn, RoleSessionName="test")["Credentials"]
        return AwsKeys(keys["AccessKeyId"], keys["SecretAccessKey"], keys["SessionToken"])

    def queue_url(self, topic: str) -> str:
        return f"{self.endpoint}/{self.account}/{topic}"

    def upstream(self, topic: str, port: int | None = None) -> str:
        keys = f"access_key_id = '{self.keys.access_key_id}', secret_access_key = '{self.keys.secret_access_key}'"
        return f"url = '{self.url_through(port or self.port)}/{topic}'\naws = {{ region = '{self.region}', {keys} }}\n"

    def create(self, topic: str, partitions: int = 1) -> None:
        attributes = {"FifoQueue": "true"} if topic.endswith(".fifo") else {}
        self.client().create_queue(QueueName=topic, Attributes=attributes)
        (self.folder / f"{topic}.jsonl").touch()

    def read(self, topic: str) -> list[Message]:
        offset, messages = self._read.get(topic, (0, []))
        with (self.folder / f"{topic}.jsonl").open("rb") as journal:
            journal.seek(offset)
            for line in journal:
                if not line.endswith(b"\n"):
                    break
                offset += len(line)
                messages.append(_message(topic, *json.loads(line)))
        self._read[topic] = offset, messages
        return list(messages)


def _message(topic: str, body: str, attributes: dict[str, str], group: str | None, dedupe: str | None) -> Message:
    headers = [(name, base64.b64decode(value)) for name, value in attributes.items()]
    return Message(topic, body.encode(), headers, group, properties={"MessageDeduplicationId": dedupe})
