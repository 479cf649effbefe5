"""Programs and plug-ins, compiled against a release's headers and linked against its library."""

import os
import subprocess
import tempfile
from pathlib import Path

from interface import library_in
from releases import Release


def compile_against(release: Release, source: Path, suffix: str, options: list[str]) -> Path:
    """The result is kept with the release's build, alone in its directory, until the source changes."""
    output = release.source / "programs" / source.stem / (source.stem + suffix)
    if output.exists() and output.stat().st_mtime >= source.stat().st_mtime:
        return output
    output.parent.mkdir(parents=True, exist_ok=True)
    # Another test may be compiling the same at this moment.
    with tempfile.TemporaryDirectory(dir=release.source / "programs") as workshop:
        partial = Path(workshop, output.name)
        subprocess.run(["g++", "-std=c++17", f"-I{release.source}/installed/include", source, "-o", partial, *options],
                       check=True)
        os.replace(partial, output)
    return output


def program(release: Release, source: Path) -> Path:
    """It has no run path, so LD_LIBRARY_PATH chooses the library that it runs on."""
    return compile_against(release, source, "", [str(library_in(release.source / "installed")), "-pthread"])


def tally_plugin(release: Release) -> Path:
    return compile_against(release, release.source / "examples/tally.cc", ".so", ["-shared", "-fPIC", "-O1"])
