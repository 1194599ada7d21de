import json
import queue
import shutil
import signal
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection

import grpc
import pytest
from cryptography.x509 import DNSName
from grpc_health.v1 import health_pb2, health_pb2_grpc

from qpq_protocol import (
    AbortedError,
    Identity,
    InputError,
    Limits,
    Server,
    Terms,
    TransportError,
    Trust,
    verify,
)
from qpq_protocol import server as server_module
from qpq_protocol.cli.main import main
from qpq_protocol.cli.partners import Partners
from qpq_protocol.transport.options import client_options
from tests.markets import load_case
from tests.peers import ANY_PORT, CASES, TERMS, Process, together
from tests.pki.authority import Issued
from tests.relay import Relay


class Partner:
    def __init__(self, stage, name, **options):
        self.stage, self.identity, self.count = stage, Identity.generate(name), 0
        self.served_by = stage.peer(
            "cdn", trust=self.identity.certificate, out=stage.out(f"cdn/{name}"), **options
        )

    def negotiate(self, address, party=None, terms=TERMS, **options):
        self.count += 1
        out = self.stage.out(f"{self.identity.name}-{self.count}")
        return self.stage.peer("cp", party, terms, identity=self.identity, out=out).negotiate(
            address, **options
        )


def serving(*partners, **options):
    return Server(ANY_PORT, {partner.identity.name: partner.served_by for partner in partners}, **options)


class Stall:
    """Holds a negotiation in its first round, from the provider's side."""

    def __init__(self):
        self.reached, self.release = threading.Event(), threading.Event()

    def __call__(self, _):
        self.reached.set()
        assert self.release.wait(60)

    def meanwhile(self, action):
        def run():
            try:
                assert self.reached.wait(60)
                return action()
            finally:
                self.release.set()

        return run


def health(stage, address):
    own = stage.identities["cdn"]
    credentials = grpc.ssl_channel_credentials(own.certificate, own.key_pem(), own.certificate)
    with grpc.secure_channel(address, credentials, client_options("cdn", None)) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=20)
    return health_pb2.HealthCheckResponse.ServingStatus.Name(reply.status)


@pytest.mark.slow
def test_32_partners_at_once_each_get_their_own_terms_and_folder(stage):
    partners = [Partner(stage, f"p{n}", terms=Terms(0.11, 0.2 + n / 200)) for n in range(32)]
    ended, wide = [], Terms(0.11, (0.1, 0.4))
    with serving(*partners, on_end=ended.append) as server:
        outcomes = together(*(lambda p=p: p.negotiate(server.address, terms=wide) for p in partners))
    assert [outcome.discount for outcome in outcomes] == [0.2 + n / 200 for n in range(32)]
    for served in ended:
        partner = partners[int(served.partner[1:])]
        assert served.folder.parent.name == served.partner
        assert verify(served.folder, [stage.cert("cdn"), partner.identity.certificate]).cp == served.partner
    assert len(ended) == 32


def test_a_stalled_partner_holds_up_no_other_and_gets_only_its_share(stage):
    slow, quick, stall = Partner(stage, "slow"), Partner(stage, "quick"), Stall()

    def others():
        return together(
            lambda: quick.negotiate(server.address), lambda: slow.negotiate(server.address, timeout=1)
        )

    with serving(slow, quick, limits=Limits(max_negotiations_per_partner=1)) as server:
        stalled, (other, second) = together(
            lambda: slow.negotiate(server.address, progress=stall), stall.meanwhile(others)
        )
    assert stalled.agreed
    assert other.agreed
    assert isinstance(second, TransportError)
    assert "busy" in str(second)


def test_a_provider_serves_too_and_resumes_a_cut_call(stage):
    ended = queue.SimpleQueue()
    with stage.peer("cp").serve(ANY_PORT, on_end=ended.put) as server, Relay() as relay:
        outcome = stage.peer("cdn").negotiate(relay.to(server.address), progress=lambda _: relay.cut())
        assert ended.get(timeout=60).outcome.gains == outcome.gains
    assert relay.connections > 2
    assert len(list(stage.out("cp").iterdir())) == 1


