"""Real peers on loopback, as threads or as processes."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from qpq_protocol import Identity, Limits, Mediator, Peer, Terms, verify
from qpq_protocol.conformance.connection import free_port
from tests.forking import Forked
from tests.markets import load_case

CASES = Path(__file__).parent / "cases"
TERMS = Terms(0.11, 0.3)
OTHER = {"cp": "cdn", "cdn": "cp"}
ANY_PORT = "127.0.0.1:0"


class Stage:
    """A folder with three identities, in which negotiations are set up."""

    def __init__(self, folder):
        self.folder = folder
        self.identities = {name: Identity.generate(name) for name in ("cp", "cdn", "mediator")}
        for name, identity in self.identities.items():
            identity.save(folder / "certs" / name)

    def cert(self, name):
        return self.folder / "certs" / name / "cert.pem"

    def out(self, name):
        return self.folder / "run" / name

    def verify(self, name):
        return verify(self.out(name), [self.cert("cp"), self.cert("cdn")])

    def log(self, name):
        return [json.loads(line) for line in (self.out(name) / "audit.jsonl").read_text().splitlines()]

    def peer(self, role, party=None, terms=TERMS, **options):
        party = party or load_case("ties")[role == "cdn"]
        defaults = {"identity": self.identities[role], "trust": self.cert(OTHER[role]), "out": self.out(role)}
        return Peer(party, terms, **(defaults | options))

    def peers(self, market=(None, None), terms=TERMS, *, cp=None, cdn=None, **options):
        return (
            self.peer("cp", market[0], **({"terms": terms} | options | (cp or {}))),
            self.peer("cdn", market[1], **({"terms": terms} | options | (cdn or {}))),
        )

    def negotiate(self, *market_and_terms, **options):
        """The provider's result and the CDN's, which listens. Each is an outcome or an exception."""
        return meet(*self.peers(*market_and_terms, **options))

    def mediate(self, *market_and_terms, via=lambda address: address, **options):
        """The results of the provider, the CDN and a third party."""
        peers = self.peers(
            *market_and_terms, mediator="third-party", trust_mediator=self.cert("mediator"), **options
        )
        mediator = Mediator(
            identity=self.identities["mediator"],
            trust={role: self.cert(role) for role in OTHER},
            out=self.out("mediator"),
            keep_transcript=options.get("keep_transcript", False),
        )
        with mediator.listen(ANY_PORT) as listener:
            address = via(listener.address)
            calls = [lambda peer=peer: peer.negotiate(address) for peer in peers]
            return together(*calls, lambda: listener.accept(timeout=60))

    def flags(self, role, case="ties", savings_share=None):
        expected = json.loads((CASES / case / "expected.json").read_text())
        return [
            *("negotiate", "--json", "--role", role, "--data", CASES / case / role, "--out", self.out(role)),
            *("--identity", self.cert(role).parent, "--trust", self.cert(OTHER[role])),
            *("--price", expected["price"]),
            *(("--savings-share", savings_share) if savings_share else ("--discount", expected["discount"])),
        ]


def together(*calls):
    """Run the calls side by side, and return what each returned or raised."""
    with ThreadPoolExecutor(len(calls)) as pool:
        futures = [pool.submit(call) for call in calls]
    return [future.exception() or future.result() for future in futures]


def meet(caller, host, *, via=lambda address: address, **options):
    with host.listen(ANY_PORT) as listener:
        address = via(listener.address)
        return together(lambda: caller.negotiate(address, **options), lambda: listener.accept(timeout=60))


def impatient(seconds=1.0):
    return Limits(timeout=seconds, connect_timeout=seconds)


def free_address():
    return f"127.0.0.1:{free_port()}"


class Process:
    """A `qpq` command. Leaving the `with` block ends it.

    Under pytest it is a fork of a warm interpreter, unless it is `fresh` or has options other than `cwd`.
    """

    warm = None

    def __init__(self, *words, program=("-m", "qpq_protocol"), fresh=False, **options):
        words = [*map(str, program), *map(str, words)]
        if self.warm and not fresh and options.keys() <= {"cwd"}:
            self.popen = Forked(self.warm, words, **options)
        else:
            self.popen = subprocess.Popen(
                [sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
            )

    def address(self):
        before = []
        while not (line := self.popen.stderr.readline()).startswith("Listening on "):
            assert line, "".join(before)
            before.append(line)
        return line.split()[-1]

    def finish(self, timeout=300):
        self.stdout, self.stderr = self.popen.communicate(timeout=timeout)
        assert "Traceback" not in self.stderr, self.stderr
        self.status = self.popen.returncode
        return self

    @property
    def json(self):
        return json.loads(self.stdout)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.kill()
        self.popen.__exit__(None, None, None)


def qpq(*words, **options):
    with Process(*words, **options) as process:
        return process.finish()
