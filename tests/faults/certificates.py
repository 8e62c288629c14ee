"""A throwaway certificate authority."""

import subprocess
from pathlib import Path


class Authority:
    """`chain` and `key` are for a server named localhost, and no other name or address."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.root, self.chain, self.key = folder / "root.pem", folder / "chain.pem", folder / "key.pem"
        new = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        for rest in (
            f"-subj /CN={folder.name} -keyout root.key -out root.pem -addext keyUsage=keyCertSign",
            "-subj /CN=localhost -keyout key.pem -out chain.pem -CA root.pem -CAkey root.key"
            " -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost",
        ):
            subprocess.run(f"{new} {rest}".split(), cwd=folder, capture_output=True, check=True)