@pytest.mark.parametrize("data_changed", [False, True])
def test_a_restarted_server_resumes_from_disk_or_says_to_start_afresh(stage, data_changed):
    def crash(step):
        if step.round == 2:
            raise OSError

    caller, ended = stage.peer("cp"), queue.SimpleQueue()
    with stage.peer("cdn", limits=Limits(timeout=2)).serve(ANY_PORT, on_end=ended.put) as server:
        together(lambda: caller.negotiate(server.address, progress=crash))
        assert isinstance(ended.get(timeout=60).error, TransportError)
    with stage.peer("cdn", load_case("thin" if data_changed else "ties")[1]).serve(ANY_PORT) as server:
        if data_changed:
            with pytest.raises(AbortedError, match="start afresh"):
                caller.negotiate(server.address)
        assert caller.negotiate(server.address).rounds
    assert len(list(stage.out("cdn").iterdir())) == (3 if data_changed else 1)


def test_closing_cancels_what_outlasts_the_grace(stage):
    partner, stall = Partner(stage, "slow"), Stall()
    server = serving(partner)
    error, _ = together(
        lambda: partner.negotiate(server.address, progress=stall), stall.meanwhile(lambda: server.close(0))
    )
    assert (type(error), error.code) == (AbortedError, "CANCELLED")


def test_two_partners_cannot_share_a_certificate(stage):
    with pytest.raises(InputError, match="trust the same certificate"):
        Server(ANY_PORT, {"one": stage.peer("cdn"), "two": stage.peer("cdn")})


def test_callers_that_died_give_their_places_to_one_that_is_alive(stage, monkeypatch):
    def die(_):
        raise OSError

    monkeypatch.setattr(server_module, "_DESERTED_SECONDS", 0.1)
    partner = Partner(stage, "only")
    with serving(partner) as server:
        for _ in range(2):
            together(lambda: partner.negotiate(server.address, progress=die))
        assert partner.negotiate(server.address, timeout=20).agreed
        partner.count = 0  # The one that lost its place comes back.
        assert partner.negotiate(server.address, timeout=20).agreed
        server.close(0)
    assert len(list(stage.out("cdn/only").iterdir())) == 3


def test_a_wildcard_is_taken_for_a_partner_only_if_it_fits_no_other(stage):
    root = Issued("Root", ca=True)
    partners = {
        name: stage.peer("cdn", trust=Trust(root.pem, names=name), out=stage.out(name))
        for name in ("a.one.example", "b.one.example", "a.two.example")
    }
    with Server(ANY_PORT, partners) as server:
        one, two = (
            stage.peer("cp", identity=Issued("cp", root, alternative=[DNSName(name)]).identity)
            for name in ("*.one.example", "*.two.example")
        )
        with pytest.raises(TransportError, match="refused this side's certificate"):
            one.negotiate(server.address)
        assert two.negotiate(server.address).agreed
    assert [name for name in partners if list(stage.out(name).iterdir())] == ["a.two.example"]


def test_an_overlap_is_warned_of_or_refused_even_after_a_restart(stage, caplog):
    start, shared, ended = datetime.now(UTC).replace(microsecond=0), stage.out("all"), queue.SimpleQueue()
    first, other = Partner(stage, "first"), Partner(stage, "other")
    four_hours = replace(TERMS, valid_for=timedelta(hours=4))
    hosts = {
        p.identity.name: stage.peer("cdn", terms=four_hours, trust=p.identity.certificate, out=shared)
        for p in (first, other)
    }

    def deal(partner, hours, **options):
        terms = replace(four_hours, valid_from=start + timedelta(hours=hours))
        with Server(ANY_PORT, hosts, on_end=ended.put, **options) as server:
            return together(lambda: partner.negotiate(server.address, terms=terms))[0], ended.get(timeout=60)

    _, earlier = deal(first, 0)
    assert (earlier.outcome.notes, caplog.text) == ((), "")
    error, refused = deal(first, 3, refuse_overlap=True)
    assert (type(error), error.code) == (AbortedError, "TERMS_MISMATCH")
    assert str(earlier.folder) in str(refused.error)
    assert deal(other, 0, refuse_overlap=True)[0].agreed
    assert deal(first, 4, refuse_overlap=True)[0].agreed
    caplog.clear()
    _, warned = deal(first, 0)
    assert str(earlier.folder) in warned.outcome.notes[0]
    assert str(earlier.folder) in caplog.text


