"""The examples as real processes, in a folder that the commands of their README have prepared."""

import csv
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import chdir
from functools import partial
from itertools import pairwise
from pathlib import Path

import pytest

from qpq_protocol import Cdn, ContentProvider, Identity, Peer, Ranker, Terms, Trust, verify
from qpq_protocol.cli.main import main
from tests.peers import ANY_PORT, Process, free_address, meet

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
TRUST = ["certs/cp/cert.pem", "certs/cdn/cert.pem"]
NEWCOMER = "signed-up-today"


def from_readme(*commands, address=""):
    """Run the page's lines that start with any of these `qpq` commands."""
    page = (ROOT / "examples/README.md").read_text().replace("\\\n", "").replace("127.0.0.1:7443", address)
    lines = re.findall(rf"(?m)^\$ qpq ((?:{'|'.join(commands)}) .*)", page)
    assert {main(shlex.split(line)) for line in lines} == {0}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("prepared")):
        from_readme("scenario", "certs")
    return folder


@pytest.fixture(autouse=True)
def _folder(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "checkout"))


def example(name, *words):
    return Process(*words, program=[ROOT / "examples" / name])


def next_match(stream, pattern):
    seen = []
    for line in stream:
        if match := re.search(pattern, line):
            return match[1]
        seen.append(line)
    raise AssertionError("".join(seen))


def eventually(attempt, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := attempt()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def test_the_two_scripts_agree_and_a_second_run_is_refused_without_a_traceback():
    with example("cdn.py", ANY_PORT) as cdn:
        address = next_match(cdn.popen.stdout, r"Listening on (\S+)")
        with example("provider.py", address) as provider:
            assert (provider.finish().status, cdn.finish().status) == (0, 0)
    assert "Agreed. The provider gains" in provider.stdout
    assert "Agreed. The CDN gains" in cdn.stdout
    assert provider.stdout.splitlines()[-1].count("item-") == 5
    assert verify("run/cp", TRUST).policy_digest == verify("run/cdn", TRUST).policy_digest
    from_readme("verify", "report")
    with example("provider.py", address) as again:
        assert (again.finish().status, "already exists" in again.stderr) == (1, True)


@pytest.mark.parametrize("method", ["savings", "tariff"])
def test_the_scripts_of_the_other_methods_agree(method):
    with example(f"{method}_cdn.py", ANY_PORT) as cdn:
        address = next_match(cdn.popen.stdout, r"Listening on (\S+)")
        with example(f"{method}_provider.py", address) as provider:
            assert (provider.finish().status, cdn.finish().status) == (0, 0), provider.stderr + cdn.stderr
    assert "Agreed" in provider.stdout and "Agreed" in cdn.stdout
    assert verify(f"run/{method}/cp", TRUST).outcome == verify(f"run/{method}/cdn", TRUST).outcome


def test_the_server_gives_each_provider_its_own_terms_and_folder():
    with example("cdn_server.py", ANY_PORT) as server:
        address = next_match(server.popen.stderr, r"Listening on (\S+)")
        with example("provider.py", address) as provider:
            from_readme("negotiate", address=address)
            assert provider.finish().status == 0
        server.popen.terminate()
        assert server.finish().status == 0
    for name, terms in (("cp", (0.11, 0.3)), ("cp2", (0.10, (0.15, 0.25)))):
        (folder,) = Path("run/server", name).iterdir()
        signed = verify(folder, [f"certs/{name}/cert.pem", TRUST[1]])
        assert (signed.outcome.agreed, (signed.terms.price, signed.terms.discount)) == (True, terms)
        assert f"{name}: agreed" in server.stderr


class Client:
    def __init__(self, service):
        self.address = next_match(service.popen.stderr, r"Listening on (\S+)")

    def get(self, user=NEWCOMER):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.address}/lists/{user}", timeout=60) as response:
            return json.load(response)

    def agreed(self, other_than=None):
        return eventually(lambda: (answer := self.get())["agreement"] not in (None, other_than) and answer)


