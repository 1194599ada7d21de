"""Which chains lead to a CA, against `openssl verify` and against gRPC's own handshake."""

import shutil
import subprocess
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa
from cryptography.x509 import BasicConstraints, DNSName, KeyUsage
from cryptography.x509 import UniformResourceIdentifier as Uri
from cryptography.x509.oid import ExtendedKeyUsageOID

from qpq_protocol import Identity, InputError, Trust, verify
from qpq_protocol.market.findings import Findings
from qpq_protocol.pki.chain import CertificateError, Chain, read_pem
from qpq_protocol.preflight.certificates import check_identity
from qpq_protocol.transport.dialer import dial
from qpq_protocol.transport.endpoint import Endpoint
from tests.peers import ANY_PORT
from tests.pki.authority import SERVER, Issued
from tests.pki.test_certificates import refusal
from tests.pki.test_names import frames_that_reach

NAME = "qpq.cdn.example"
RSA = rsa.generate_private_key(65537, 2048)
POLICY = x509.CertificatePolicies([x509.PolicyInformation(x509.ObjectIdentifier("1.2.3.4"), None)])
PLAIN = {"optional": [BasicConstraints(True, None)], "without": [KeyUsage]}
"""The loosest form of a CA: `basicConstraints` is not critical, and there is no key usage."""


def subject(text):
    return x509.DirectoryName(x509.Name.from_rfc4514_string(text))


def plain_with(*extensions):
    return PLAIN | {"optional": [*PLAIN["optional"], *extensions]}


def pss(salt):
    return {"padding": padding.PSS(padding.MGF1(hashes.SHA256()), salt)}


def with_uri(uri):
    return {"alternative": [DNSName(NAME), Uri(uri)]}


def for_either_ca(cases):
    """Each case twice, with what it says of a CA in the root and in the intermediate."""
    return {
        f"{name}, in the {place}": ({place: ca, "leaf": leaf}, *rest)
        for name, (ca, leaf, *rest) in cases.items()
        for place in ("root", "issuer")
    }


ACCEPTED = for_either_ca(
    {
        "basicConstraints not critical": ({"optional": [BasicConstraints(True, None)]}, {}),
        "no key usage": ({"without": [KeyUsage]}, {}),
        "a path length that is kept": (plain_with(BasicConstraints(True, 1)), {}),
        "a name constraint that is kept": (PLAIN | {"permitted": "cdn.example"}, {}),
        "a constraint on URIs, and no URI": (PLAIN | {"permitted": Uri("cdn.example")}, {}),
        "another subject excluded": (plain_with(x509.NameConstraints(None, [subject("CN=Other")])), {}),
        "P-521": (PLAIN | {"key": ec.generate_private_key(ec.SECP521R1())}, {}),
    }
) | {
    "RSA-PSS": ({"issuer": PLAIN | {"key": RSA}, "leaf": pss(32)},),
    "a permitted subject": (
        {"issuer": plain_with(x509.NameConstraints([subject(f"CN={NAME.upper()}")], None))},
    ),
    "an issuer named without its key's id": (
        {"issuer": {"optional": [x509.AuthorityKeyIdentifier(None, None, None)]}},
    ),
}
UNSUPPORTED = for_either_ca(
    {
        "Ed25519": ({"key": ed25519.Ed25519PrivateKey.generate()}, {}, "key of 'CN=.*' is Ed25519"),
        "Ed448": ({"key": ed448.Ed448PrivateKey.generate()}, {}, "is Ed448"),
        "P-224": ({"key": ec.generate_private_key(ec.SECP224R1())}, {}, "is P-224"),
        "secp256k1": ({"key": ec.generate_private_key(ec.SECP256K1())}, {}, "is secp256k1"),
        "RSA-1024": ({"key": rsa.generate_private_key(65537, 1024)}, {}, "is RSA-1024"),
        "URIs": ({"permitted": Uri("cdn.example")}, with_uri("spiffe://cdn.example/a"), "constraint on URIs"),
        "a leading dot": ({"permitted": ".cdn.example"}, {}, "leading dot"),
        "directory names": ({"excluded": subject("CN=Other")}, {}, "constraint on directory names"),
        "critical policies": ({"critical": [POLICY]}, {}, "critical extension .*CertificatePolicies"),
    }
) | {
    "SHA-224": ({"leaf": {"digest": hashes.SHA224}}, "signed with sha224"),
    "a long salt": ({"issuer": {"key": RSA}, "leaf": pss(padding.PSS.MAX_LENGTH)}, "salt"),
    "critical policies, in the leaf": ({"leaf": {"critical": [POLICY]}}, "critical extension"),
    "a root without basicConstraints": ({"root": {"without": [BasicConstraints]}}, "lacks CA:TRUE"),
}
UNSOUND = for_either_ca(
    {
        "not a CA": (plain_with(BasicConstraints(False, None)), {}, "CA:TRUE|cA must be asserted"),
        "no extensions": ({"without": [BasicConstraints, KeyUsage]}, {}, "CA:TRUE|missing required"),
        "may not certify": ({"critical": [KeyUsage(True, *[False] * 8)]}, {}, "keyCertSign"),
        "expired": (PLAIN | {"days": (-9, -1)}, {}, "expired|not valid"),
        "name not permitted": (PLAIN | {"permitted": "other.example"}, {}, "name constraints"),
        "name excluded": (PLAIN | {"excluded": "cdn.example"}, {}, "name constraint"),
        "common name not permitted": (PLAIN | {"permitted": "other.example"}, {"bare": True}, "common name"),
        "URI not permitted": (
            PLAIN | {"permitted": Uri("cdn.example")},
            with_uri("spiffe://x.example/a"),
            "URIs",
        ),
        "subject not permitted": (plain_with(x509.NameConstraints([subject("O=Other")], None)), {}, "forbid"),
        "subject excluded": (plain_with(x509.NameConstraints(None, [subject(f"CN={NAME}")])), {}, "forbid"),
    }
) | {"path too long": ({"root": plain_with(BasicConstraints(True, 0)), "issuer": PLAIN}, "path length")}
EVERY = {name: parts for name, (parts, *_) in (ACCEPTED | UNSUPPORTED | UNSOUND).items()}


