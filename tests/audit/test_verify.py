import base64
import json
import random
import shutil
from datetime import datetime, timedelta

import pytest

from qpq_protocol import Identity, InputError, Terms, VerificationError, verify
from qpq_protocol.audit import records
from qpq_protocol.audit.views import view
from qpq_protocol.protocol.envelope import MESSAGE_TYPE, signed_bytes
from qpq_protocol.tables import textfile
from qpq_protocol.v1 import messages_pb2 as pb
from tests.peers import Stage


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    stage = Stage(tmp_path_factory.mktemp("done"))
    stage.negotiate(keep_transcript=True)
    return stage


@pytest.fixture
def folder(done, tmp_path):
    return shutil.copytree(done.out("cp"), tmp_path / "cp")


@pytest.fixture
def check(done, folder):
    return lambda name="": verify(folder / name, [done.cert("cp"), done.cert("cdn")])


def rewrite(folder, entries, owner=None):
    """Write a log whose hash chain is right. With the owner's key, its seal is right too."""
    previous, lines = records.NO_HASH, []
    for number, entry in enumerate(entries, start=1):
        fields = {name: value for name, value in entry.items() if name not in ("record", "hash")}
        if owner and fields["kind"] == "seal":
            signature = owner.sign(records.seal_bytes(previous, fields["ending"], fields["files"]))
            fields["signature"] = records.to_base64(signature)
        line, previous = records.encode_record(number, fields, previous)
        lines.append(line)
    (folder / "audit.jsonl").write_bytes(b"".join(lines))


def first(log, body):
    return next(record for record in log if body in record.get("view", {}))


def test_the_log_shows_every_round_and_the_agreed_gains(done, check):
    log, outcome = done.log("cp"), check().outcome
    rulings = [record["view"]["ruling"] for record in log if "ruling" in record.get("view", {})]
    assert [ruling["round"] for ruling in rulings] == list(range(1, outcome.rounds + 1))
    assert all(
        ruling["penalty"] > 0 and {"primal_residual", "dual_residual", "gap"} <= set(ruling)
        for ruling in rulings
    )
    statement = first(log, "signature")["view"]["signature"]["statement"]
    assert (statement["cp"]["gain"]["relative"], statement["cdn"]["gain"]["relative"]) == outcome.gains


def test_an_agreement_or_a_log_verifies_alone(folder, check):
    whole = check()
    for path in folder.iterdir():
        if path.name not in ("audit.jsonl", "agreement.json"):
            path.unlink()
    for name in ("audit.jsonl", "agreement.json"):
        assert (check(name).outcome, check(name).checked) == (whole.outcome, (name,))


def test_any_changed_byte_of_the_log_is_traced_to_its_record(folder, check):
    path, rng = folder / "audit.jsonl", random.Random(0)
    (folder / "blocks.bin").unlink()
    original = path.read_bytes()
    for at in rng.sample(range(len(original)), 150):
        path.write_bytes(original[:at] + bytes([original[at] ^ (1 << rng.randrange(8))]) + original[at + 1 :])
        number = original.count(b"\n", 0, at) + 1
        with pytest.raises(VerificationError, match=f"record {number}:"):
            check()


def test_a_log_cut_anywhere_fails(folder, check):
    path = folder / "audit.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    for count in range(len(lines)):
        for torn in (b"", lines[count][:-1]):
            path.write_bytes(b"".join(lines[:count]) + torn)
            with pytest.raises(VerificationError, match="cut short"):
                check()


def test_rehashing_without_the_owners_key_breaks_the_seal(done, folder, check):
    log = done.log("cp")
    log[6]["time"] = log[0]["time"]
    rewrite(folder, log)
    with pytest.raises(VerificationError, match="seal does not verify"):
        check()


def test_the_owner_cannot_change_a_view(done, folder, check):
    log = done.log("cp")
    record = first(log, "ruling")
    record["view"]["ruling"]["primal_residual"] = 0.0
    rewrite(folder, log, done.identities["cp"])
    with pytest.raises(VerificationError, match=f"record {record['record']}: its readable view differs"):
        check()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log.pop(8), "record 9: message 8 came where 7 was due"),
        (lambda log: log.insert(8, log[7]), "record 9: message 6 came where 7 was due"),
        (lambda log: log.pop(-2), "seal and the messages disagree"),
        (lambda log: log.append(log[3]), "after the seal"),
        (lambda log: log[0].update(version=99), "record 1: it is in version 99"),
    ],
)
def test_the_owner_cannot_drop_repeat_or_add_records(done, folder, check, change, words):
    log = done.log("cp")
    change(log)
    rewrite(folder, log, done.identities["cp"])
    with pytest.raises(VerificationError, match=words):
        check()


