"""A lost last signature: the two sides come to agree, with nobody watching or from the provider's agreement."""

import json
import queue
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest

from qpq_protocol import Identity, InDoubtError, InputError, Limits, Terms, TransportError, settle, verify
from qpq_protocol import server as server_module
from qpq_protocol.audit.journal import Journal, ask_for
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.node.late_endings import LateEndings
from qpq_protocol.protocol import opening
from tests.deals import both, by_role, settings, small_market
from tests.node.test_resumption import crash
from tests.peers import ANY_PORT, OTHER, meet, together
from tests.relay import Relay

HASTY = Limits(receipt_timeout=0.1)
START = datetime.now(UTC).replace(microsecond=0)
LAYOUTS = {"role first": "{role}/night-{night}", "night first": "night-{night}/{role}"}


class Nights:
    """Two parties that negotiate each night in a new folder."""

    def __init__(self, stage, method="dcr", layout=LAYOUTS["role first"]):
        self.stage, self.method, self.layout = stage, method, layout

    def out(self, role, night):
        return self.stage.folder / "run" / self.layout.format(role=role, night=night)

    def peers(self, night, cp=None, cdn=None, **options):
        terms = Terms(0.5, 0.3, valid_from=START + timedelta(days=night))
        own = {
            role: {"out": self.out(role, night)} | (more or {}) for role, more in (("cp", cp), ("cdn", cdn))
        }
        return self.stage.peers(small_market(), **settings(self.method, terms, **own), **options)

    def play(self, night, **options):
        return meet(*self.peers(night, **options))

    def play_and_hang_up(self, night):
        """The CDN stops listening as soon as the provider has ended."""
        cp, cdn = self.peers(night, limits=HASTY)
        listener = cdn.listen(ANY_PORT)

        def call():
            with listener:
                return cp.negotiate(listener.address)

        return together(call, listener.accept)

    def lose_a_signature(self, night, monkeypatch, *, at="cdn"):
        """That role's disk fails as the provider's signature is to be logged."""
        with monkeypatch.context() as patch:
            fail_at_the_last(patch, at)
            cp, cdn = self.play_and_hang_up(night)
        assert isinstance(cdn, InDoubtError)
        return cp

    def rebate(self, role):
        times = [(START + timedelta(days=night, hours=1)).isoformat() for night in (1, 2)]
        counts = (
            {"cache": ["edge"] * 2, "gigabytes": [800] * 2}
            if self.method == "savings"
            else {"requests": [400] * 2}
        )
        traffic = {"zone": ["north"] * 2, "item": ["c"] * 2, "time": times, **counts}
        return settle([self.out(role, 1), self.out(role, 2)], traffic, trust=by_role(self.stage))


def fail_at_the_last(patch, role):
    record = Journal.record
    lost = role, "cp", "signature"
    patch.setattr(
        Journal, "record", lambda j, e: crash() if (j._role, e.sender, e.body) == lost else record(j, e)
    )


def assert_alike(stage, cp, cdn):
    assert (cp / "agreement.json").read_bytes() == (cdn / "agreement.json").read_bytes()
    assert verify(cdn, both(stage)).outcome == verify(cp, both(stage)).outcome
    assert not list(cdn.glob(".*"))


@pytest.mark.parametrize(
    ("method", "layout"), [("dcr", "role first"), ("tariff", "night first"), ("savings", "role first")]
)
def test_the_next_night_brings_the_signature_and_both_settle_the_same(stage, monkeypatch, method, layout):
    nights = Nights(stage, method, LAYOUTS[layout])
    first = nights.lose_a_signature(1, monkeypatch)
    assert (first.agreed, first.as_json()["confirmed"]) == (True, False)
    cp, cdn = nights.play(2)
    assert (cp.confirmed, cdn.confirmed) == (True, True)
    assert "night-1" in cdn.notes[-1] and "it is now finished" in cdn.notes[-1]
    assert_alike(stage, nights.out("cp", 1), nights.out("cdn", 1))
    assert not list(nights.out("cp", 1).glob(".*"))
    assert (nights.out("cdn", 1) / "blocks.bin").exists() == (method != "dcr")
    owed = nights.rebate("cp")
    assert owed == nights.rebate("cdn") and all(night.rebate > 0 for night in owed.agreements)