def test_of_two_overlapping_negotiations_at_once_exactly_one_is_signed(stage):
    partner, both = Partner(stage, "only"), threading.Barrier(2, timeout=60)
    with serving(partner, refuse_overlap=True) as one, serving(partner, refuse_overlap=True) as two:
        callers = [stage.peer("cp", identity=partner.identity, out=stage.out(name)) for name in "ab"]
        results = together(
            lambda: callers[0].negotiate(one.address, progress=lambda _: both.wait()),
            lambda: callers[1].negotiate(two.address, progress=lambda _: both.wait()),
        )
    assert sorted(type(result).__name__ for result in results) == ["AbortedError", "Outcome"]


def probe(server, path):
    connection = HTTPConnection(server.probe_address, timeout=20)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status


def test_a_server_is_not_ready_while_it_cannot_write(stage, monkeypatch):
    monkeypatch.setattr(server_module, "_UPKEEP_SECONDS", 0.05)
    partner, out = Partner(stage, "only"), stage.out("cdn/only")
    with serving(partner, probe_address=ANY_PORT) as server:
        assert [probe(server, path) for path in ("/livez", "/readyz", "/")] == [200, 200, 404]
        eventually(lambda: (shutil.rmtree(out), out.touch(exist_ok=False)))
        eventually(lambda: {503: True}[probe(server, "/readyz")])
        assert (probe(server, "/livez"), health(stage, server.address)) == (200, "NOT_SERVING")
        with pytest.raises(InputError, match=r"cannot .* folder .*only"):
            serving(partner)
        out.unlink()
        assert eventually(lambda: {200: True}[probe(server, "/readyz")]) is True


def write_config(stage, *names):
    partners = "".join(f'[partners.{name}]\ntrust = "certs/{name}/cert.pem"\n' for name in names)
    shared = (
        'role = "cdn"\ndata = "data"\nidentity = "certs/cdn"\nout = "served"\nprice = 0.11\ndiscount = 0.3\n'
    )
    (stage.folder / "next.toml").write_text(f'listen = "{ANY_PORT}"\n{shared}{partners}')
    return (stage.folder / "next.toml").replace(stage.folder / "serve.toml")


def eventually(call):
    deadline = time.monotonic() + 30
    while isinstance(result := together(call)[0], Exception) and time.monotonic() < deadline:
        time.sleep(0.2)
    return result


def break_tables(stage):
    (stage.folder / "data" / "links.csv").write_text("nonsense")


def unpin(stage):
    stage.cert("cp").unlink()


def rewrite(stage, old, new):
    (stage.folder / "serve.toml").write_text((stage.folder / "serve.toml").read_text().replace(old, new))


@pytest.mark.parametrize(
    ("changes", "left"),
    [
        ([unpin], ["mediator"]),
        ([lambda stage: write_config(stage)], []),
        ([break_tables], ["cp", "mediator"]),
        ([break_tables, unpin], ["mediator"]),
        ([break_tables, lambda stage: write_config(stage, "mediator")], ["mediator"]),
        ([lambda stage: rewrite(stage, "price =", "price")], ["cp", "mediator"]),
        ([lambda stage: rewrite(stage, "price =", "price"), unpin], ["mediator"]),
        ([lambda stage: rewrite(stage, "certs/cp/cert.pem", "nowhere.pem")], ["mediator"]),
        ([lambda stage: rewrite(stage, 'trust = "certs/cp', 'trsut = "certs/cp')], ["mediator"]),
    ],
)
def test_a_faulty_reload_keeps_only_the_partners_whose_trust_is_unchanged(stage, changes, left):
    shutil.copytree(CASES / "ties" / "cdn", stage.folder / "data")
    partners = Partners(write_config(stage, "cp", "mediator"))
    for change in changes:
        change(stage)
        partners()
    assert list(partners()) == left