def signed_by_the_service():
    folders = [path.parent for path in sorted(Path("run/service").glob("*/agreement.json"))]
    return {folder: verify(folder, ["certs/service/cert.pem", TRUST[1]]).outcome for folder in folders}


def test_the_service_ranks_by_revenue_then_by_renewed_rules_and_then_by_revenue_again():
    address, catalogue = free_address(), ContentProvider.load("market/cp").catalogue
    offered = runpy.run_path(str(ROOT / "examples/provider_service.py"))["fresh_candidates"](
        NEWCOMER, catalogue.items
    )
    usual = sorted(offered, key=offered.get, reverse=True)[:5]
    with example("provider_service.py", "--cdn", address, "--port", 0, "--window", 3) as service:
        client = Client(service)
        assert client.get() == {"items": usual, "agreement": None}
        with example("cdn_server.py", address):
            first = client.agreed()
            second = client.agreed(other_than=first["agreement"])
            assert client.get(f"{NEWCOMER}?zone=nowhere")["items"] == usual
        assert eventually(lambda: (answer := client.get())["agreement"] is None and answer)["items"] == usual
        service.popen.terminate()  # It is in the middle of calling a CDN that has gone.
        assert service.finish().status == 0
    signed = signed_by_the_service()
    rankers = {outcome.negotiation_id: Ranker.load(folder) for folder, outcome in signed.items()}
    for answer in (first, second):
        rank = partial(rankers[answer["agreement"]].rank, seed=NEWCOMER, ignore_window=True)
        assert answer["items"] == rank(catalogue.zones[0], list(offered), list(offered.values()), 5) != usual
    assert all(old.valid_until <= new.valid_from for old, new in pairwise(signed.values()))


def test_the_service_goes_on_with_its_agreement_after_a_restart():
    with example("cdn_server.py", ANY_PORT) as server:
        address = next_match(server.popen.stderr, r"Listening on (\S+)")
        with example("provider_service.py", "--cdn", address, "--port", 0) as service:
            before = Client(service).agreed()
    with example("provider_service.py", "--cdn", free_address(), "--port", 0) as service:
        assert Client(service).get() == before


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")
def test_the_commands_of_the_certificates_page_make_an_identity_that_negotiates():
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "certs/README.md").read_text()))
    script = f'qpq() {{ {shlex.quote(sys.executable)} -m qpq_protocol "$@"; }}\n{script}'
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.count("No problems, and 0 warnings")) == (0, 3), (
        done.stdout + done.stderr
    )
    company = Identity.load("certs/company", password="from your secret store")
    terms, authority = Terms(0.11, 0.3), Trust("certs/ca/root.pem", names="qpq.cdn.example")
    outcomes = meet(
        Peer(
            ContentProvider.load("market/cp"),
            terms,
            identity=Identity.load("certs/cp"),
            trust=authority,
            out="run/cp",
        ),
        Peer(Cdn.load("market/cdn"), terms, identity=company, trust=TRUST[0], out="run/cdn"),
    )
    assert [outcome.agreed for outcome in outcomes] == [True, True]
    assert (
        verify("run/cp", Trust(TRUST[0], "certs/ca/root.pem", names="qpq.cdn.example")).cdn
        == "qpq.cdn.example"
    )


def test_both_sides_own_rules_hold_in_the_signed_policy():
    shutil.rmtree("market")
    assert main(["scenario", "synthetic", "--users", "40", "--candidates", "30", "--out", "market"]) == 0
    with example("own_rules.py") as process:
        assert process.finish().stdout.startswith("agreed"), process.stderr
    assert verify("run/rules/cp", TRUST).outcome.gap <= 1e-3
    before, after = json.loads(Path("run/rules/cdn/effects.json").read_text())["effects"]["origin_gigabytes"]
    assert after / before <= 0.5 + 1e-4
    requests = {}
    with Path("run/rules/cp/forecast.csv").open() as table:
        for row in csv.DictReader(table):
            old, new = requests.get(row["item"], (0, 0))
            requests[row["item"]] = old + float(row["baseline_requests"]), new + float(row["agreed_requests"])
    old, new = max(requests.values())
    assert new / old >= 0.95 - 1e-4
