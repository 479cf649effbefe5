"""Cap'n Proto's own tool reads what a release encoded, with today's schemas."""

import re
import subprocess

from harness import CHECKOUT


def samples(release):
    return dict(line.split() for line in (release.recorded / "samples.txt").read_text().splitlines())


def decode(name, digits):
    """File data may follow the message. The tool takes that for a second message, so only its first line counts."""
    schema, struct = re.fullmatch(r"([^:]+):([^/]+).*", name).groups()
    done = subprocess.run(["capnp", "decode", "--packed", "--short", "--quiet", "-I.", schema, struct],
                          input=bytes.fromhex(digits), capture_output=True, cwd=CHECKOUT)
    assert done.stdout.startswith(b"("), f"{name}: {done.stderr.decode()}"
    return done.stdout.splitlines()[0].decode()


def test_capnp_decode_reads_every_sample_and_finds_nothing_in_the_gaps(release):
    found = {name: decode(name, digits) for name, digits in samples(release).items()}
    assert len(found) > 150
    assert {name: text for name, text in found.items() if re.search(r"gap\d+ = [1-9]|<error", text)} == {}


def test_capnp_decode_names_the_fields_of_an_inode(release):
    name = "volume/inode.capnp:Inode"
    text = decode(name, samples(release)[name])
    assert text.startswith("(mode = 1, uid = 2, gid = 3, links = 4, atime = (seconds = 5, nanos = 6), ")
    assert 'xattrs = [(name = "11", value = "12"), (name = "13", value = "14")]' in text
    assert "dataLost = 1" in text
