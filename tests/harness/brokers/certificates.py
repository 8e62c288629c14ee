"""A throwaway authority, with a certificate for a server and one for a client."""

import ssl
import subprocess
from pathlib import Path

from harness.server import HOST


class Certificates:
    """The server's is for 127.0.0.1 alone, so `localhost` serves as a wrong name."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.ca_file = folder / "ca.pem"
        self.server_cert, self.server_key = folder / "server.pem", folder / "server.key"
        self.client_cert, self.client_key = folder / "client.pem", folder / "client.key"
        new = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
        for name, rest in (
            ("ca", "-addext keyUsage=keyCertSign"),
            ("server", f"{leaf} -addext extendedKeyUsage=serverAuth -addext subjectAltName=IP:{HOST}"),
            ("client", f"{leaf} -addext extendedKeyUsage=clientAuth"),
        ):
            command = f"{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {rest}"
            subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)

    def server_context(self, *, mutual: bool = False) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca_file)
        context.load_cert_chain(self.server_cert, self.server_key)
        if mutual:
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def client_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        context.load_cert_chain(self.client_cert, self.client_key)
        return context
