"""Faults at every message. QPQ_ALL_FAULTS=1 runs every kill, and not only a sample."""

import json
import os
import shutil
import signal
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest

from qpq_protocol import (
    InDoubtError,
    InputError,
    Limits,
    NegotiationError,
    Protection,
    Terms,
    TransportError,
    VerificationError,
)
from qpq_protocol.audit.journal import Journal
from qpq_protocol.audit.own_log import OwnLog
from qpq_protocol.audit.result import load_result
from qpq_protocol.cli.config import as_flag
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.transcript import Transcript
from tests.markets import load_case, random_market
from tests.peers import ANY_PORT, CASES, OTHER, TERMS, Process, Stage, free_address, impatient, meet, together
from tests.relay import Relay

SHORT = replace(TERMS, max_rounds=4)
MESSAGES = 5 + 3 * SHORT.max_rounds + 4

OBSERVED = CASES / "ties/observed.csv"
SHARES = {"savings": 0.5}

# For each method: how many records a log has, and each side's settings.
RECORDS = {"dcr": MESSAGES + 2, "tariff": 14, "savings": 14}
SETTINGS = {
    "dcr": {role: {"max_rounds": SHORT.max_rounds} for role in OTHER},
    "tariff": {
        "cp": {"method": "tariff", "min_users": 1},
        "cdn": {"method": "tariff", "protect": 0.0005, "epsilon": 1},
    },
    "savings": {
        "cp": {"method": "savings"},
        "cdn": {"method": "savings", "protect": 0.0005, "epsilon": 1, "observed": str(OBSERVED)},
    },
}
NOISE_KEY = f"qpq-noise-key 1\n{bytes(32).hex()}\n"
VICTIM = Path(__file__).with_name("victim.py")


def kills(*sample):
    """Parametrise a test with every fault at every record, or by default with that sample."""
    every = [
        (method, *kill)
        for method, records in RECORDS.items()
        for kill in product(OTHER, ("before", "torn", "after", "full"), range(1, records + 1))
    ]
    assert set(sample) <= set(every)
    chosen = every if os.environ.get("QPQ_ALL_FAULTS") else sample
    return pytest.mark.parametrize(("method", "role", "fault", "record"), chosen)


def peer_for(stage, method, role, **options):
    """The library's peer that has those settings."""
    if method == "dcr":
        return stage.peer(role, terms=SHORT, **options)
    own = {"protection": Protection(0.0005, 1, key=bytes(32))} if role == "cdn" else {}
    if method == "savings":
        own |= {"terms": Terms(0.11, savings_share=SHARES[method]), "observed": OBSERVED if own else None}
    elif role == "cp":
        own = {"min_users": 1}
    return stage.peer(role, method=method, **own, **options)


@pytest.fixture(scope="module")
def references(tmp_path_factory):
    """For each method, the stage of a negotiation without a fault."""
    found = {}
    for method, records in RECORDS.items():
        stage = Stage(tmp_path_factory.mktemp("undisturbed"))
        meet(*(peer_for(stage, method, role) for role in ("cp", "cdn")))
        assert len(stage.log("cp")) == records
        assert stage.verify("cp").outcome.agreed
        found[method] = stage
    return found


@pytest.fixture
def undisturbed(references):
    return references["dcr"]


@pytest.fixture
def signed(monkeypatch):
    """Every payload that was signed, by signer and place."""
    payloads, original = {}, Transcript.sign

    def sign(self, message, sender, identity):
        envelope = original(self, message, sender, identity)
        payloads.setdefault((sender, message.sequence), set()).add(envelope.payload)
        return envelope

    monkeypatch.setattr(Transcript, "sign", sign)
    return payloads


def at_message(monkeypatch, role, number, action):
    """Call `action` once, just before that role logs the message with that sequence number."""
    original, pending = Journal.record, [action]

    def record(self, entry):
        if (self._role, entry.message.sequence) == (role, number) and pending:
            pending.pop()()
        original(self, entry)

    monkeypatch.setattr(Journal, "record", record)


def crash():
    raise OSError(28, "No space left on device")


