"""The proxies of deploy/, run from those files with only their addresses and certificates changed."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from loopback import listening

from harness import ROOT

Proxy = Callable[[Path, int, int], AbstractContextManager[None]]
"""Takes a folder with `self_signed`'s files, the port to listen on, and the gateway's port."""


def example(name: str, replacements: dict[str, str]) -> str:
    text = (ROOT / "deploy" / name).read_text()
    for old, new in replacements.items():
        assert text.count(old) == 1, f"{name} has `{old}` once"
        text = text.replace(old, new)
    return text


def nginx(folder: Path, port: int, gateway_port: int) -> AbstractContextManager[None]:
    site = example(
        "nginx/postern.conf",
        {
            "listen 443": f"listen 127.0.0.1:{port}",
            "127.0.0.1:8080": f"127.0.0.1:{gateway_port}",
            "/etc/ssl/hooks/fullchain.pem": "loopback.pem",
            "/etc/ssl/hooks/key.pem": "loopback.key",
        },
    )
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    # One process, so that killing it leaves no worker behind.
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid nginx.pid; events {{}}\nhttp {{ access_log off; {temporary}\n{site}}}"
    )
    # Debian puts it in /usr/sbin, which only root has in its PATH.
    path = {"PATH": "/usr/sbin:/usr/bin:/usr/local/sbin:/usr/local/bin"}
    return listening(["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"], folder, [port], path)


def caddy(folder: Path, port: int, gateway_port: int) -> AbstractContextManager[None]:
    site = example(
        "caddy/Caddyfile",
        {
            "127.0.0.1:8080": f"127.0.0.1:{gateway_port}",
            "hooks.example.com {": f"https://127.0.0.1:{port} {{\n\tbind 127.0.0.1\n\ttls loopback.pem loopback.key",
        },
    )
    (folder / "Caddyfile").write_text("{\n\tadmin off\n\tauto_https off\n}\n\n" + site)
    home = dict.fromkeys(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(folder))
    return listening(["caddy", "run", "--config", "Caddyfile"], folder, [port], home)