def issue(parts):
    root = Issued("Root", ca=True, **parts.get("root", {}))
    return root, Issued(
        NAME, Issued("Issuer", root, ca=True, **parts.get("issuer", {})), **parts.get("leaf", {})
    )


def chain_of(leaf):
    return Chain(read_pem(leaf.chain))


def call_arrives(caller, roots, admit=lambda _: None):
    """Whether a listener that gives TLS those roots gets the caller's first frame."""
    listener, frames = Identity.generate("listener"), []
    endpoint = Endpoint(ANY_PORT, listener, roots, admit, lambda _, frame: frames.append(frame))
    stream, deadline = dial(endpoint.address, caller, listener.certificate, "listener"), time.monotonic() + 30
    try:
        stream.send([b"hello"])
        while not frames and not stream.ended:
            assert time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        stream.close()
        endpoint.close()
    return bool(frames)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.parametrize("case", EVERY)
def test_openssl_accepts_all_but_the_unsound_chains(case, tmp_path):
    root, leaf = issue(EVERY[case])
    for name, issued in {"root": root, "issuer": leaf.issuer, "leaf": leaf}.items():
        (tmp_path / name).write_bytes(issued.pem)
    command = ["openssl", "verify", "-auth_level", "0", "-CAfile", "root", "-untrusted", "issuer", "leaf"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode == 0) == (case not in UNSOUND), result.stderr


@pytest.mark.parametrize("case", ACCEPTED)
def test_an_accepted_chain_completes_the_handshake_at_either_end(case):
    root, leaf = issue(EVERY[case])
    trust = Trust(root.pem, names=NAME)
    assert trust.check(leaf.identity.chain).names == (NAME,)
    assert call_arrives(leaf.identity, trust.roots, trust.check)
    assert frames_that_reach(leaf.identity, trust) == [b"market"]


@pytest.mark.parametrize("case", UNSUPPORTED | UNSOUND)
def test_any_other_chain_is_refused_with_its_cause(case):
    parts, cause = (UNSUPPORTED | UNSOUND)[case]
    root, leaf = issue(parts)
    with pytest.raises((InputError, CertificateError), match=cause):
        Trust(root.pem, names=NAME).check(chain_of(leaf))


# TLS ignores an expired root, which `Trust` does not. Only TLS can apply a constraint on URIs.
@pytest.mark.parametrize(
    "case", sorted(EVERY.keys() - {"expired, in the root", "URI not permitted, in the issuer"})
)
def test_an_identity_is_refused_before_any_call_exactly_if_not_even_a_pin_would_work(case):
    root, leaf = issue(EVERY[case])
    pem = leaf.chain + root.pem
    try:
        Identity.from_pem(pem, leaf.key_pem).check(listening=False)
        refused = False
    except InputError:
        refused = True
    assert call_arrives(Identity(Chain(read_pem(pem)), leaf.key), leaf.pem) != refused


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_signature_with_sha1_is_named_and_not_taken_for_a_wrong_order(tmp_path):
    root = Issued("Root", ca=True)
    leaf = Issued(NAME)  # OpenSSL signs again only what is self-signed.
    (tmp_path / "root").write_bytes(root.pem + root.key_pem)
    (tmp_path / "leaf").write_bytes(leaf.pem)
    command = ["openssl", "x509", "-in", "leaf", "-sha1", "-CA", "root", "-CAkey", "root"]
    pem = subprocess.check_output(command, cwd=tmp_path)
    with pytest.raises(InputError, match="signed with sha1"):
        Identity.from_pem(pem + root.pem, leaf.key_pem)
    with pytest.raises(CertificateError, match="signed with sha1"):
        Trust(root.pem, names=NAME).check(Chain(read_pem(pem)))


