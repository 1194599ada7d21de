"""Nothing that was signed is lost, and nothing stale is signed."""

import json
import os
import queue
import shutil
import signal
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest

from qpq_protocol import (
    AbortedError,
    Identity,
    InDoubtError,
    InputError,
    Limits,
    TermsError,
    TransportError,
    server,
    verify,
)
from qpq_protocol._util import files
from qpq_protocol.audit import journal
from qpq_protocol.audit.journal import Journal
from qpq_protocol.cli.main import main
from qpq_protocol.market.model import Role
from qpq_protocol.node import windows
from qpq_protocol.transport.dialer import dial
from tests.markets import load_case, random_market
from tests.node.test_resumption import MESSAGES, SHORT, at_message, crash, interrupt
from tests.peers import ANY_PORT, OTHER, free_address, together

NO_RECEIPT = Limits(receipt_timeout=0.1)
"""For a side whose last signature is going to be lost."""


def serve(stage, role, case="ties", **options):
    """A server for that role, and a function that waits for how its next negotiation ended."""
    ended, party = queue.SimpleQueue(), load_case(case)[role == "cdn"]
    peer = stage.peer(role, party, SHORT, **options)
    return peer.serve(ANY_PORT, on_end=ended.put), lambda: ended.get(timeout=60)


def call(stage, role, host, **options):
    peer = stage.peer(role, terms=SHORT, **options)
    return together(lambda: peer.negotiate(host.address))[0]


def leave_in_doubt(stage, monkeypatch, role):
    """The provider signs, and the CDN never gets it. `role` is the server's, whose folder is returned."""
    with monkeypatch.context() as patch:
        record = Journal.record
        lost = Role.CDN, MESSAGES - 1
        patch.setattr(
            Journal, "record", lambda j, e: crash() if (j._role, e.message.sequence) == lost else record(j, e)
        )
        host, ended = serve(stage, role, limits=NO_RECEIPT)
        with host:
            results = {OTHER[role]: call(stage, OTHER[role], host, limits=NO_RECEIPT), role: ended()}
            host.close(0)
    assert isinstance(getattr(results["cdn"], "error", results["cdn"]), InDoubtError)
    return results[role].folder


def break_off(stage, monkeypatch, number):
    """The provider's disk fails at that message, and the CDN stops listening."""
    at_message(monkeypatch, Role.CP, number, crash)
    cp, cdn = stage.peers(terms=SHORT)
    listener = cdn.listen(ANY_PORT)

    def negotiate():
        with listener:
            cp.negotiate(listener.address)

    assert isinstance(together(negotiate, listener.accept)[0], OSError)


def assert_finished(stage, folder, other):
    assert (folder / "agreement.json").read_bytes() == (stage.out(other) / "agreement.json").read_bytes()
    assert verify(folder, [stage.cert("cp"), stage.cert("cdn")]).outcome.agreed
    assert list(folder.parent.iterdir()) == [folder]
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_a_server_whose_tables_have_changed_still_settles_the_doubt(stage, monkeypatch, role):
    folder = leave_in_doubt(stage, monkeypatch, role)
    assert (folder / "result.json").exists() == (role == "cp")
    host, ended = serve(stage, role, "thin")
    with host:
        theirs, ours = call(stage, OTHER[role], host), ended().outcome
    assert (ours.gains, ours.notes, theirs.notes) == (theirs.gains, (), ())
    assert getattr(ours.money, role) > 0
    assert_finished(stage, folder, OTHER[role])


@pytest.mark.parametrize("role", ["cp", "cdn"])
def test_the_same_holds_for_a_tariff_and_its_result_can_be_reused(stage, monkeypatch, role):
    def peer(name, seed=1, **more):
        party = random_market(seed, users=100)[name == "cdn"]
        return stage.peer(name, party, method="tariff", exact_costs=name == "cdn", **more)

    record, ended = Journal.record, queue.SimpleQueue()

    def lose_the_last(self, entry):
        return (
            crash()
            if (self._role, entry.sender, entry.body) == ("cdn", "cp", "signature")
            else record(self, entry)
        )

    with (
        monkeypatch.context() as patch,
        peer(role, limits=NO_RECEIPT).serve(ANY_PORT, on_end=ended.put) as host,
    ):
        patch.setattr(Journal, "record", lose_the_last)
        together(lambda: peer(OTHER[role], limits=NO_RECEIPT).negotiate(host.address))
        folder = ended.get(timeout=60).folder
        host.close(0)
    assert len(list(stage.folder.rglob("agreement.json"))) == 1
    with peer(role, seed=2).serve(ANY_PORT) as host:
        outcome = peer(OTHER[role]).negotiate(host.address)
    assert_finished(stage, folder, OTHER[role])
    assert (folder / "totals.csv").read_bytes() == (stage.out(OTHER[role]) / "totals.csv").read_bytes()
    assert peer(OTHER[role]).earlier_result().as_json() == outcome.as_json()


