"""The real binary and a real PostgreSQL, for the system tests, the fault rig and the benchmarks."""

from harness.gateway import ROOT, SECRET, TOKEN, Gateway, Reply, binary, eventually, free_port, github_headers, request
from harness.postgres import Postgres

__all__ = [
    "ROOT",
    "SECRET",
    "TOKEN",
    "Gateway",
    "Postgres",
    "Reply",
    "binary",
    "eventually",
    "free_port",
    "github_headers",
    "request",
]
