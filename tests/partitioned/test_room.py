"""Memory that one block leaves to the next."""

import weakref

import numpy as np
import pytest

import spdpd
from spdpd._linalg.blocks import aligned
from spdpd._partitioned.coding import UNIT
from spdpd._partitioned.room import Room
from tests.partitioned.support import DATA, KEYS, W, assert_same, by_period

SHAPE = (2**15, 8)


def test_bytes_are_lent_again_only_when_no_view_of_them_is_left():
    with Room().lending():
        view = aligned(SHAPE, float)[1:].T
        other = aligned(SHAPE, float)
        assert not np.shares_memory(view, other)
        buffer = view.base.base.obj
        del view
        assert np.shares_memory(aligned(SHAPE, float), buffer)
    assert not np.shares_memory(aligned(SHAPE, float), buffer)


def test_a_shorter_block_uses_the_buffers_and_a_longer_one_frees_them():
    room = Room()
    room.suit(8)
    with room.lending():
        buffer = weakref.ref(aligned(SHAPE, float).base.base.obj)
        assert not np.shares_memory(aligned((SHAPE[0], 6), float), buffer())
        room.suit(5)
        assert np.shares_memory(aligned((SHAPE[0], 7), float), buffer())
    room.suit(9)
    assert buffer() is None


def test_no_more_than_one_block_of_rows_is_held():
    room, made, most = Room(), [], 0

    def parts():
        nonlocal most
        for _ in range(4):
            made.append(weakref.ref(units := np.arange(3)))
            most = max(most, sum(one() is not None for one in made))
            yield {UNIT: units}

    for _ in range(3):
        assert len(room.read(parts(), 12)) == 4
    assert most == 4


@pytest.mark.parametrize("model", [spdpd.RandomEffects, spdpd.Dynamic])
def test_a_fit_whose_arrays_are_all_lent(model, monkeypatch):
    monkeypatch.setattr("spdpd._partitioned.room._LEAST_BYTES", 0)
    monkeypatch.setattr("spdpd._linalg.matrix._UNALIGNED_UNITS", 0)
    assert_same(*(model("y ~ x + z", data, W, **KEYS).fit("qml") for data in (by_period(DATA), DATA)))
