"""Throwaway message brokers on loopback, each with a reader that shares no code with Postern."""

from harness.brokers.broker import Broker, Message
from harness.brokers.certificates import Certificates
from harness.brokers.kafka_mock import KafkaMock
from harness.brokers.nats import Nats
from harness.brokers.rabbitmq import RabbitMq
from harness.brokers.redis import Redis
from harness.brokers.relay import Relay
from harness.brokers.sqs import AwsKeys, Sqs, aws_environment
from harness.brokers.tansu import Tansu

__all__ = [
    "AwsKeys",
    "Broker",
    "Certificates",
    "KafkaMock",
    "Message",
    "Nats",
    "RabbitMq",
    "Redis",
    "Relay",
    "Sqs",
    "Tansu",
    "aws_environment",
]
