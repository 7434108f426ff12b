"""One writer at a time, where a replacement takes several steps.

A writer puts down a claim, and goes ahead if it then sees no other. That needs no more of a file system or a catalog
than that it lists what was just put.
"""

from __future__ import annotations

import os
import random
import re
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from netab_spark.errors import InputError
from netab_spark.fingerprint import digest
from netab_spark.io.filesystems import Files

WAIT_SECONDS, LEASE_SECONDS = 20, 3600
_ours: set[str] = set()


@dataclass(frozen=True)
class Claims:
    """Where the claims on one target are kept. All that a claim says is in its name."""

    target: str
    put: Callable[[str], object]
    names: Callable[[], Iterable[str]]
    drop: Callable[[str], object]


def in_folder(system: Files, folder: str, target: str) -> AbstractContextManager[Callable[[], None]]:
    return locked(
        Claims(
            target,
            lambda name: system.put(f"{folder}/.{name}", b""),
            lambda: (name[1:] for name in system.children(folder)),
            lambda name: system.delete(f"{folder}/.{name}"),
        ),
        target.rpartition("/")[2] if target != folder else "",
    )


@contextmanager
def locked(claims: Claims, key: str) -> Iterator[Callable[[], None]]:
    """Gives a function that raises if another writer has since taken this one for dead."""
    prefix = f"netab_lock_{digest(key)[:8]}_"
    own = f"{prefix}{_machine()}_{os.getpid()}_{int(time.time())}_{uuid.uuid4().hex[:8]}"

    def confirm() -> None:
        if own not in claims.names():
            raise InputError(f"another job has taken over writing {claims.target}; run again")

    _ours.add(own)
    try:
        _acquire(claims, prefix, own)
        yield confirm
    finally:
        _ours.discard(own)
        claims.drop(own)


def _acquire(claims: Claims, prefix: str, own: str) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while True:
        claims.put(own)
        others = [
            name for name in claims.names() if name != own and re.fullmatch(rf"{prefix}\w+(_\d+){{2}}_\w{{8}}", name)
        ]
        live = [name for name in others if not _is_dead(name)]
        for name in set(others) - set(live):
            claims.drop(name)
        if not live:
            return
        claims.drop(own)
        if time.monotonic() > deadline:
            raise InputError(
                f"another job is writing {claims.target}; run again. "
                f"If that job was killed, wait an hour or delete {live[0]}"
            )
        time.sleep(random.uniform(0.1, 1))


def _machine() -> str:
    """Containers that share a host name need not share their process numbers."""
    with suppress(OSError):
        return digest(socket.gethostname(), os.readlink("/proc/self/ns/pid"))[:8]
    return digest(socket.gethostname())[:8]


def _is_dead(claim: str) -> bool:
    machine, process, since, _ = claim.split("_")[-4:]
    if time.time() - int(since) > LEASE_SECONDS:
        return True
    if machine != _machine() or os.name != "posix":
        return False
    if int(process) == os.getpid():
        return claim not in _ours
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