@pytest.mark.parametrize(
    "how", ["the last one goes", "its pin is deleted", "it goes, and the rest is faulty"]
)
def test_a_partner_that_is_no_longer_trusted_is_shut_out_at_once(stage, monkeypatch, how):
    monkeypatch.setattr("qpq_protocol.transport.dialer._PATIENCE_WITH_REFUSALS", 0.1)
    caller, pin, peers = stage.peer("cp"), stage.cert("cp").read_bytes(), {"cp": stage.peer("cdn")}
    faulty = dict.fromkeys("ab", stage.peer("cdn", trust=stage.cert("mediator")))

    def partners():
        if stage.cert("cp").exists():
            return peers
        return {"cp": stage.peer("cdn")} if "pin" in how else faulty if "faulty" in how else {}

    with Server(ANY_PORT, partners) as server:
        unpin(stage)
        with pytest.raises(TransportError, match="refused this side's certificate"):
            caller.negotiate(server.address)
        assert health(stage, server.address) == "NOT_SERVING"
        stage.cert("cp").write_bytes(pin)
        assert eventually(lambda: caller.negotiate(server.address)).agreed


@pytest.mark.slow
def test_qpq_serve_reloads_reports_health_and_drains_on_sigterm(stage):
    first, late, stall = Partner(stage, "first"), Partner(stage, "late"), Stall()
    for partner in (first, late):
        partner.identity.save(stage.folder / "certs" / partner.identity.name)
    shutil.copytree(CASES / "ties" / "cdn", stage.folder / "data")
    with Process("serve", write_config(stage, "first"), "--json") as process:
        address = process.address()
        assert health(stage, address) == "SERVING"
        assert first.negotiate(address).agreed

        shutil.copytree(CASES / "no-deal" / "cdn", stage.folder / "data", dirs_exist_ok=True)
        assert first.negotiate(address, load_case("no-deal")[0]).reason == "no_common_gain"

        shutil.rmtree(stage.folder / "certs" / "cdn")
        stage.identities["cdn"] = Identity.generate("cdn")
        stage.identities["cdn"].save(stage.folder / "certs" / "cdn")
        write_config(stage, "first", "late")
        assert eventually(lambda: late.negotiate(address)).rounds

        def terminate():
            process.popen.send_signal(signal.SIGTERM)
            eventually(lambda: {"NOT_SERVING": True}[health(stage, address)])
            return health(stage, address), together(lambda: late.negotiate(address, timeout=0.5))[0]

        drained, (status, refused) = together(
            lambda: first.negotiate(address, progress=stall), stall.meanwhile(terminate)
        )
        assert (bool(drained.rounds), status, type(refused)) == (True, "NOT_SERVING", TransportError)
        assert process.finish().status == 0
    assert "qpq: reloaded: serving 2 partners" in process.stderr
    assert "told a caller to try later: the server is stopping" in process.stderr
    lines = [json.loads(line) for line in process.stdout.splitlines()]
    assert sorted(line["partner"] for line in lines) == ["first", "first", "first", "late"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('listen = "127.0.0.1:0"\nrefuse_overlap = "yes"', "refuse_overlap must be true or false"),
        ("listen = ", "not valid TOML"),
        ('listen = "127.0.0.1:0"', "[partners.NAME]"),
        ('listen = "127.0.0.1:0"\n[partners."../up"]', "partner's name"),
        ('listen = "127.0.0.1:0"\n[partners.a]\nprise = 1', "'prise' is not a setting"),
        (
            'listen = "127.0.0.1:0"\n[partners.a]\nrole = "cdn"',
            "partner a: the following arguments are required",
        ),
    ],
)
def test_a_bad_configuration_is_named(tmp_path, capsys, text, words):
    (tmp_path / "serve.toml").write_text(text)
    assert main(["serve", str(tmp_path / "serve.toml")]) == 2
    assert words in capsys.readouterr().err
