"""`verify` passes nothing that it does not understand, and says what no signature covers."""

import base64
import json
import shutil
from dataclasses import replace

import pytest

from qpq_protocol import VerificationError, verify
from qpq_protocol.audit import records
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.protocol.envelope import STATEMENT_TYPE, signed_bytes
from tests.deals import METHODS, by_role, command, signed, trusting
from tests.peers import Stage

UNKNOWN_FIELD = b"\xf8\x07\x01"  # Field 127, with the value 1.


@pytest.fixture(scope="module", params=METHODS)
def deal(request, tmp_path_factory):
    return signed(Stage(tmp_path_factory.mktemp("deal")), request.param, keep_transcript=True)


@pytest.fixture
def folder(deal, tmp_path):
    return shutil.copytree(deal.out("cp"), tmp_path / "cp")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: None, None),
        (lambda s: setattr(s, "version", 2), "version 2 of the protocol"),
        (lambda s: s.MergeFromString(UNKNOWN_FIELD), "signed field that this release does not know"),
        (lambda s: s.terms.MergeFromString(UNKNOWN_FIELD), "signed field that this release does not know"),
        (lambda s: s.cdn.gain.MergeFromString(UNKNOWN_FIELD), "signed field that this release does not know"),
        (lambda s: setattr(s, "mediator", 9), "incomplete"),
        (lambda s: setattr(s, "discount", 0.9), "outside its own terms"),
    ],
)
def test_a_well_signed_statement_must_be_understood_in_full(deal, tmp_path, change, words):
    agreement, path = Agreement.load(deal.out("cp") / "agreement.json"), tmp_path / "agreement.json"
    change(statement := agreement.statement)
    payload = statement.SerializeToString()
    signatures = {
        role: deal.identities[role].sign(signed_bytes(STATEMENT_TYPE, payload)) for role in agreement.chains
    }
    path.write_bytes(replace(agreement, payload=payload, signatures=signatures).encode())
    if words is None:
        assert verify(path, by_role(deal)).outcome.agreed
    else:
        with pytest.raises(VerificationError, match=words):
            verify(path, by_role(deal))


def test_nothing_may_follow_the_last_block(deal, folder):
    with (folder / "blocks.bin").open("ab") as blocks:
        blocks.write(b"\0")
    with pytest.raises(VerificationError, match=r"blocks\.bin has bytes after the last block"):
        verify(folder, by_role(deal))


def test_user_ids_count_as_verified_only_under_the_providers_seal(deal, folder, tmp_path, capsys):
    def shown(path):
        status, out, _ = command(capsys, "verify", path, *trusting(deal))
        partly = json.loads(command(capsys, "verify", path, *trusting(deal), "--json")[1])["partly_checked"]
        return status, "policy.csv" in out.splitlines()[0], "user ids were not checked" in out, partly

    assert shown(folder) == (0, True, False, [])
    (policy := folder / "policy.csv").write_text(policy.read_text().replace("ann", "eve"))
    theirs = shutil.copytree(deal.out("cdn"), tmp_path / "cdn")
    for path in folder.glob("policy*"):
        shutil.copy(path, theirs)
    assert shown(folder / "agreement.json") == shown(theirs) == (0, False, True, ["policy.csv"])
    assert command(capsys, "verify", folder, *trusting(deal))[0] == 1


def test_tables_that_no_seal_covers_are_named(deal, folder):
    (folder / "audit.jsonl").unlink()
    table = "totals.csv" if (folder / "totals.csv").exists() else "forecast.csv"
    assert any("Not checked" in note and table in note for note in verify(folder, by_role(deal)).notes)


@pytest.mark.parametrize("padding", ["", "="])
def test_an_agreement_may_be_written_as_any_dsse_library_would(deal, folder, padding):
    def url_safe(text):
        return base64.urlsafe_b64encode(base64.b64decode(text)).decode().rstrip(padding)

    document = json.loads((path := folder / "agreement.json").read_text())
    document["payload"] = url_safe(document["payload"])
    document["signatures"].reverse()
    for entry in document["signatures"]:
        entry |= {"sig": url_safe(entry["sig"]), "certificates": list(map(url_safe, entry["certificates"]))}
    del document["signatures"][0]["keyid"]
    path.write_text(json.dumps(document))
    assert verify(folder, by_role(deal)) == verify(deal.out("cp"), by_role(deal))
    for signatures in (document["signatures"] * 2, [e | {"keyid": "00"} for e in document["signatures"]]):
        path.write_text(json.dumps(document | {"signatures": signatures}))
        with pytest.raises(VerificationError, match=r"agreement\.json"):
            verify(folder, by_role(deal))


def test_base64_has_two_alphabets_and_no_other_freedom():
    assert {records.from_base64(text) for text in ("+/8=", "-_8=", "-_8")} == {b"\xfb\xff"}
    for text in ("+_8=", "+/9=", "+/8==", "+/\n8=", "+", "é", 5, None):
        with pytest.raises(records.Malformed):
            records.from_base64(text)
