import signal

import pytest
from click.testing import CliRunner

from gateway.cli import main as cli
from gateway.cli import serving


@pytest.fixture
def run(monkeypatch):
    """Runs `rtrs-gateway` in this process. What would be a traceback is raised."""
    monkeypatch.setattr(cli, "configure_logging", lambda *_: None)
    monkeypatch.setattr(serving, "configure_logging", lambda *_: None)
    monkeypatch.delenv("RTRS_PASSWORD", raising=False)

    def run(*arguments, status=0, **options):
        words = [str(argument) for argument in arguments]
        result = CliRunner().invoke(cli.main, words, catch_exceptions=False, **options)
        assert result.exit_code == status, result.output
        return result.stdout if status == 0 else result

    handlers = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    yield run
    for number, handler in handlers.items():  # `serve` leaves its own behind
        signal.signal(number, handler)


@pytest.fixture
def fails(run):
    """Runs a command that must fail with one sentence, and returns it."""

    def fails(*arguments, status=1, **options):
        result = run(*arguments, status=status, **options)
        *usage, sentence = result.stderr.splitlines()
        assert (result.stdout, bool(usage)) == ("", status == 2)
        assert sentence.startswith("Error: ")
        return sentence

    return fails
