"""Who signed, under each method, as `verify`, `settle` and `report` judge it."""

import json

import pytest

from qpq_protocol import Identity, InputError, Trust, VerificationError, verify
from tests.deals import METHODS, by_role, command, signed, trusting
from tests.peers import Stage
from tests.pki.authority import Issued

UNCHECKED = "roles were not checked"


@pytest.fixture(scope="module", params=METHODS)
def deal(request, tmp_path_factory):
    return signed(Stage(tmp_path_factory.mktemp("deal")), request.param)


@pytest.fixture(params=["verify", "settle", "report"])
def judge(request, tmp_path, capsys):
    """Runs one of the commands on a folder, and gives its status and all that it showed."""
    (traffic := tmp_path / "traffic.csv").write_text("item,requests\nc,1\n")
    page = tmp_path / "page.html"
    more = {"verify": (), "settle": ("--traffic", traffic), "report": ("--out", page)}[request.param]

    def run(folder, *flags):
        page.unlink(missing_ok=True)
        status, out, err = command(capsys, request.param, folder, *more, *flags)
        return status, out + err + (page.read_text() if page.exists() and "--json" not in flags else "")

    return run


def test_each_signer_is_shown_by_its_pin_and_only_plain_trust_is_remarked_on(deal, judge):
    pins = [deal.identities[role].fingerprint for role in ("cp", "cdn")]
    plain = "--trust", deal.cert("cp"), "--trust", deal.cert("cdn")
    for flags, checked in ((trusting(deal), True), (plain, False)):
        status, text = judge(deal.out("cp"), *flags)
        assert (status, UNCHECKED not in text) == (0, checked)
        assert all(f"the pin {pin}" in text for pin in pins)
        assert json.loads(judge(deal.out("cp"), *flags, "--json")[1])["roles_checked"] == checked


def test_a_providers_second_key_cannot_sign_as_the_cdn(deal, judge, tmp_path):
    """Both keys of this deal are taken for the provider's, as while it rotates them."""
    Identity.generate("cdn").save(tmp_path / "real")
    keys = "--trust-cp", deal.cert("cp"), "--trust-cp", deal.cert("cdn")
    status, text = judge(deal.out("cp"), *keys, "--trust-cdn", tmp_path / "real/cert.pem")
    assert status == 1
    assert f"{deal.identities['cdn'].fingerprint}, which is trusted as the provider" in text


@pytest.mark.parametrize("name", ["", "audit.jsonl", "agreement.json"])
def test_roles_cannot_be_swapped_or_shared(deal, name):
    cp, cdn = deal.cert("cp"), deal.cert("cdn")
    assert verify(deal.out("cdn") / name, by_role(deal)).roles_checked
    with pytest.raises(VerificationError, match="which is trusted as the"):
        verify(deal.out("cdn") / name, {"cp": cdn, "cdn": cp})
    with pytest.raises(VerificationError, match="for one role only"):
        verify(deal.out("cdn") / name, {"cp": [cp, cdn], "cdn": [cp, cdn]})


def certified(folder, cp_name, cdn_name):
    root, stage = Issued("root", ca=True), Stage(folder)
    (folder / "root.pem").write_bytes(root.pem)
    cp, cdn = (Issued(name, root).identity for name in (cp_name, cdn_name))
    sides = {"identity": cp, "trust": cdn.certificate}, {"identity": cdn, "trust": cp.certificate}
    return signed(stage, "dcr", cp=sides[0], cdn=sides[1]), folder / "root.pem"


def test_two_certificates_of_one_company_are_refused_however_it_is_trusted(tmp_path, judge):
    stage, root = certified(tmp_path, "films.example", "films.example")
    plain = "--trust", root, "--trust-name", "films.example", "--trust-name", "edge.example"
    status, text = judge(stage.out("cp"), *plain)
    assert (status, "'films.example' stands behind both" in text) == (1, True)
    cp, cdn = ("--trust-cp-name", "films.example"), ("--trust-cdn-name", "edge.example")
    assert judge(stage.out("cp"), "--trust-cp", root, *cp, "--trust-cdn", root, *cdn)[0] == 1


def test_a_signer_under_a_ca_is_shown_by_the_name_that_was_expected(tmp_path):
    stage, root = certified(tmp_path, "films.example", "*.edge.example")
    trust = {"cp": Trust(root, names="films.example"), "cdn": Trust(root, names="qpq.edge.example")}
    found = verify(stage.out("cp"), trust)
    assert (found.cp_signer, found.cdn_signer) == ("the name 'films.example'", "the name 'qpq.edge.example'")


def test_trust_for_one_role_alone_is_a_mistake_of_usage(stage, judge):
    cp, cdn = stage.cert("cp"), stage.cert("cdn")
    for flags, words in (
        (("--trust-cp", cp), "--trust-cdn is missing"),
        (("--trust-cp", cp, "--trust", cdn), "or --trust alone"),
        (("--trust", cp, "--trust-cdn-name", "x"), "--trust-cdn-name needs --trust-cdn"),
    ):
        status, text = judge(stage.folder, *flags)
        assert (status, words in text) == (2, True)
    with pytest.raises(InputError, match="exactly the keys"):
        verify(stage.folder, {"cp": cp})
