"""Reads what a process serves for Prometheus."""

import re
import socket
import urllib.request


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def scrape(port: int) -> dict[str, float]:
    """By name and labels. Every line must be a comment or a sample."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = opener.open(f"http://127.0.0.1:{port}/metrics", timeout=30).read().decode()
    samples = [re.fullmatch(r"([a-z_]+(?:\{.*\})?) (\S+)", line) for line in text.splitlines() if line[0] != "#"]
    assert "\x1b" not in text and all(samples), text
    return {sample[1]: float(sample[2]) for sample in samples if sample}
