"""The schemas of a source tree, as one line for each fact about where a field is and what it holds."""

import subprocess
from pathlib import Path


def listing(source: Path, output: Path) -> set[str]:
    """Also writes it to `output`."""
    folders = [each for each in source.iterdir() if not each.name.startswith(("build", "tests", "debian", "obj-", "."))]
    schemas = sorted(schema for folder in folders for schema in folder.glob("**/*.capnp"))
    subprocess.run([source / "rpc/wire/bind-schemas", "listing", source, output, *schemas], check=True)
    return set(output.read_text().splitlines())
