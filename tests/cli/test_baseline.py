"""A deal that was negotiated with --baseline, in the commands that read the provider's tables again."""

import pytest

from qpq_protocol import Cdn, ContentProvider
from qpq_protocol.tables.writer import write_table
from tests.deals import command, signed, trusting
from tests.realistic import realistic_tables


@pytest.mark.parametrize("method", ["dcr", "tariff"])
def test_a_replay_and_the_leakage_take_the_rule(stage, capsys, method):
    tables, cdn, terms = realistic_tables(0, users=30, baseline="relevance")
    del tables["candidates"]["baseline"]
    data = stage.folder / "data"
    for name, columns in tables.items():
        write_table(data / f"{name}.csv", list(columns), [list(columns.values())])
    provider = ContentProvider.load(data, baseline="profit", price=terms.price)
    signed(stage, method, (provider, Cdn.from_tables(**cdn)), terms, keep_transcript=True)

    replay = "verify", stage.out("cp"), *trusting(stage), "--replay", data
    assert command(capsys, *replay)[0] == 1
    assert "Replayed the provider" in command(capsys, *replay, "--baseline=profit")[1]
    leakage = "leakage", stage.out("cp"), "--role=cp", "--data", data
    assert command(capsys, *leakage, "--baseline=profit")[0] == 0
    if method == "dcr":
        assert "with --baseline" in command(capsys, *leakage)[2]
