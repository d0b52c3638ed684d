import pytest


@pytest.fixture(autouse=True)
def early_shuffles(monkeypatch):
    """A panel this short would otherwise be small enough to do without a shuffle in any order."""
    monkeypatch.setattr("spdpd._partitioned.routing._MOST_HELD", 1.4)
