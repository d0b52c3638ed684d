"""Objects that every worker of a cluster holds. This module needs ``distributed``.

They travel as plugins, which the scheduler also hands to a worker that joins later or replaces a lost one.
"""

from __future__ import annotations

import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import cloudpickle
import pyarrow as pa
from distributed import Client, WorkerPlugin, get_worker

from spdpd._linalg.space import Space

# A worker that dies while it is being sent something fails the whole broadcast.
_ATTEMPTS = 3
# A message cannot carry 2 GB in one piece, and each piece is copied several times on its way.
_PARCEL_BYTES = 2**24
# It shrinks the weights of a grid fourfold, in far less time than those copies take.
_CODEC = "lz4"
_unpacking = threading.RLock()
# How the workers of each client, by its id, hold a weights matrix.
_sent: weakref.WeakKeyDictionary[Space, dict[str, Handle]] = weakref.WeakKeyDictionary()


class _Parcel(WorkerPlugin):
    """Part of a compressed pickle. The first part keeps the contents, once a task has asked for them."""

    def __init__(self, packed: bytes) -> None:
        self.packed, self.contents = packed, None


@dataclass(frozen=True)
class Handle:
    """Stands, in a task, for something that the worker holds in the plugins of these names."""

    names: tuple[str, ...]

    def resolve(self) -> Any:
        parcels: list[Any] = [get_worker().plugins[name] for name in self.names]
        with _unpacking:
            if parcels[0].contents is None:
                packed = pa.BufferReader(b"".join(one.packed for one in parcels))
                parcels[0].contents = _Unpickler(pa.CompressedInputStream(packed, _CODEC)).load()
                for parcel in parcels:
                    parcel.packed = b""
        return parcels[0].contents


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, handle: Handle) -> Any:
        return handle.resolve()


class _Pickler(cloudpickle.Pickler):
    """Sends each weights matrix apart, and once for as long as it lives."""

    def __init__(self, file: IO[bytes], client: Client) -> None:
        super().__init__(file, protocol=pickle.HIGHEST_PROTOCOL)
        self._client = client

    def persistent_id(self, item: Any) -> Handle | None:
        if not isinstance(item, Space):
            return None
        client, handles = self._client, _sent.setdefault(item, {})
        if client.id not in handles:
            handles[client.id] = _send(
                client, item, partial(pickle.Pickler, protocol=pickle.HIGHEST_PROTOCOL)
            )
            weakref.finalize(item, _recall_later, weakref.ref(client), handles[client.id]).atexit = False
        return handles[client.id]


def _register(client: Client, parcel: _Parcel) -> str:
    name = f"spdpd-{uuid.uuid4().hex}"
    for _ in range(_ATTEMPTS - 1):
        with suppress(OSError):
            client.register_plugin(parcel, name=name)
            return name
    client.register_plugin(parcel, name=name)
    return name


def _send(client: Client, item: Any, pickler: Callable[[IO[bytes]], pickle.Pickler]) -> Handle:
    sink = pa.BufferOutputStream()
    with pa.CompressedOutputStream(sink, _CODEC) as file:
        pickler(file).dump(item)
    packed = memoryview(sink.getvalue())
    parts = (packed[first : first + _PARCEL_BYTES] for first in range(0, len(packed), _PARCEL_BYTES))
    return Handle(tuple(_register(client, _Parcel(bytes(part))) for part in parts))


async def _recall(client: Client, handle: Handle) -> None:
    for name in handle.names:
        # The cluster may be closing, or have lost a worker.
        with suppress(Exception):
            await client.unregister_worker_plugin(name)


def _recall_later(reference: weakref.ref[Client], handle: Handle) -> None:
    """A finalizer may run in any thread, the client's own included, so it must not wait."""
    client = reference()
    if client is not None and client.status == "running" and client.loop is not None:
        with suppress(RuntimeError):
            client.loop.add_callback(_recall, client, handle)


@contextmanager
def held(client: Client, item: Any) -> Iterator[Handle]:
    """Let every worker hold something for a while."""
    handle = _send(client, item, partial(_Pickler, client=client))
    try:
        yield handle
    finally:
        _recall_later(weakref.ref(client), handle)