def test_a_pin_whose_common_name_is_no_hosts_may_be_under_name_constraints():
    issuer = Issued("Issuer", Issued("Root", ca=True), ca=True, permitted="cdn.example")
    leaf = Issued("Example CDN", issuer, bare=True)
    leaf.identity.check(listening=False)
    assert call_arrives(leaf.identity, leaf.pem)


def test_a_root_that_cannot_be_checked_is_refused_at_load_unless_others_can(tmp_path):
    odd, leaf = issue(EVERY["Ed25519, in the root"])
    (tmp_path / "odd.pem").write_bytes(odd.pem)
    with pytest.raises(InputError, match=r"odd\.pem: the key of 'CN=Root' is Ed25519.*Pin the partner's"):
        Trust(tmp_path / "odd.pem", names=NAME)
    sound_root, sound = issue({})
    trust = Trust(odd.pem + issue(EVERY["Ed448, in the root"])[0].pem + sound_root.pem, names=NAME)
    assert call_arrives(sound.identity, trust.roots, trust.check)
    with pytest.raises(CertificateError, match=r"only pinned.*Ed25519"):
        trust.check(chain_of(leaf))


@pytest.mark.parametrize("purpose", [SERVER, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE])
def test_a_caller_whose_issuer_grpc_refuses_is_told_why(stage, monkeypatch, purpose):
    monkeypatch.setattr("qpq_protocol.transport.dialer._PATIENCE_WITH_REFUSALS", 0.1)
    monkeypatch.setattr("qpq_protocol.transport.dialer._SECONDS_BETWEEN_PROBES", 0.1)
    root, leaf = issue({"issuer": {"purposes": [purpose]}})
    leaf.identity.save(stage.folder / "own")
    findings, cause = Findings(), "'CN=Issuer' does not list clientAuth"
    check_identity(leaf.identity, stage.folder / "own", False, findings)
    assert any("must pin" in warning and cause in warning for warning in findings.warnings)
    host = stage.peer("cdn", trust=Trust(root.pem, names=NAME))
    assert cause in refusal(stage.peer("cp", identity=leaf.identity), host)


def test_plain_cas_negotiate_and_verify(stage):
    root, cdn = issue({"root": PLAIN, "issuer": PLAIN})
    cp = Issued("cp.example", cdn.issuer)
    stage.negotiate(
        cp={"identity": cp.identity, "trust": Trust(root.pem, names=NAME)},
        cdn={"identity": cdn.identity, "trust": Trust(root.pem, names="cp.example")},
    )
    assert verify(stage.out("cp"), Trust(root.pem, names=[NAME, "cp.example"])).outcome.agreed


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", [{}, PLAIN])
def test_a_root_without_key_usage_leaves_a_bundle_a_bundle(order, other):
    roots = [Issued("Old", ca=True, **PLAIN), Issued("New", ca=True, **other)][::order]
    trust = Trust(b"".join(root.pem for root in roots), names=NAME)
    assert not trust.pins
    assert all(trust.check(chain_of(Issued(NAME, root))).names == (NAME,) for root in roots)


def test_such_a_bundle_needs_a_name():
    with pytest.raises(InputError, match="expected name"):
        Trust(Issued("Old", ca=True, **PLAIN).pem + Issued("New", ca=True).pem)


def test_a_pin_that_calls_itself_a_ca_stays_a_pin_and_certifies_nothing():
    """`openssl req -x509` makes such identities."""
    pin, root = Issued("cp.example", bare=True, **PLAIN), Issued("Root", ca=True)
    for trust in (Trust(pin.pem), Trust(pin.pem, root.pem, names=NAME)):
        assert trust.check(chain_of(pin)).pin
        with pytest.raises(CertificateError, match=r"'CN=cp.example' counts as a pin.*keyCertSign"):
            trust.check(chain_of(Issued(NAME, pin)))


def test_a_file_is_not_guessed_to_be_a_cas():
    plain, host = Issued("Root", ca=True, **PLAIN), Issued("cp.example", **PLAIN)
    for files in ([plain.pem, Issued("cp.example", bare=True, **PLAIN).pem], [host.pem]):
        with pytest.raises(InputError, match=r"counts as a pin.*keyCertSign"):
            Trust(*files, names=NAME)


@pytest.mark.parametrize("form", [{}, {"bare": True, **PLAIN}])
def test_plain_issuers_that_follow_a_pin_are_trusted_for_nothing(form):
    root, leaf = issue({"root": PLAIN, "issuer": PLAIN, "leaf": form})
    trust = Trust(leaf.chain + root.pem, Issued("Other", ca=True).pem, names=NAME)
    assert [pin.name for pin in trust.pins] == [NAME]
    with pytest.raises(CertificateError, match="another CA"):
        trust.check(chain_of(Issued(NAME, leaf.issuer)))
