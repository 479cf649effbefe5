"""A change of permissions on one mount binds the very next call on another."""

import errno
import os
import subprocess
import time

from syscalls import as_user, fails_with

ACL = "system.posix_acl_access"


def setfacl(path, *arguments):
    subprocess.run(["setfacl", *arguments, path], check=True)


def test_a_user_whose_entry_was_removed_is_refused_on_another_mount(mounts):
    """The kernel forgets an ACL when it checks a name again, but not when it meets the inode under a new one."""
    a, b = mounts
    (a / "folder").mkdir()
    for name in ("file", "folder/file"):
        (a / name).write_text("secret")
    cases = [("file", "file", "renamed"), ("folder", "folder/file", "moved")]
    for guarded, file, new_name in cases:
        os.chmod(a / guarded, 0o750)
        # Recalls in quick succession stop b's kernel from keeping the attributes, for three seconds.
        for user in (4321, 4322, 1234):
            (b / guarded).stat()
            setfacl(a / guarded, "-m", f"u:{user}:rx")
        assert as_user(1234, "cat", b / file).stdout == b"secret"
        setfacl(a / guarded, "-x", "u:1234")
        os.rename(a / guarded, a / new_name)
    time.sleep(3.2)
    for file in ("renamed", "moved/file"):
        assert b"Permission denied" in as_user(1234, "cat", b / file).stderr


def test_an_open_descriptor_shows_the_acl_that_another_mount_set(placed):
    a, b = placed
    (a / "file").touch()
    with open(b / "file") as file:
        for user in range(1000, 1004):
            setfacl(a / "file", "-m", f"u:{user}:r")
            assert os.getxattr(file.fileno(), ACL) == os.getxattr(a / "file", ACL)
            setfacl(a / "file", "-b")
            assert fails_with(lambda: os.getxattr(file.fileno(), ACL)) == errno.ENODATA