def assert_same_agreement(stage, undisturbed, names=("cp", "cdn")):
    assert len({(stage.out(name) / "agreement.json").read_bytes() for name in names}) == 1
    expected = undisturbed.verify("cp")
    for name in names:
        verified = stage.verify(name)
        assert (verified.outcome.gains, verified.outcome.gap) == (
            expected.outcome.gains,
            expected.outcome.gap,
        )
        if expected.method not in (
            "tariff",
            "savings",
        ):  # Its digest is salted, so only the files can be compared.
            assert verified.policy_digest == expected.policy_digest
        for path in undisturbed.out(name.partition("/")[0]).glob("*.csv"):
            assert (stage.out(name) / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("role", [Role.CP, Role.CDN])
@pytest.mark.parametrize("number", range(MESSAGES))
def test_a_link_cut_at_any_message_changes_nothing(stage, undisturbed, monkeypatch, signed, role, number):
    with Relay() as relay:
        at_message(monkeypatch, role, number, relay.cut)
        outcomes = meet(*stage.peers(terms=SHORT, limits=Limits(receipt_timeout=1)), via=relay.to)
    assert [outcome.agreed for outcome in outcomes] == [True, True]
    assert relay.connections > 1 or number == MESSAGES - 1
    assert_same_agreement(stage, undisturbed)
    assert all(len(payloads) == 1 for payloads in signed.values())


@pytest.mark.parametrize("number", [1, 5, 9, MESSAGES - 1])
def test_links_to_a_third_party_are_mended_too(stage, undisturbed, monkeypatch, number):
    with Relay() as relay:
        at_message(monkeypatch, Role.MEDIATOR, number, relay.cut)
        stage.mediate(terms=SHORT, via=relay.to)
    assert relay.connections > 2
    assert_same_agreement(stage, undisturbed, ("cp", "cdn", "mediator"))


@kills(
    ("dcr", "cp", "torn", 6),
    ("dcr", "cdn", "after", 11),
    ("dcr", "cp", "full", 10),
    ("dcr", "cp", "after", RECORDS["dcr"] - 1),
    ("dcr", "cdn", "before", RECORDS["dcr"] - 1),
    ("dcr", "cdn", "torn", RECORDS["dcr"]),
    ("tariff", "cdn", "torn", 8),
    ("tariff", "cp", "full", RECORDS["tariff"] - 1),
    ("savings", "cdn", "torn", 7),
    ("savings", "cp", "full", 8),
)
def test_the_same_command_goes_on_after_a_kill_or_a_full_disk(stage, references, method, role, fault, record):
    address = free_address()
    stage.cert("cdn").with_name("noise.key").write_text(NOISE_KEY)
    commands = {
        name: [*stage.flags(name, savings_share=SHARES.get(method)), side, address]
        + [f"{as_flag(key)}={value}" for key, value in SETTINGS[method][name].items()]
        for name, side in (("cp", "--connect"), ("cdn", "--listen"))
    }
    with ExitStack() as stack:
        survivor = stack.enter_context(Process(*commands[OTHER[role]]))
        victim = stack.enter_context(Process(*commands[role], program=(VICTIM, fault, record))).finish()
        assert victim.status == (1 if fault == "full" else -signal.SIGKILL)
        again = stack.enter_context(Process(*commands[role])).finish()
        assert (again.status, survivor.finish().status) == (0, 0), again.stderr + survivor.stderr
    assert_same_agreement(stage, references[method])


@kills(
    ("dcr", "cdn", "full", RECORDS["dcr"] - 1),
    ("tariff", "cdn", "after", RECORDS["tariff"] - 2),
    ("tariff", "cp", "torn", 7),
    ("savings", "cp", "after", 8),
)
def test_a_restarted_server_goes_on_too_and_needs_no_tables_once_it_has_signed(
    stage, references, method, role, fault, record
):
    stage.cert("cdn").with_name("noise.key").write_text(NOISE_KEY)
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SETTINGS[method][role].items())
    address, config = free_address(), stage.folder / "serve.toml"
    data = shutil.copytree(CASES / "ties" / role, stage.folder / "data")
    config.write_text(
        f'listen = "{address}"\nrole = "{role}"\ndata = "data"\nidentity = "certs/{role}"\nprice = 0.11\n'
        f"{'savings_share = 0.5' if method in SHARES else 'discount = 0.3'}\ndrain_seconds = 30\n{settings}"
        f'[partners.only]\ntrust = "certs/{OTHER[role]}/cert.pem"\nout = "run/{role}"\n'
    )
    caller = peer_for(stage, method, OTHER[role], limits=Limits(connect_timeout=300, receipt_timeout=120))

    def serve_twice():
        with Process("serve", config, program=(VICTIM, fault, record)) as victim:
            if fault == "full":
                assert victim.popen.stdout.readline().startswith("only: ")
            else:
                assert victim.finish().status == -signal.SIGKILL
        (folder,) = stage.out(role).iterdir()
        if OwnLog.read(folder).is_binding:
            shutil.copytree(CASES / "thin" / role, data, dirs_exist_ok=True)
        with Process("serve", config) as again:
            again.address()
            deadline = time.monotonic() + 120
            while not (OwnLog.read(folder).ending and called.is_set()):
                assert time.monotonic() < deadline
                time.sleep(0.1)
        return folder.name

    def call():
        try:
            return caller.negotiate(address)
        finally:
            called.set()

    called = threading.Event()
    outcome, name = together(call, serve_twice)
    assert [path.name for path in stage.out(role).iterdir()] == [name]
    assert (outcome.agreed, outcome.confirmed) == (True, True)
    assert outcome.notes == load_result(references[method].out(OTHER[role])).notes
    assert_same_agreement(stage, references[method], (OTHER[role], f"{role}/{name}"))


