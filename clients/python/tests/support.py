"""Testnets and data for the tests."""

import hashlib
import json
import os
import select
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bee import Bee

SKEP = os.environ.get("SKEP_BIN") or str(Path(__file__).resolve().parents[3] / "target/debug/skep")
DEADLINE_SECONDS = 120


@dataclass
class Network:
    """A running testnet, with a client for each node."""

    directory: str
    bees: list[Bee]

    def kill(self, *indices: int) -> None:
        command = [SKEP, "testnet", "kill", "--dir", self.directory, *map(str, indices)]
        subprocess.run(command, check=True, timeout=DEADLINE_SECONDS)


@contextmanager
def running_network(*options: str) -> Iterator[Network]:
    """Runs a testnet with these options of `skep testnet up`."""
    with ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="skep-python-"))
        # In the foreground, the nodes cannot outlive this one child.
        command = [SKEP, "testnet", "up", "--json", "--dir", directory, *options]
        child = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(child.terminate)

        assert child.stdout
        readable, _, _ = select.select([child.stdout], [], [], DEADLINE_SECONDS)
        listing = child.stdout.readline() if readable else b""
        assert listing, f"{SKEP} did not start a testnet"
        yield Network(directory, [stack.enter_context(Bee(node["api"])) for node in json.loads(listing)["nodes"]])


def noise(seed: str, size: int) -> bytes:
    """Bytes that depend only on the seed, and in which no chunk repeats."""
    return hashlib.shake_256(seed.encode()).digest(size)
