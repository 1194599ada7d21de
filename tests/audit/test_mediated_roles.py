"""Who may speak in which role, where a third party takes part."""

import pytest

from qpq_protocol import Mediator, NegotiationError, Trust
from qpq_protocol.audit.result import load_result
from tests.deals import METHODS, TERMS, both, by_role, small_market, trusting
from tests.peers import ANY_PORT, Process, impatient, together
from tests.pki.authority import Issued

UNCHECKED = "The roles were not checked"


def parties(stage, method="dcr", *, cp=None, cdn=None, **options):
    if method == "tariff":
        cp, cdn = {"min_users": 1} | (cp or {}), {"exact_costs": True} | (cdn or {})
    options = {
        "mediator": "third-party",
        "trust_mediator": stage.cert("mediator"),
        "method": method,
    } | options
    return stage.peers(small_market(), TERMS, cp=cp, cdn=cdn, **options)


def mediate(stage, peers, trust, timeout=60, **options):
    defaults = {"identity": stage.identities["mediator"], "out": stage.out("mediator")}
    with Mediator(trust=trust, **defaults | options).listen(ANY_PORT) as listener:
        calls = (lambda peer=peer: peer.negotiate(listener.address) for peer in peers)
        return together(*calls, lambda: listener.accept(timeout=timeout))


def remarks(outcome):
    return [note for note in outcome.notes if note.startswith(UNCHECKED)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("trust", [by_role, both])
def test_only_a_mediator_with_one_list_says_that_roles_were_not_checked(stage, method, trust):
    outcomes = mediate(stage, parties(stage, method), trust(stage))
    assert [len(remarks(outcome)) for outcome in outcomes] == [0, 0, trust is both]


def test_a_mediator_that_trusts_by_role_refuses_parties_in_each_others_place(stage):
    swapped = {"cp": stage.cert("cdn"), "cdn": stage.cert("cp")}
    outcomes = mediate(
        stage, parties(stage, limits=impatient(0.3)), swapped, limits=impatient(0.3), timeout=1
    )
    assert all(isinstance(outcome, NegotiationError) for outcome in outcomes)
    assert not list(stage.folder.rglob("agreement.json"))


@pytest.mark.parametrize("method", ["dcr", "tariff"])
def test_a_provider_is_told_who_signed_as_its_cdn_if_the_mediator_could_have(stage, method):
    """The two have changed places, which one list for both cannot notice."""
    provider = {"trust": [stage.cert("cdn"), stage.cert("mediator")], "trust_mediator": None}
    impostor = {"identity": stage.identities["mediator"], "trust_mediator": stage.cert("cdn")}
    trust = {"cp": stage.cert("cp"), "cdn": stage.cert("mediator")}
    peers = parties(stage, method, cp=provider, cdn=impostor)
    outcome = mediate(stage, peers, trust, identity=stage.identities["cdn"])[0]
    (note,) = remarks(outcome)
    assert f"{stage.identities['mediator'].fingerprint} signed as the CDN" in note
    assert "--trust-mediator" in note
    assert note in load_result(stage.out("cp")).notes


@pytest.mark.parametrize("judge", ["cp", "mediator"])
def test_one_name_behind_two_roles_is_refused_before_anything_is_signed(stage, judge):
    root = Issued("root", ca=True)
    for role in {"cp", "cdn", "mediator"} - {judge}:
        stage.identities[role] = Issued("one.example", root).identity
        stage.cert(role).write_bytes(stage.identities[role].certificate)
    one_list = Trust(root.pem, names=["one.example", "other.example"])
    provider = {"trust": one_list, "trust_mediator": None} if judge == "cp" else {}
    peers = parties(stage, cp=provider, limits=impatient(5))
    cp, _, mediator = mediate(
        stage, peers, by_role(stage) if judge == "cp" else one_list, limits=impatient(5)
    )
    assert "'one.example' stands behind both" in str(cp if judge == "cp" else mediator)
    assert not list(stage.folder.rglob("agreement.json"))


def test_the_command_takes_trust_by_role(stage):
    words = "--listen", ANY_PORT, "--identity", stage.cert("mediator").parent, "--out", stage.out("mediator")
    with Process("mediate", *words, *trusting(stage), "--json") as mediator:
        address = mediator.address()
        together(*(lambda peer=peer: peer.negotiate(address) for peer in parties(stage, "tariff")))
        assert (mediator.finish().status, mediator.json["notes"]) == (0, [])
