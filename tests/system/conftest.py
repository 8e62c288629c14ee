"""What the system tests share."""

from collections.abc import Iterator

import pytest
from broker_rig import Brokers


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "root: mounts a loop device, or changes owners; without root, deselect with -m 'not root'"
    )


@pytest.fixture(scope="module")
def brokers(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Brokers]:
    with Brokers(tmp_path_factory.mktemp("brokers")) as started:
        yield started
