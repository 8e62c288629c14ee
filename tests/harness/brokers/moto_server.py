"""Runs moto, writing each message that a queue keeps to a file named for the queue.

Receiving and deleting would not do: moto takes quadratic time over it, and forgets the deduplication ID of a deleted
message, which SQS does not.
"""

import base64
import json
import threading
from pathlib import Path

from moto.server import main
from moto.sqs.models import Message, Queue

_add_message = Queue.add_message
_lock = threading.Lock()


def _add_and_record(self: Queue, message: Message) -> None:
    with _lock:
        _add_message(self, message)
        if self._messages and self._messages[-1] is message:
            attributes = {
                name: base64.b64encode(value.get("BinaryValue") or value["StringValue"].encode()).decode()
                for name, value in message.message_attributes.items()
            }
            record = [message.body, attributes, message.group_id, message.deduplication_id]
            with Path(f"{self.name}.jsonl").open("a") as journal:
                print(json.dumps(record), file=journal)


if __name__ == "__main__":
    Queue.add_message = _add_and_record  # type: ignore[method-assign]
    # Otherwise every send counts the whole queue several times.
    Queue.BASE_ATTRIBUTES = [name for name in Queue.BASE_ATTRIBUTES if not name.startswith("Approximate")]
    main()
