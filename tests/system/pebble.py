"""Pebble, the ACME test authority, with a DNS server that leads every name to 127.0.0.1."""

import json
import ssl
from contextlib import ExitStack, closing
from http.client import HTTPSConnection
from pathlib import Path

from loopback import listening, self_signed

from harness import free_port

ENVIRONMENT = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_VA_ALWAYS_VALID": "0", "PEBBLE_AUTHZREUSE": "0"}


class Pebble(ExitStack):
    """Keeps its address over restarts, but forgets its accounts and makes a new root."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        folder.mkdir()
        self.folder, self.port, self.management_port = folder, free_port(), free_port()
        self.directory = f"https://127.0.0.1:{self.port}/dir"
        self.ca_file, self.key_file = self_signed(folder)
        self.root = ""

    def start(self, validation_port: int, *, lifetime: int = 90 * 86_400, bad_nonce_percent: int = 0) -> None:
        dns_port = free_port()
        dns = ["pebble-challtestsrv", f"-dns01=127.0.0.1:{dns_port}", f"-management=127.0.0.1:{free_port()}"]
        dns += ["-defaultIPv4=127.0.0.1", "-defaultIPv6=", "-http01=", "-https01=", "-tlsalpn01="]
        self.enter_context(listening(dns, self.folder, [dns_port]))

        settings = {
            "listenAddress": f"127.0.0.1:{self.port}",
            "managementListenAddress": f"127.0.0.1:{self.management_port}",
            "certificate": str(self.ca_file),
            "privateKey": str(self.key_file),
            "httpPort": validation_port,
            "tlsPort": validation_port,
            "certificateValidityPeriod": lifetime,
        }
        (self.folder / "pebble.json").write_text(json.dumps({"pebble": settings}))
        command = ["pebble", "-strict", "-config=pebble.json", f"-dnsserver=127.0.0.1:{dns_port}"]
        env = ENVIRONMENT | {"PEBBLE_WFE_NONCEREJECT": str(bad_nonce_percent)}
        self.enter_context(listening(command, self.folder, [self.port, self.management_port], env))

        trust = ssl.create_default_context(cafile=self.ca_file)
        with closing(HTTPSConnection("127.0.0.1", self.management_port, context=trust)) as connection:
            connection.request("GET", "/roots/0")
            self.root = connection.getresponse().read().decode()

    def count(self, text: str) -> int:
        return (self.folder / "pebble.log").read_text().count(text)

    def orders(self) -> int:
        return self.count("Added order")

    def accounts(self) -> int:
        return self.count("accounts in memory")