def test_a_server_with_a_new_key_still_gets_its_agreement_and_the_old_key_seals_the_log(stage, monkeypatch):
    folder, renewed = leave_in_doubt(stage, monkeypatch, "cdn"), Identity.generate("cdn")
    host, ended = serve(stage, "cdn", identity=renewed)
    with host:
        assert "trust the earlier one as well" in str(call(stage, "cp", host, trust=renewed.certificate))
        assert call(stage, "cp", host, trust=[renewed.certificate, stage.cert("cdn")]).notes == ()
        assert "earlier identity" in ended().outcome.notes[0]
    assert verify(folder / "agreement.json", [stage.cert("cp"), stage.cert("cdn")]).outcome.agreed
    host, ended = serve(stage, "cdn")
    with host:
        assert ended().outcome.notes == ()
    assert_finished(stage, folder, "cp")


def test_a_signed_folder_without_staged_results_gives_its_agreement_and_waits_for_its_tables(
    stage, monkeypatch
):
    folder = leave_in_doubt(stage, monkeypatch, "cdn")
    shutil.rmtree(folder / ".staged")  # As release 0.1 leaves it.
    host, ended = serve(stage, "cdn", "thin")
    with host:
        call(stage, "cp", host)
        assert "is signed by both parties" in str(ended().error)
    assert (folder / "agreement.json").exists()
    host, ended = serve(stage, "cdn")
    with host:
        assert ended().outcome.money.cdn > 0
    assert_finished(stage, folder, "cp")


def test_a_provider_that_can_no_longer_sign_says_so_and_ends_the_doubt(stage, monkeypatch):
    with monkeypatch.context() as patch:
        staging = Journal.staging
        patch.setattr(Journal, "staging", lambda j: crash() if j._role is Role.CP else staging(j))
        host, _ = serve(stage, "cp")
        with host:
            at_message(patch, Role.CDN, MESSAGES - 2, (cancel := threading.Event()).set)
            with pytest.raises(InDoubtError):
                stage.peer("cdn", terms=SHORT).negotiate(host.address, cancel=cancel)
    host, _ = serve(stage, "cp", "thin")
    with host:
        error = call(stage, "cdn", host)
    assert (type(error), error.code) == (AbortedError, "OWN_INPUT")
    assert not [*stage.out("cp").rglob("agreement.json"), *stage.out("cdn").rglob("result.json")]


@pytest.mark.parametrize("then", ["space is freed", "a restart without tables"])
def test_a_server_finishes_by_itself_what_a_full_disk_left_unwritten(stage, monkeypatch, capsys, then):
    monkeypatch.setattr(server, "_UPKEEP_SECONDS", 0.05)
    write_new, freed = journal.write_new, threading.Event()

    def write(path, content, **options):
        if path.name == "agreement.json" and stage.out("cdn") in path.parents and not freed.is_set():
            crash()
        write_new(path, content, **options)

    monkeypatch.setattr(journal, "write_new", write)
    host, ended = serve(stage, "cdn")
    with host:
        assert call(stage, "cp", host).agreed
        failed = ended()
        assert isinstance(failed.error, OSError)
        if then == "space is freed":
            freed.set()
            assert ended().outcome or ended().outcome
    if not freed.is_set():
        freed.set()
        (stage.folder / "serve.toml").write_text(
            f'listen = "{ANY_PORT}"\nrole = "cdn"\ndata = "gone"\nidentity = "certs/cdn"\nprice = 1\n'
            'discount = 0.3\n[partners.a]\ntrust = "certs/cp/cert.pem"\nout = "run/cdn"\n'
        )
        assert main(["serve", str(stage.folder / "serve.toml")]) == 2
        assert "Agreed after" in capsys.readouterr().out
    assert_finished(stage, failed.folder, "cp")


