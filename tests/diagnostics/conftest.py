import pytest

from sarl.training import simulation


@pytest.fixture
def taken(monkeypatch):
    """The steps of each stretch of a simulated run."""
    steps, advance = [], simulation._advance

    def counting(session, engine, step):
        steps.append(step - session.step)
        advance(session, engine, step)

    monkeypatch.setattr(simulation, "_advance", counting)
    return steps