@pytest.mark.parametrize(("signer", "words"), [("cp", "signature is not by"), ("cdn", "has a false gap")])
def test_a_ruling_is_checked_for_its_signature_and_its_arithmetic(done, folder, check, signer, words):
    log = done.log("cp")
    record = first(log, "ruling")
    message = pb.Message.FromString(base64.b64decode(record["envelope"]["payload"]))
    message.ruling.gap = 1e-9
    payload = message.SerializeToString()
    signature = done.identities[signer].sign(signed_bytes(MESSAGE_TYPE, payload))
    record["view"] = view(message, log[0]["version"])
    record["envelope"] |= {"payload": records.to_base64(payload), "signature": records.to_base64(signature)}
    rewrite(folder, log, done.identities["cp"])
    (folder / "blocks.bin").unlink()
    with pytest.raises(VerificationError, match=f"record {record['record']}: .*{words}"):
        check()


def test_a_changed_block_is_found(folder, check):
    content = (folder / "blocks.bin").read_bytes()
    (folder / "blocks.bin").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(VerificationError, match="does not match its digest"):
        check()


@pytest.mark.parametrize("name", ["", "agreement.json"])
def test_both_signers_must_be_trusted(done, folder, name):
    with pytest.raises(VerificationError, match=r"'cdn' .* is not trusted"):
        verify(folder / name, [done.cert("cp"), Identity.generate("cdn").certificate])


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d["view"].update(discount=0.5),
        lambda d: d["view"]["names"].update(cdn="somebody else"),
        lambda d: d.update(note="also pay me"),
        lambda d: d["signatures"].pop(),
        lambda d: d["signatures"][0].update(sig=d["signatures"][1]["sig"]),
        lambda d: d["signatures"][0].update(d["signatures"][1], role="cp"),
        lambda d: [
            entry.update(role=role) for entry, role in zip(d["signatures"], ("cdn", "cp"), strict=True)
        ],
        lambda d: d.update(payload=records.to_base64(base64.b64decode(d["payload"]) + b"\x78\x01")),
        lambda d: d.update(version=2),
    ],
)
def test_any_change_to_an_agreement_is_found(folder, check, change):
    document = json.loads((folder / "agreement.json").read_text())
    change(document)
    (folder / "agreement.json").write_text(json.dumps(document))
    with pytest.raises(VerificationError, match=r"agreement\.json"):
        check("agreement.json")


def test_an_agreement_from_another_negotiation_is_found(done, folder, check):
    done.negotiate(cp={"out": folder.parent / "cp2"}, cdn={"out": folder.parent / "cdn2"})
    shutil.copy(folder.parent / "cp2" / "agreement.json", folder)
    with pytest.raises(VerificationError, match="is not the agreement that"):
        check()


def test_another_policy_is_found_from_the_agreement_alone(folder, check):
    header, row, *rest = (folder / "policy.csv").read_text().splitlines()
    user, _, probability = row.split(",")
    (folder / "policy.csv").write_text("\n".join([header, f"{user},a-film,{probability}", *rest]))
    with pytest.raises(VerificationError, match="is not the policy that was signed"):
        check("agreement.json")


@pytest.mark.parametrize("piece", [64, 331])
def test_a_policy_is_checked_in_batches_that_may_split_a_user(folder, check, monkeypatch, piece):
    monkeypatch.setattr(textfile, "PIECE_BYTES", piece)
    assert "policy.csv" in check("agreement.json").checked
    header, *rows = (folder / "policy.csv").read_text().splitlines()
    for changed in (rows[:-1], rows[::-1], [*rows[:-1], f"another-{rows[-1]}"]):
        (folder / "policy.csv").write_text("\n".join([header, *changed]))
        with pytest.raises(VerificationError, match="is not the policy that was signed"):
            check("agreement.json")


def test_a_missing_certificate_of_ones_own_is_pointed_out(done):
    for path in (done.out("cp"), done.out("cp") / "agreement.json"):
        with pytest.raises(VerificationError, match="your own too"):
            verify(path, done.cert("cdn"))


def test_renamed_users_are_found_from_the_seal(folder, check):
    (folder / "policy.csv").write_text((folder / "policy.csv").read_text().replace("u0", "x0"))
    with pytest.raises(VerificationError, match="has changed since"):
        check()


def test_an_agreement_still_verifies_after_its_certificates_expire(check, monkeypatch):
    class Later(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + timedelta(days=4000)

    monkeypatch.setattr("qpq_protocol.pki.trust.datetime", Later)
    assert check().outcome.agreed


def test_a_failed_negotiation_leaves_an_intact_log_without_an_outcome(stage):
    stage.negotiate(cdn={"terms": Terms(0.2, 0.3)})
    with pytest.raises(VerificationError, match=r"intact, but holds no outcome.*TERMS_MISMATCH"):
        stage.verify("cdn")


def test_a_folder_with_nothing_to_verify_is_a_mistake_of_usage(stage):
    with pytest.raises(InputError, match="holds neither"):
        verify(stage.folder, stage.cert("cp"))