def test_the_command_finishes_a_signed_folder_without_its_tables(stage, monkeypatch):
    interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1, limits=NO_RECEIPT)
    address = free_address()
    commands = [
        [*map(str, stage.flags(role)), side, address, "--data", "gone"]
        for role, side in (("cp", "--connect"), ("cdn", "--listen"))
    ]
    assert together(*(lambda words=words: main(words) for words in commands)) == [0, 0]
    assert stage.verify("cp").policy_digest == stage.verify("cdn").policy_digest
    assert (stage.out("cdn") / "demand.csv").exists()


def test_a_signed_transcript_is_not_offered_to_another_partner(stage, monkeypatch):
    interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1, limits=NO_RECEIPT)
    with pytest.raises(InputError, match=r"cannot resume .* is not trusted"):
        stage.peer("cp", trust=stage.cert("mediator")).negotiate(free_address())


def test_a_resumed_listener_sends_nothing_to_another_trusted_certificate(stage, monkeypatch):
    break_off(stage, monkeypatch, 9)
    other = stage.identities["mediator"]
    host = stage.peer("cdn", terms=SHORT, trust=[stage.cert("cp"), other.certificate])
    with host.listen(ANY_PORT) as listener:
        early = dial(listener.address, other, stage.identities["cdn"].certificate, "cdn")
        early.send([b""])
        assert early.peek(0.5) is None  # It now waits in the listener, which has not yet read its log.
        with pytest.raises(TransportError):
            listener.accept(timeout=0.3)
    assert not early.answered


def test_a_second_server_on_the_same_folders_is_busy_until_the_first_lets_go(stage):
    (first, first_ended), (second, _) = serve(stage, "cdn"), serve(stage, "cdn")
    caller = stage.peer("cp", terms=SHORT)
    with second:
        together(lambda: caller.negotiate(first.address, progress=lambda _: crash()))
        with pytest.raises(TransportError, match="busy"):
            caller.negotiate(second.address, timeout=0.5)
        first.close(0)
        assert caller.negotiate(second.address).agreed
    assert_finished(stage, first_ended().folder, "cp")


def days_later(monkeypatch, days):
    class Later(datetime):
        @classmethod
        def now(cls, tz):
            return datetime.now(tz) + timedelta(days=days)

    monkeypatch.setattr(windows, "datetime", Later)


@pytest.mark.parametrize("number", [9, MESSAGES - 2])
def test_a_window_that_has_ended_is_never_signed(stage, monkeypatch, number):
    break_off(stage, monkeypatch, number)
    with monkeypatch.context() as patch:
        days_later(patch, 2)
        errors = stage.negotiate(terms=SHORT)
    assert {isinstance(error, TermsError) for error in errors} == {True, False}
    assert {error.code for error in errors} == {"TERMS_MISMATCH"}
    assert all("has ended" in str(error) for error in errors)
    assert not list(stage.folder.rglob("agreement.json"))
    assert all(outcome.agreed for outcome in stage.negotiate(terms=SHORT))


def test_a_deal_that_was_signed_in_time_is_fetched_even_after_its_window(stage, monkeypatch):
    interrupt(stage, monkeypatch, Role.CDN, MESSAGES - 1, limits=NO_RECEIPT)
    days_later(monkeypatch, 2)
    assert all(outcome.agreed for outcome in stage.negotiate(terms=SHORT))


def test_a_renewed_certificate_is_told_how_to_go_on(stage, monkeypatch):
    break_off(stage, monkeypatch, 9)
    with pytest.raises(InputError, match=f"{stage.identities['cp'].fingerprint}.*renewed, start afresh"):
        stage.peer("cp", identity=Identity.generate("cp")).negotiate(free_address())


def test_every_new_folder_and_the_block_file_are_synced_into_their_parents(stage, monkeypatch):
    synced, fsync = {}, os.fsync

    def note(descriptor):
        fsync(descriptor)
        for folder in (stage.folder, *stage.folder.rglob("*")):
            if folder.is_dir() and os.path.samestat(folder.stat(), os.fstat(descriptor)):
                synced[folder] = {path.name for path in folder.iterdir()}

    monkeypatch.setattr(os, "fsync", note)
    opened = Journal(stage.out("cp"), Role.CP, stage.identities["cp"])
    assert "run" in synced[stage.folder]
    assert "cp" in synced[stage.folder / "run"]
    assert {"audit.jsonl", "blocks.bin", ".unfinished"} <= synced[stage.out("cp")]
    opened.close(finished=False)
    assert not stage.out("cp").exists()


