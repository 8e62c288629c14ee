"""A TCP relay that can cut connections, lose replies and terminate TLS."""

import asyncio
import ssl
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Self

from harness.gateway import PATIENCE, free_port
from harness.server import HOST


class Relay:
    """From `port` to `target`. Entering a `with` block starts it, and leaving ends it."""

    def __init__(
        self,
        target: int,
        *,
        port: int | None = None,
        tls: ssl.SSLContext | None = None,
        edit_replies: Callable[[bytes], bytes] = bytes,
    ) -> None:
        self.target, self.port = target, port or free_port()
        self.connections = 0
        """How many it has accepted."""
        self.swallowed = 0
        """How many bytes of replies it has dropped."""
        self._tls = tls
        self._edit_replies = edit_replies
        self._swallowing = False
        self._listener: asyncio.Server | None = None
        self._open: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def start(self) -> None:
        self._wait_for(self._listen())

    def swallow_replies(self) -> None:
        """Until the next cut, requests reach the server and nothing comes back, on new connections too."""
        self._swallowing = True

    def cut(self) -> None:
        """Drops every connection. New ones work as usual."""
        self._wait_for(self._cut())

    def kill(self) -> None:
        """Drops every connection, and refuses new ones until `start`."""
        self._wait_for(self._kill())

    def close(self) -> None:
        self.kill()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(PATIENCE)
        self._loop.close()

    def _wait_for(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE)

    async def _listen(self) -> None:
        self._listener = await asyncio.start_server(self._accept, HOST, self.port, ssl=self._tls, backlog=1024)

    async def _cut(self) -> None:
        while self._open:
            for task in self._open:
                task.cancel()
            await asyncio.wait(self._open)
        self._swallowing = False

    async def _kill(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        await self._cut()

    def _accept(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        if not self._listener:
            # Its handshake was under way at the kill.
            to_client.transport.abort()
            return
        self.connections += 1
        task = asyncio.create_task(self._relay(from_client, to_client))
        self._open.add(task)
        task.add_done_callback(self._open.discard)
        task.add_done_callback(lambda _: to_client.transport.abort() if task.cancelled() else to_client.close())

    async def _relay(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            from_server, to_server = await asyncio.open_connection(HOST, self.target)
            try:
                await asyncio.gather(
                    self._pass_on(from_client, to_server, replies=False),
                    self._pass_on(from_server, to_client, replies=True),
                )
            finally:
                to_server.transport.abort()

    async def _pass_on(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, *, replies: bool) -> None:
        with suppress(OSError):
            while data := await source.read(1 << 20):
                if replies and self._swallowing:
                    self.swallowed += len(data)
                else:
                    sink.write(self._edit_replies(data) if replies else data)
                    await sink.drain()
        sink.close()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