def test_until_then_the_cdn_cannot_settle_and_the_provider_is_told(stage, monkeypatch):
    nights = Nights(stage)
    nights.lose_a_signature(1, monkeypatch)
    monkeypatch.setattr(opening, "FEATURES", tuple(set(opening.FEATURES) - {opening.LATE_ENDINGS}))
    _, cdn = nights.play(2)
    assert "still in doubt" in cdn.notes[-1]
    assert not any(
        entry.message.in_doubt for entry in OwnLog.read(nights.out("cp", 2)).negotiation.transcript.entries
    )
    with pytest.raises(InputError, match="night-1 is in doubt"):
        nights.rebate("cdn")
    assert any("not confirmed" in note for note in nights.rebate("cp").notes)


def test_a_provider_that_never_signed_says_so_and_both_skip_the_night(stage, monkeypatch):
    nights = Nights(stage)
    assert isinstance(nights.lose_a_signature(1, monkeypatch, at="cp"), OSError)
    cp, cdn = nights.play(2)
    assert "cancelled" in cp.notes[-1] and "holds no deal" in cdn.notes[-1]
    assert OwnLog.read(nights.out("cp", 1)).ending == OwnLog.read(nights.out("cdn", 1)).ending == "CANCELLED"
    owed = nights.rebate("cdn")
    assert owed == nights.rebate("cp") and len(owed.agreements) == 1


def test_a_renewed_certificate_does_not_stand_in_the_way(stage, monkeypatch):
    nights, renewed = Nights(stage), Identity.generate("cp")
    nights.lose_a_signature(1, monkeypatch)
    nights.play(2, cp={"identity": renewed}, cdn={"trust": renewed.certificate})
    assert_alike(stage, nights.out("cp", 1), nights.out("cdn", 1))


def test_another_partner_is_asked_nothing_and_told_nothing(stage, monkeypatch):
    nights, other = Nights(stage), stage.identities["mediator"]
    nights.lose_a_signature(1, monkeypatch)
    doubted = OwnLog.read(nights.out("cdn", 1)).negotiation.transcript.negotiation_id

    def said(night):
        return [
            entry.message for entry in OwnLog.read(nights.out("cp", night)).negotiation.transcript.entries
        ]

    nights.play(2, cp={"identity": other}, cdn={"trust": other.certificate})
    assert not any(message.in_doubt for message in said(2))
    monkeypatch.setattr(LateEndings, "_doubted", lambda *_: {doubted: nights.out("cdn", 1)})
    nights.play(3, cdn={"identity": other}, cp={"trust": other.certificate})
    assert any(message.in_doubt for message in said(3))
    assert not any(message.late_endings for message in said(3))


@pytest.mark.parametrize("forgery", ["noise", "another signature", "an earlier message"])
def test_a_false_ending_changes_nothing(stage, monkeypatch, forgery):
    nights = Nights(stage)
    nights.lose_a_signature(1, monkeypatch)
    envelopes = OwnLog.read(nights.out("cp", 1)).envelopes
    false = [e for e in envelopes if e.signer == envelopes[-1].signer][-2 if "earlier" in forgery else -1]
    if forgery == "noise":
        false.payload = b"\xff" * 9
    elif forgery == "another signature":
        false.signature = envelopes[0].signature
    monkeypatch.setattr(LateEndings, "_endings", lambda *_: [false])
    before = (nights.out("cdn", 1) / "audit.jsonl").read_bytes()
    _, cdn = nights.play(2)
    assert cdn.agreed and "still in doubt" in cdn.notes[-1]
    assert (nights.out("cdn", 1) / "audit.jsonl").read_bytes() == before


