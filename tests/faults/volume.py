"""An ext4 file system on a loop device, which can be filled up or lose its power."""

import errno
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from faults.checker import KIB, MIB

SHARED_MEMORY = Path("/dev/shm")


def run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{' '.join(map(str, command))} failed: {done.stderr.strip()}"


class Volume:
    def __init__(self, folder: Path, size: int) -> None:
        self.path = folder / "mounted"
        self.path.mkdir()
        self._image = folder / "image"
        self._ballast = self.path / "ballast"
        self._size = size

    def format(self) -> None:
        self.unmount()
        with self._image.open("wb") as image:
            image.truncate(self._size)
        run("mkfs.ext4", "-q", "-m0", "-b4096", "-N256", "-Jsize=4", "-Elazy_itable_init=0", self._image)
        self._mount()

    def _mount(self) -> None:
        # With `commit=600` nothing but a sync makes a write durable. The device is detached on unmounting.
        run("mount", "-o", "loop,commit=600", self._image, self.path)

    def unmount(self) -> None:
        if self.path.is_mount():
            run("umount", self.path)

    def cut_power(self) -> None:
        """Goes on with what had reached the device, without what was only in the page cache."""
        copy = self._image.with_name("copy")
        run("cp", "--sparse=always", self._image, copy)
        self.unmount()
        copy.replace(self._image)
        self._mount()

    def fill(self, leave: int = 0) -> None:
        with self._ballast.open("ab") as ballast:
            step = self._size
            while step >= 4 * KIB and (spare := shutil.disk_usage(self.path).free - leave) > 0:
                try:
                    os.posix_fallocate(ballast.fileno(), self._ballast.stat().st_size, min(step, spare))
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                    step //= 2

    def make_room(self) -> None:
        self._ballast.unlink()


@contextmanager
def mounted(size: int) -> Iterator[Volume]:
    assert os.geteuid() == 0, "this scenario mounts a loop device, which takes root"
    # Copies are far quicker in memory, and what lies under the image makes no difference to ext4.
    fits = SHARED_MEMORY.is_dir() and shutil.disk_usage(SHARED_MEMORY).free > 2 * size + 256 * MIB
    with tempfile.TemporaryDirectory(prefix="postern-volume-", dir=SHARED_MEMORY if fits else None) as folder:
        volume = Volume(Path(folder), size)
        try:
            volume.format()
            yield volume
        finally:
            volume.unmount()
