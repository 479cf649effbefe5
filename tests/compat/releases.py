"""The released commits, and where their builds and recordings are."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from harness import CHECKOUT

LIST = CHECKOUT / "tests/compat/releases.txt"


@dataclass(frozen=True)
class Release:
    commit: str

    @property
    def name(self) -> str:
        return self.commit[:7]

    @property
    def recorded(self) -> Path:
        return LIST.parent / "recorded" / self.name

    @property
    def source(self) -> Path:
        """Where build-release unpacks and builds it."""
        return CHECKOUT / "build-releases" / self.name

    def install(self, scratch: Path) -> Path:
        """Returns the prefix. It is under `scratch`, since a watchdog ends only the programs that run from there."""
        installed = self.source / "installed"
        assert installed.exists(), f"{installed} is missing; run tests/compat/run"
        shutil.copytree(installed, scratch / self.name, symlinks=True)
        return scratch / self.name


RELEASES = [Release(commit) for commit in re.findall(r"^[0-9a-f]+", LIST.read_text(), re.M)]
assert RELEASES, f"{LIST} names no release"
