"""What Postern is compared with, under the same load."""

from collections.abc import Iterator

from bench import Bench, Row, scratch
from harness import free_port
from servers import counting_upstream, nginx
from throughput import saturate


def relay(bench: Bench) -> Iterator[Row]:
    """nginx as a keep-alive relay with one worker: no checks and no disk"""
    port = free_port()
    location = "location / { proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ''; }"
    with scratch() as folder, counting_upstream(folder) as upstream:
        pool = f"upstream app {{ server 127.0.0.1:{upstream.port}; keepalive 128; keepalive_requests 1000000000; }}"
        with nginx(folder, port, location, pool) as pid:
            result = saturate(folder, [(port, pid)], upstream, bench.seconds(15))
    bench.rates["relay"] = result.rate
    yield Row("nginx relay: no checks, no disk", str(result))
