"""git, SQLite, rsync and tar, for real."""

import os
import sqlite3
import subprocess
import sys

import pytest
from harness import CHECKOUT, MIB, noise

TRANSFER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=100, isolation_level=None)
for n in range(60):
    database.execute("begin immediate")
    database.execute("update accounts set balance = balance - 1 where id = ?", [n % 5])
    database.execute("update accounts set balance = balance + 1 where id = ?", [(n + 1) % 5])
    database.execute("insert into log values (?, randomblob(3000))", [n])
    database.execute("commit")
    assert database.execute("select sum(balance) from accounts").fetchone() == (500,)
"""


def shell(script, directory):
    return subprocess.check_output(["bash", "-euo", "pipefail", "-c", script], cwd=directory, text=True)


@pytest.fixture
def tree(scratch):
    """A local tree with all that an archive can hold."""
    path = scratch / "tree"
    subprocess.run(["cp", "-r", CHECKOUT / "rpc", path], check=True)
    (path / "large").write_bytes(noise(1, 3 * MIB))
    shell("""ln large hard; ln -s nowhere dangling; mkfifo fifo; mknod null c 1 3; mkdir -m 1757 sticky
        truncate -s 20M sparse; echo end >>sparse; touch -d 2001-02-03 $'odd \\xff\\nname'
        chown 1000:1001 large; chmod 4755 large; setfattr -n user.note -v text large
        setfacl -m u:1002:rw,d:g:1003:rx sticky""", path)
    return path


def test_git_works_in_one_repository_from_two_mounts(placed):
    a, b = placed
    git = "git -c user.name=Test -c user.email=test@localhost"
    shell(f"git init -q repo; cp -r {CHECKOUT}/rpc repo; cd repo; git add .; {git} commit -qm first", a)
    shell(f"cd repo; echo more >>rpc/task/task.h; git mv rpc/task/wait.h moved; {git} commit -qam second; git gc -q", b)
    assert shell("cd repo; git fsck --strict; git status --porcelain; git log --format=%s", a) == "second\nfirst\n"
    assert shell("git clone -q repo clone; diff -r -x .git repo clone; cd clone; git fsck --strict", b) == ""


@pytest.mark.parametrize("journal, sides", [("delete", (0, 1, 0)), ("wal", (0, 0, 0))])
def test_sqlite_keeps_its_transactions_apart(placed, journal, sides):
    database = sqlite3.connect(placed[0] / "bank")
    database.executescript(f"""pragma journal_mode = {journal}; create table log (n, padding);
        create table accounts as select column1 id, 100 balance from (values (0), (1), (2), (3), (4))""")
    database.close()
    writers = [subprocess.Popen([sys.executable, "-c", TRANSFER, placed[side] / "bank"]) for side in sides]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    database = sqlite3.connect(placed[1] / "bank")
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    assert database.execute("select count(*) from log").fetchone() == (180,)
    database.close()


def test_rsync_copies_everything_and_then_finds_nothing_to_do(placed, tree):
    a, b = placed
    shell(f"rsync -aHAXS {tree}/ copy/", a)
    assert shell(f"rsync -aHAXcn --itemize-changes --delete {tree}/ copy/", b) == ""
    (tree / "large").write_bytes(noise(2, MIB))
    os.unlink(tree / "fifo")
    shell(f"rsync -aHAX --delete {tree}/ copy/", b)
    assert shell(f"rsync -aHAXcn --itemize-changes --delete {tree}/ copy/", a) == ""


def test_tar_unpacks_and_packs_the_same_tree(placed, tree):
    a, b = placed
    tar = "tar --format=posix --acls --xattrs --sparse --numeric-owner"
    shell(f"mkdir copy; {tar} -C {tree} -c . | {tar} -C copy -x", a)
    shell(f"mkdir {tree}.back; {tar} -C copy -c . | {tar} -C {tree}.back -x", b)
    assert shell(f"rsync -aHAXcn --itemize-changes --delete {tree}/ {tree}.back/", b) == ""
