"""Which certificates bear an expected name, offline and in the handshake."""

import threading
import time
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.x509 import DNSName, IPAddress, RFC822Name
from cryptography.x509 import UniformResourceIdentifier as Uri
from cryptography.x509.oid import ExtendedKeyUsageOID

from qpq_protocol import Identity, InputError, TransportError, Trust, verify
from qpq_protocol.market.findings import Findings
from qpq_protocol.pki.chain import CertificateError
from qpq_protocol.pki.trust import TrustMatch
from qpq_protocol.preflight.certificates import check_identity
from qpq_protocol.transport.dialer import Dialer
from qpq_protocol.transport.endpoint import Endpoint
from tests.peers import ANY_PORT
from tests.pki.authority import CLIENT, SERVER, Issued

NAME, SPIFFE = "qpq.cdn.example", "spiffe://cdn.example/ns/Prod/sa/qpq"
EMAIL, MAIL = RFC822Name("someone@other.example"), [ExtendedKeyUsageOID.EMAIL_PROTECTION]
ACCOUNT = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.4.1.311.20.2.3"), b"\x0c\x01a")

# The name expected, what the issuer is like, and what the leaf is like. Each leaf's common name is NAME.
BEARS_THE_NAME = {
    "exact": (NAME, {}, {}),
    "case and final dot": ("QPQ.cdn.example.", {}, {}),
    "wildcard": (NAME, {}, {"alternative": [DNSName("*.cdn.example")]}),
    "wildcard under a top-level domain": ("cdn.example", {}, {"alternative": [DNSName("*.example")]}),
    "wildcard expected": ("*.cdn.example", {}, {"alternative": [DNSName("*.cdn.example")]}),
    "constrained wildcard": (NAME, {"permitted": "cdn.example"}, {"alternative": [DNSName("*.cdn.example")]}),
    "SPIFFE": (SPIFFE, {}, {"alternative": [Uri(SPIFFE)]}),
    "IPv4": ("192.0.2.7", {}, {"alternative": [IPAddress(ip_address("192.0.2.7"))]}),
    "IPv6": ("2001:DB8:0::7", {}, {"alternative": [IPAddress(ip_address("2001:db8::7"))]}),
    "common name alone": (NAME, {}, {"bare": True}),
    "for servers only": (NAME, {"purposes": [SERVER]}, {"purposes": [SERVER]}),
}
DOES_NOT = {
    "common name past a constraint": (NAME, {"permitted": "other.example"}, {"alternative": [EMAIL]}),
    "bare common name past a constraint": (NAME, {"permitted": "other.example"}, {"bare": True}),
    "common name beside an email": (NAME, {}, {"alternative": [EMAIL]}),
    "common name beside an account": (NAME, {}, {"alternative": [ACCOUNT]}),
    "name past a constraint": (NAME, {"permitted": "other.example"}, {}),
    "wildcard past an exclusion": (NAME, {"excluded": NAME}, {"alternative": [DNSName("*.cdn.example")]}),
    "name dressed as a URI": (NAME, {"permitted": "other.example"}, {"alternative": [Uri(NAME)]}),
    "wildcard for two labels": (NAME, {}, {"alternative": [DNSName("*.example")]}),
    "wildcard for no label": (NAME, {}, {"alternative": [DNSName(f"*.{NAME}")]}),
    "part of a label": (NAME, {}, {"alternative": [DNSName("q*.cdn.example")]}),
    "path in another case": (SPIFFE, {}, {"alternative": [Uri(SPIFFE.lower())]}),
    "leaf for mail": (NAME, {}, {"purposes": MAIL}),
    "issuer for mail": (NAME, {"purposes": MAIL}, {}),
}


def issue(name, issuer, leaf):
    root = Issued("Root", ca=True)
    identity = Issued(NAME, Issued("Issuer", root, ca=True, **issuer), **leaf).identity
    return Trust(root.pem, names=name), identity


def frames_that_reach(listener, trust):
    """What a listener with that identity gets from a caller with that trust, who sends at once."""
    caller, frames, wake = Identity.generate("cp"), [], threading.Event()
    endpoint = Endpoint(
        ANY_PORT, listener, caller.certificate, lambda _: None, lambda _, frame: frames.append(frame)
    )
    dialer, streams, deadline = Dialer(endpoint.address, caller, trust), [], time.monotonic() + 30
    try:
        while not frames:
            assert time.monotonic() < deadline, dialer.explain()
            if stream := dialer.poll(wake):
                stream.send([b"market"])
                streams.append(stream)
            time.sleep(0.01)
    except TransportError as error:
        assert error.code == "REFUSED"
    finally:
        for stream in streams:
            stream.close()
        endpoint.close()
    return frames


