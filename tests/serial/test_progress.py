"""The progress display, against a made-up clock."""

import pytest

from parcg.cli.output import progress
from parcg.cli.output.progress import Progress, seconds_left
from parcg.parallel.team import Team


@pytest.fixture
def shown(monkeypatch, capsys):
    """What is printed for a solve that gains a digit every 1,000 iterations, of 0.1 s each."""

    def shown(width):
        clock = [0.0]
        monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
        monkeypatch.setattr(progress, "terminal_width", lambda: width)
        with Progress(Team.alone(), "residual", 1e-8, 10**6) as display:
            for iteration in range(1, 8001):
                clock[0] = iteration / 10
                display.update(iteration, 10 ** (-iteration / 1000))
        return capsys.readouterr().out

    return shown


def test_a_log_gets_occasional_plain_lines(shown):
    lines = shown(None).split("\n")[:-1]
    assert lines[0] == "  iteration 50, residual 8.91e-01, 5 s gone, about 13 min left"
    assert 8 < len(lines) < 16 and all(line.isprintable() for line in lines)


def test_a_terminal_gets_one_line_that_fits(shown):
    text = shown(60)
    assert "\n" not in text and " 50%|" in text and max(map(len, text.split("\r"))) < 60


def test_the_time_left_follows_the_rate_or_the_limit():
    start = (0.0, 0, 1.0)
    assert seconds_left(start, (10.0, 100, 1e-2), target=1e-8, limit=10**6) == pytest.approx(30)
    assert seconds_left(start, (10.0, 100, 1e-2), target=1e-8, limit=150) == pytest.approx(5)
    assert seconds_left(start, (10.0, 100, 1.0), target=0.0, limit=200) == pytest.approx(10)
