"""Objects that every worker of a cluster holds. This module needs ``distributed``.

They travel as plugins, which the scheduler also hands to a worker that joins later or replaces a lost one.
"""

from __future__ import annotations

import io
import pickle
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, WorkerPlugin, get_worker

from spdpd._linalg.space import Space

# A worker that dies while it is being sent something fails the whole broadcast.
_ATTEMPTS = 3
_unpacking = threading.RLock()
# The name under which each client's workers hold a weights matrix.
_sent: weakref.WeakKeyDictionary[Space, dict[str, str]] = weakref.WeakKeyDictionary()


class _Parcel(WorkerPlugin):
    """A pickle, which is unpacked when a task first asks for it."""

    def __init__(self, packed: bytes) -> None:
        self._packed: bytes | None = packed

    def contents(self) -> Any:
        with _unpacking:
            if self._packed is not None:
                self._contents, self._packed = _Unpickler(io.BytesIO(self._packed)).load(), None
        return self._contents


@dataclass(frozen=True)
class Handle:
    """Stands, in a task, for something that the worker holds."""

    name: str

    def resolve(self) -> Any:
        parcel: Any = get_worker().plugins[self.name]
        return parcel.contents()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return Handle(name).resolve()


class _Pickler(cloudpickle.Pickler):
    """Sends each weights matrix apart, and once for as long as it lives."""

    def __init__(self, file: io.BytesIO, client: Client) -> None:
        super().__init__(file, protocol=pickle.HIGHEST_PROTOCOL)
        self._client = client

    def persistent_id(self, item: Any) -> str | None:
        if not isinstance(item, Space):
            return None
        client, names = self._client, _sent.setdefault(item, {})
        if client.id not in names:
            names[client.id] = _send(client, pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
            weakref.finalize(item, _recall_later, weakref.ref(client), names[client.id]).atexit = False
        return names[client.id]


def _send(client: Client, packed: bytes) -> str:
    name = f"spdpd-{uuid.uuid4().hex}"
    for _ in range(_ATTEMPTS - 1):
        with suppress(OSError):
            client.register_plugin(_Parcel(packed), name=name)
            return name
    client.register_plugin(_Parcel(packed), name=name)
    return name


async def _recall(client: Client, name: str) -> None:
    # The cluster may be closing, or have lost a worker.
    with suppress(Exception):
        await client.unregister_worker_plugin(name)


def _recall_later(reference: weakref.ref[Client], name: str) -> None:
    """A finalizer may run in any thread, the client's own included, so it must not wait."""
    client = reference()
    if client is not None and client.status == "running":
        with suppress(RuntimeError):
            client.loop.add_callback(_recall, client, name)


@contextmanager
def held(client: Client, item: Any) -> Iterator[Handle]:
    """Let every worker hold something for a while."""
    file = io.BytesIO()
    _Pickler(file, client).dump(item)
    name = _send(client, file.getvalue())
    del file
    try:
        yield Handle(name)
    finally:
        _recall_later(weakref.ref(client), name)
