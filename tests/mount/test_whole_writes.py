"""Write calls that the kernel cuts into several requests, and data that goes past or only into its pages."""

import ctypes
import mmap
import os
import platform
import struct
import threading

import pytest
from harness import KIB, MIB, repeats, wait_until, write_synced
from syscalls import checked, libc
from test_sharing import together

IO_SETUP, IO_DESTROY, IO_GETEVENTS, IO_SUBMIT = (206, 207, 208, 209) if platform.machine() == "x86_64" else (0, 1, 4, 2)


@pytest.mark.sanitize
def test_appends_of_many_pieces_from_two_mounts_stay_whole(placed):
    a, b = placed
    (a / "log").touch()
    count = repeats(120)

    def append(mount, letter, pieces):
        with open(mount / "log", "ab", buffering=0) as log:
            for _ in range(count):
                assert os.writev(log.fileno(), [letter * 3] * (pieces - 1) + [b"\n"]) == 3 * pieces - 2

    together(lambda: append(a, b"a", 300), lambda: append(b, b"b", 768))
    assert sorted((a / "log").read_bytes().splitlines()) == [b"aaa" * 299] * count + [b"bbb" * 767] * count


def seek_and_write(descriptor, data, offset):
    os.lseek(descriptor, offset, os.SEEK_SET)
    return os.write(descriptor, data)


@pytest.mark.parametrize("access, write, size", [
    (os.O_RDWR, os.pwrite, 6000), (os.O_RDWR, seek_and_write, 6000), (os.O_WRONLY, os.pwrite, MIB)])
def test_an_unaligned_write_is_never_seen_half_done(mounts, access, write, size):
    """The writer's objects are on a server, where its lease is handed over between any two requests."""
    a, b = mounts
    a.pin("all", "server")
    write_synced(a / "file", bytes(size + 2000))
    finished = threading.Event()

    def overwrite():
        descriptor = os.open(a / "file", access)
        try:
            for n in range(1, 60 if size < MIB else 12):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
                assert write(descriptor, bytes([n]) * size, 1000) == size
                assert seen() == {n}
        finally:
            finished.set()
            os.close(descriptor)

    def seen():
        buffer = mmap.mmap(-1, size)  # aligned, so that the read is one request
        assert os.preadv(reader, [buffer], 1000) == size
        return {buffer[0], buffer[-1]}

    def watch():
        while not finished.is_set():
            assert len(seen()) == 1

    reader = os.open(b / "file", os.O_RDWR | os.O_APPEND)  # which bypasses the page cache
    try:
        together(overwrite, watch)
    finally:
        os.close(reader)


def test_an_append_that_ends_early_keeps_what_it_reported(mounts):
    a, b = mounts
    text = ctypes.create_string_buffer(b"x")
    vector = struct.pack("PN", ctypes.addressof(text), 1) * 256 + struct.pack("PN", 8, 1)
    with open(a / "log", "ab", buffering=0) as log:
        assert libc.writev(log.fileno(), vector, 257) == 256
        wait_until(lambda: (b / "log").read_bytes() == b"x" * 256, "the start of the call")
        assert libc.writev(log.fileno(), vector, 257) == 256
        log.write(b"!")
        assert (b / "log").read_bytes() == b"x" * 512 + b"!"


def write_asynchronously(context, descriptor, buffer):
    address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
    request = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", 0, 0, 0, 1, 0, descriptor, address, len(buffer),
                                                      0, 0, 0, 0))
    one, event = ctypes.c_long(1), ctypes.create_string_buffer(32)
    assert libc.syscall(IO_SUBMIT, context, one, ctypes.byref(ctypes.c_void_p(ctypes.addressof(request)))) == 1
    assert libc.syscall(IO_GETEVENTS, context, one, one, event, None) == 1
    assert struct.unpack("QQqq", event.raw)[2] == len(buffer)


@pytest.mark.servers(1)
def test_a_read_after_an_asynchronous_direct_write_gives_the_new_bytes(mounts):
    """Each write has to wait for the other mount's lease, which lets the readers fetch the old bytes again."""
    mount, other = mounts
    mount.pin("all", "client")
    size = 64 * KIB
    write_synced(mount / "file", bytes(size))
    context, buffer, finished = ctypes.c_ulong(), mmap.mmap(-1, size), threading.Event()
    checked(libc.syscall(IO_SETUP, 1, ctypes.byref(context)))

    def write():
        descriptor = os.open(mount / "file", os.O_RDWR | os.O_DIRECT)
        try:
            for n in range(1, 20):
                (other / "file").stat()
                buffer[:] = bytes([n]) * size
                write_asynchronously(context, descriptor, buffer)
                assert set(os.pread(file.fileno(), size, 0)) == {n}
        finally:
            finished.set()
            os.close(descriptor)

    def read():
        while not finished.is_set():
            os.pread(file.fileno(), size, 0)

    with open(mount / "file", "rb") as file:
        together(write, read, read, read)
    checked(libc.syscall(IO_DESTROY, context))


@pytest.mark.servers(1)
def test_seeking_finds_data_that_was_stored_through_a_mapping(mount):
    with open(mount / "file", "w+b") as file:
        file.truncate(16 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[8 * MIB] = 1
            assert 7 * MIB < os.lseek(file.fileno(), 0, os.SEEK_DATA) <= 8 * MIB
            mapping[12 * MIB] = 1
            assert os.lseek(file.fileno(), 12 * MIB, os.SEEK_HOLE) > 12 * MIB