@pytest.mark.parametrize("case", BEARS_THE_NAME)
def test_a_certificate_with_the_name_is_trusted_as_a_signer_and_as_a_listener(case):
    trust, identity = issue(*BEARS_THE_NAME[case])
    assert trust.check(identity.chain) == TrustMatch(names=trust.names)
    assert frames_that_reach(identity, trust) == [b"market"]


@pytest.mark.parametrize("case", DOES_NOT)
def test_any_other_is_refused_as_a_signer_and_gets_no_frame_as_a_listener(case):
    trust, identity = issue(*DOES_NOT[case])
    with pytest.raises(CertificateError, match="not meant for TLS" if "mail" in case.split() else None):
        trust.check(identity.chain)
    assert frames_that_reach(identity, trust) == []


@pytest.mark.parametrize("alternative", [Uri(SPIFFE), DNSName("*.cdn.example"), EMAIL, ACCOUNT])
def test_a_pinned_listener_may_have_any_kind_of_name(alternative):
    listener = Issued(NAME, alternative=[alternative])
    assert frames_that_reach(listener.identity, Trust(listener.pem)) == [b"market"]


def test_a_certificate_with_a_uri_and_no_other_name_can_call_but_not_listen():
    root = Issued("Root", ca=True)
    identity = Issued(None, root, alternative=[Uri(SPIFFE)]).identity
    identity.check(listening=False)
    assert Trust(root.pem, names=SPIFFE).check(identity.chain).names == (identity.name,) == (SPIFFE,)
    with pytest.raises(InputError, match="cannot listen: gRPC needs a DNS name"):
        identity.check(listening=True)


def test_a_ca_cannot_vouch_for_the_name_on_a_pin():
    root, pin = Issued("Root", ca=True), Issued("pinned.example")
    trust = Trust(pin.pem, root.pem, names=NAME)
    assert frames_that_reach(Issued("pinned.example", root).identity, trust) == []
    assert frames_that_reach(Issued(NAME, root).identity, trust) == [b"market"]


def test_a_wildcard_and_a_spiffe_id_negotiate_and_verify(stage):
    root = Issued("Root", ca=True)
    cp = Issued("cp", root, alternative=[Uri(SPIFFE)], purposes=[CLIENT])
    cdn = Issued("cdn", root, alternative=[DNSName("*.cdn.example")], purposes=[SERVER])
    stage.negotiate(
        cp={"identity": cp.identity, "trust": Trust(root.pem, names=NAME)},
        cdn={"identity": cdn.identity, "trust": Trust(root.pem, names=SPIFFE)},
    )
    assert verify(stage.out("cp"), Trust(root.pem, names=[NAME, SPIFFE])).outcome.agreed


def test_a_match_tells_when_one_name_or_pin_stands_behind_two_certificates():
    root, pin = Issued("Root", ca=True), Issued(NAME)
    trust = Trust(root.pem, pin.pem, names=["cp.example", NAME])
    both = Issued("Anything", root, alternative=[DNSName("cp.example"), DNSName(NAME)])
    cp, cdn, either, pinned = (
        trust.check(issued.identity.chain)
        for issued in (Issued("cp.example", root), Issued(NAME, root), both, pin)
    )
    assert (str(cdn), str(pinned)) == (f"the name '{NAME}'", f"the pin {pin.identity.fingerprint}")
    assert (either.shared_with(cp), either.shared_with(cdn), pinned.shared_with(pinned)) == (cp, cdn, pinned)
    assert cp.shared_with(cdn) is pinned.shared_with(cdn) is None


def test_an_identity_may_be_a_mounted_secret(tmp_path):
    issued, findings = Issued(NAME, days=(-1, 3)), Findings()
    (tmp_path / "tls.crt").write_bytes(issued.pem)
    with pytest.raises(InputError, match=r"tls\.key"):
        Identity.load(tmp_path)
    (tmp_path / "tls.key").write_bytes(issued.key_pem)
    check_identity(Identity.load(tmp_path), tmp_path, True, findings)
    assert any("tls.crt expires" in warning for warning in findings.warnings)
    with pytest.raises(InputError, match="never overwritten"):
        Identity.generate("another").save(tmp_path)