def interrupt(stage, monkeypatch, role, number, *market, **options):
    """Stop one side's disk at a message, let the other time out, and return both results."""
    at_message(monkeypatch, role, number, crash)
    results = stage.negotiate(*market, **({"terms": SHORT, "limits": impatient(2)} | options))
    assert isinstance(results[role is Role.CDN], OSError | InDoubtError)
    return results


def test_a_lost_last_signature_is_in_doubt_until_it_is_fetched(stage, undisturbed, monkeypatch):
    cp, cdn = interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1)
    assert isinstance(cdn, InDoubtError)
    assert not (stage.out("cdn") / "agreement.json").exists()
    with pytest.raises(VerificationError, match="unfinished"):
        stage.verify("cdn")
    assert "has not confirmed" in cp.notes[-1]

    # The provider has its result, so it hands the signature over even if its data has changed since.
    again, cdn = stage.negotiate((load_case("thin")[0], None), SHORT)
    assert (again.money, again.notes, again.policy["u0"]) == (cp.money, (), cp.policy["u0"])
    assert cdn.agreed
    assert_same_agreement(stage, undisturbed)


def test_a_provider_that_starts_afresh_does_not_settle_the_doubt(stage, monkeypatch):
    interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1)
    _, cdn = stage.negotiate(terms=SHORT, cp={"out": stage.out("other")})
    assert isinstance(cdn, InDoubtError)
    assert all(outcome.agreed for outcome in stage.negotiate(terms=SHORT))


def test_a_sent_message_that_the_disk_lost_is_fetched_back_and_not_signed_again(
    stage, undisturbed, monkeypatch, signed
):
    interrupt(stage, monkeypatch, Role.CP, 10)
    log = stage.out("cp") / "audit.jsonl"
    lines = log.read_bytes().splitlines(keepends=True)
    log.write_bytes(b"".join(lines[:4]) + lines[4][:40])  # Its own terms, with their time, are gone.
    threading.Event().wait(1)
    assert all(outcome.agreed for outcome in stage.negotiate(terms=SHORT))
    assert all(len(payloads) == 1 for payloads in signed.values())
    assert_same_agreement(stage, undisturbed)


def test_caching_resumes_to_the_same_placement(stage, tmp_path, monkeypatch):
    market, terms = random_market(5, users=30), replace(TERMS, caching=True)
    calm = Stage(tmp_path / "calm")
    calm.negotiate(market, terms)
    interrupt(stage, monkeypatch, Role.CDN, len(calm.log("cdn")) - 9, market, terms=terms)
    stage.negotiate(market, terms)
    assert (stage.out("cdn") / "placement.csv").read_bytes() == (
        calm.out("cdn") / "placement.csv"
    ).read_bytes()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"party": load_case("thin")[0]}, "other data"),
        ({"terms": TERMS}, "other terms"),
        ({"mediator": "cp"}, "mediator"),
    ],
)
def test_resuming_with_other_inputs_is_refused_and_loses_nothing(
    stage, undisturbed, monkeypatch, change, words
):
    interrupt(stage, monkeypatch, Role.CP, 9)
    with pytest.raises(InputError, match=words):
        stage.peer("cp", **({"terms": SHORT} | change)).negotiate(free_address())
    stage.negotiate(terms=SHORT)
    assert_same_agreement(stage, undisturbed)


def test_when_one_side_has_lost_its_folder_both_start_afresh(stage, monkeypatch):
    interrupt(stage, monkeypatch, Role.CP, 9)
    options = {"cp": {"out": stage.out("new")}}
    for error in stage.negotiate(terms=SHORT, **options):
        assert isinstance(error, NegotiationError)
        assert "start afresh" in str(error)
    assert all(outcome.agreed for outcome in stage.negotiate(terms=SHORT, **options))


def test_one_folder_serves_one_negotiation_at_a_time(stage):
    holder = Journal(stage.out("cp"), Role.CP, stage.identities["cp"])
    with pytest.raises(InputError, match="in use"):
        stage.peer("cp").negotiate(free_address())
    holder.close(finished=False)


def test_a_second_caller_cannot_push_aside_a_negotiation_under_way(stage):
    (cp, cdn), refusals = stage.peers(), []
    intruder = stage.peer("cp", out=stage.out("second"))
    with cdn.listen(ANY_PORT) as listener:

        def intrude(step):
            if step.round == 1:
                refusals.extend(together(lambda: intruder.negotiate(listener.address, timeout=1)))

        outcomes = together(lambda: cp.negotiate(listener.address, progress=intrude), listener.accept)
    assert all(outcome.agreed for outcome in outcomes)
    assert isinstance(refusals[0], TransportError)
