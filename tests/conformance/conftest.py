import pytest

from qpq_protocol.conformance import program
from tests.forking import Forked, Warm

MUTANTS = Warm("tests.conformance.mutants")


@pytest.fixture
def mutants(monkeypatch):
    """From here on, a command is a mutant's name and then a subcommand, such as "SIGNATURE negotiate"."""
    monkeypatch.setattr(program, "Popen", lambda words, stdin, **options: Forked(MUTANTS, words, **options))
