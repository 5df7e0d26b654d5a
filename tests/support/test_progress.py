"""The clock of a long wait."""

import threading

import pytest

from flcm.support import progress


@pytest.mark.parametrize("asked", [True, False, None])
def test_the_outermost_call_shows_a_clock_if_asked(monkeypatch, capsys, asked):
    printed = threading.Event()
    monkeypatch.setattr(progress, "_CLOCK_DELAY", 0)
    monkeypatch.setattr(progress, "print", lambda *a, **k: (print(*a, **k), printed.set()), raising=False)
    inner = progress.shows_wait("Inner")(lambda progress: printed.wait(60 if asked else 0.05))
    assert progress.shows_wait("Outer")(lambda progress: inner(progress=True))(progress=asked) == bool(asked)
    shown = capsys.readouterr().err
    assert shown.startswith("Outer: ") and shown.endswith(" \r") and "Inner" not in shown if asked else not shown
