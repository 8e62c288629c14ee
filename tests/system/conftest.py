"""What the system tests share."""

import pytest


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "root: mounts a loop device; without root, deselect with -m 'not root'")
