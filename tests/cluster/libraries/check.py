"""Usage: check.py MODE PORT. See mod.rs."""

import sys
import time
from pathlib import Path
from typing import Any

import pylibmc
from django_elastipymemcache.client import AWSElastiCacheClient
from pymemcache.client import Client, HashClient, RetryingClient

MODE, PORT = sys.argv[1], int(sys.argv[2])
NODES = [("127.0.0.1", PORT + node) for node in range(6)]
VALUES = {f"{MODE}:{n}": bytes([n]) * (n * n * 37) for n in range(60)}
COUNTER, SWAPPED = f"{MODE}:counter", f"{MODE}:swapped"


def connect() -> Any:
    # A hashing client gives a dead node up after two errors: the close, and a refused connection.
    hashing = {"retry_attempts": 0, "default_noreply": False}
    if MODE == "pymemcache":
        return Client(NODES[0], default_noreply=False)
    if MODE == "hashing":
        return RetryingClient(HashClient(NODES, **hashing), attempts=5)
    if MODE == "discovery":
        return AWSElastiCacheClient(
            f"127.0.0.1:{PORT}", discovery_interval=0.01, default_noreply=False
        )
    if MODE == "pylibmc":
        return pylibmc.Client([f"127.0.0.1:{PORT}"], binary=True, behaviors={"cas": True})
    assert not is_admitted(log_in("wrong"))
    return log_in("secret")


def log_in(password: str) -> Any:
    login = {"username": "ann", "password": password}
    return pylibmc.Client([f"127.0.0.2:{PORT}"], binary=True, behaviors={"cas": True}, **login)


def is_admitted(client: Any) -> bool:
    try:
        return bool(client.set("key", b"value"))
    except pylibmc.Error:
        return False


def wait_for_nodes(client: Any, count: int) -> None:
    while MODE == "discovery" and len(client.clients) != count:
        time.sleep(0.02)
        client._get_client("any")  # Refreshes the list without using a node.


def main() -> None:
    client = connect()
    wait_for_nodes(client, 6)
    assert not client.set_multi(VALUES)
    assert client.set(COUNTER, b"40") and client.incr(COUNTER, 1) == 41
    assert client.set(SWAPPED, b"old")
    _, token = client.gets(SWAPPED)
    assert client.get_multi(list(VALUES)) == VALUES
    print("stored", flush=True)

    while not Path("go").exists():
        time.sleep(0.02)
    wait_for_nodes(client, 4)
    assert client.get_multi([*VALUES, "absent"]) == VALUES
    assert client.incr(COUNTER, 1) == 42
    assert client.cas(SWAPPED, b"new", token) and not client.cas(SWAPPED, b"late", token)
    assert client.append(SWAPPED, b"er") and client.get(SWAPPED) == b"newer"
    assert client.touch(SWAPPED, 100) and client.delete(SWAPPED)
    assert client.get(SWAPPED) is None


main()