def test_staged_results_are_all_synced_before_they_count_as_whole(stage, monkeypatch):
    opened, synced = Journal(stage.out("cp"), Role.CP, stage.identities["cp"]), set()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add((os.fstat(file).st_ino, opened.is_staged)))
    with opened.staging() as folder:
        files.write_new(folder / "first", b"1")
        files.write_new(folder / "second", b"2", private=True)
        inodes = [path.stat().st_ino for path in (folder, *folder.iterdir())]
        assert (folder / "second").stat().st_mode & 0o077 == 0
    assert synced == {(inode, False) for inode in inodes} | {(opened.folder.stat().st_ino, True)}
    opened.close(finished=False)


def test_a_folder_is_locked_where_there_is_no_flock_too(stage, monkeypatch):
    monkeypatch.setattr(journal, "sys", type("System", (), {"platform": "win32"}))
    holder = Journal(stage.out("cp"), Role.CP, stage.identities["cp"])
    with pytest.raises(InputError, match="in use"):
        Journal(stage.out("cp"), Role.CP, stage.identities["cp"])
    holder.close(finished=False)


def test_a_full_disk_is_reported_with_a_path_and_a_code(stage, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(files.os, "fsync", lambda _: crash())
        assert main([*map(str, stage.flags("cp")), "--connect", free_address()]) == 1
    failure = json.loads(capsys.readouterr().out)
    assert failure["code"] == "DISK_FULL"
    assert str(stage.folder) in failure["reason"]


def test_reuse_result_reports_only_the_same_deal_while_it_holds(stage, monkeypatch, capsys):
    def again(*words):
        status = main(
            [*map(str, [*stage.flags("cp"), "--connect", free_address(), "--reuse-result", *words])]
        )
        return status, json.loads(capsys.readouterr().out)

    outcome, _ = stage.negotiate()
    before = {path: path.read_bytes() for path in stage.out("cp").iterdir()}
    assert again() == (0, outcome.as_json())
    for words, cause in (
        (("--data", Path(__file__).parents[1] / "cases/thin/cp"), "other tables"),
        (("--discount", 0.2), "other terms"),
        (("--identity", stage.cert("mediator").parent), "another identity"),
    ):
        status, failure = again(*words)
        assert (status, cause in failure["reason"]) == (2, True)
    days_later(monkeypatch, 2)
    assert "has ended" in again()[1]["reason"]
    assert before == {path: path.read_bytes() for path in stage.out("cp").iterdir()}


def test_the_wait_for_a_partner_and_the_wait_in_silence_have_their_own_flags(stage, monkeypatch, capsys):
    words = [*map(str, stage.flags("cp")), "--timeout", "500"]
    assert main([*words, "--connect", free_address(), "--connect-timeout", "0.1"]) == 1
    assert "after 0.1 s" in capsys.readouterr().err
    at_message(monkeypatch, Role.CDN, 1, crash)
    with stage.peer("cdn").listen(ANY_PORT) as listener:
        together(
            lambda: main([*words, "--connect", listener.address, "--idle-timeout", "0.2"]), listener.accept
        )
    assert "after 0.2 s" in capsys.readouterr().err


def test_process_1_exits_on_sigterm(stage, monkeypatch):
    def terminated(*_, **__):
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)

    monkeypatch.setattr("qpq_protocol.cli.main.os", SimpleNamespace(getpid=lambda: 1, _exit=exit, environ={}))
    monkeypatch.setattr("qpq_protocol.cli.party_flags.make_peer", terminated)
    with pytest.raises(SystemExit, match="143"):
        main([*map(str, stage.flags("cp")), "--listen", ANY_PORT])
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_clocks_that_differ_are_shown_and_neither_is_blamed(stage, monkeypatch):
    ahead = datetime.now(UTC).replace(microsecond=0) + timedelta(minutes=20)
    monkeypatch.setattr("qpq_protocol.node.parties.time", type("Clock", (), {"time": ahead.timestamp}))
    error, _ = stage.negotiate(cdn={"limits": Limits(clock_skew=3600)})
    assert f"the CDN's showed {ahead:%F %T} UTC. Either may be" in str(error)