def test_a_server_that_still_waits_for_the_first_night_lets_go_of_it(stage, monkeypatch):
    nights, ended = Nights(stage), queue.SimpleQueue()
    cp, cdn = nights.peers(1, cp={"limits": HASTY})
    with cdn.serve(ANY_PORT, on_end=ended.put) as host, Relay() as relay:
        record = Journal.record

        def go_silent(journal, entry):
            relay.silent |= (journal._role, entry.sender, entry.body) == ("cp", "cp", "signature")
            record(journal, entry)

        monkeypatch.setattr(Journal, "record", go_silent)
        assert cp.negotiate(relay.to(host.address)).confirmed is False
        again = stage.peer("cp", small_market()[0], Terms(0.5, 0.3), out=nights.out("cp", 2))
        assert again.negotiate(host.address).confirmed
        doubted = ended.get(timeout=60)
    assert isinstance(doubted.error, InDoubtError)
    assert_alike(stage, nights.out("cp", 1), doubted.folder)


@pytest.mark.parametrize("method", ["dcr", "savings"])
def test_the_providers_agreement_finishes_the_folder(stage, monkeypatch, method):
    nights = Nights(stage, method)
    nights.play(2)
    nights.lose_a_signature(1, monkeypatch)
    folder, cdn = nights.out("cdn", 1), nights.peers(1)[1]

    def run_again():
        with cdn.listen(ANY_PORT) as listener:
            return listener.accept(timeout=1)

    shutil.copy(nights.out("cp", 2) / "agreement.json", folder)
    with pytest.raises(InputError, match="agreement of another negotiation"):
        run_again()
    (folder / "agreement.json").write_text("{")
    with pytest.raises(InputError, match=r"not valid JSON\. Take it out"):
        run_again()
    shutil.copy(nights.out("cp", 1) / "agreement.json", folder)
    outcome = run_again()
    assert outcome.money.cdn > 0 and outcome == cdn.earlier_result()
    assert_alike(stage, nights.out("cp", 1), folder)
    assert verify(folder / "audit.jsonl", both(stage)).outcome.agreed
    assert nights.rebate("cp") == nights.rebate("cdn")


def test_a_server_finishes_it_by_itself_and_then_confirms_it(stage, monkeypatch):
    monkeypatch.setattr(server_module, "_UPKEEP_SECONDS", 0.05)
    nights, ended = Nights(stage), queue.SimpleQueue()
    cp, cdn = nights.peers(1, limits=HASTY)
    with cdn.serve(ANY_PORT, on_end=ended.put) as host:
        with monkeypatch.context() as patch:
            fail_at_the_last(patch, "cdn")
            cp.negotiate(host.address)
            folder = ended.get(timeout=60).folder
            while host._running:
                ask_for(folder)  # Or it would wait two minutes for the provider to call again.
                time.sleep(0.01)
        shutil.copy(nights.out("cp", 1) / "agreement.json", folder)
        while not (served := ended.get(timeout=60)).outcome:
            pass
        assert served.folder == folder
        assert nights.peers(1)[0].negotiate(host.address).confirmed
    assert_alike(stage, nights.out("cp", 1), folder)
    assert json.loads((folder / "audit.jsonl").read_text().splitlines()[-2])["kind"] == "copied-signature"


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_caller_that_moves_to_another_replica_does_not_wait_for_the_first(stage, role):
    """The first replica never sees the connection end, and would hold the folder for its whole time-out."""
    ended = queue.SimpleQueue()
    first, second = (stage.peer(role).serve(ANY_PORT, on_end=ended.put) for _ in range(2))
    with first, second, Relay() as relay:

        def go_silent(_):
            relay.silent = True

        caller = stage.peer(OTHER[role], limits=Limits(timeout=2))
        (lost,) = together(lambda: caller.negotiate(relay.to(first.address), progress=go_silent))
        assert isinstance(lost, TransportError)
        assert stage.peer(OTHER[role]).negotiate(second.address, timeout=30).agreed
        assert "moved on" in str(ended.get(timeout=60).error)
    assert not list(ended.get(timeout=60).folder.glob(".*"))
