import stat
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from qpq_protocol import Identity, InputError, TransportError, Trust, VerificationError, verify
from qpq_protocol.pki.chain import CertificateError, Chain, read_pem
from tests.peers import ANY_PORT, free_address, meet
from tests.pki.authority import CLIENT, SERVER, Issued


@pytest.fixture(scope="module")
def root():
    return Issued("Root", ca=True)


@pytest.fixture(scope="module")
def intermediate(root):
    return Issued("Intermediate", root, ca=True)


def refusal(caller, host):
    """The caller's error. The listener must go on waiting as if nobody had called."""
    with host.listen(ANY_PORT) as listener:
        with pytest.raises(TransportError) as caught:
            caller.negotiate(listener.address)
        with pytest.raises(TransportError, match="nobody trusted has connected"):
            listener.accept(timeout=0.05)
    assert caught.value.code == "REFUSED"
    return str(caught.value)


@pytest.mark.parametrize(
    "make_key",
    [lambda: ec.generate_private_key(ec.SECP384R1()), lambda: rsa.generate_private_key(65537, 2048)],
    ids=["P-384", "RSA"],
)
def test_other_keys_listen_connect_and_sign(stage, make_key):
    cp, cdn = Issued("cp.example", key=make_key()), Issued("cdn.example", key=make_key())
    outcomes = stage.negotiate(
        cp={"identity": cp.identity, "trust": cdn.pem}, cdn={"identity": cdn.identity, "trust": cp.pem}
    )
    assert verify(stage.out("cp"), [cp.pem, cdn.pem]).outcome.gains == outcomes[0].gains


def test_a_certificate_with_only_a_common_name_works_as_a_pin(stage):
    cdn = Issued("cdn.example", bare=True)
    assert stage.negotiate(cp={"trust": cdn.pem}, cdn={"identity": cdn.identity})[0].agreed


def test_a_ca_with_expected_names_accepts_chains_through_an_intermediate(stage, root, intermediate):
    cp, cdn = Issued("cp.example", intermediate), Issued("cdn.example", intermediate)
    stage.negotiate(
        cp={"identity": cp.identity, "trust": Trust(root.pem, names="CDN.example")},
        cdn={"identity": cdn.identity, "trust": Trust(root.pem, names="cp.example")},
    )
    assert verify(stage.out("cdn"), Trust(root.pem, names=["cp.example", "cdn.example"])).cp == "cp.example"
    with pytest.raises(VerificationError, match="not trusted"):
        verify(stage.out("cdn"), Trust(root.pem, names="cp.example"))


def test_a_certificate_from_a_ca_can_be_pinned_alone_or_with_its_chain(stage, intermediate):
    cp, cdn = Issued("cp.example", intermediate), Issued("cdn.example", intermediate)
    outcomes = stage.negotiate(
        cp={"identity": cp.identity, "trust": cdn.pem}, cdn={"identity": cdn.identity, "trust": cp.chain}
    )
    assert all(outcome.agreed for outcome in outcomes)


@pytest.mark.parametrize("new_name", ["cdn", "cdn-renamed"])
@pytest.mark.parametrize("rotated", [False, True])
def test_old_and_new_pins_work_together(stage, new_name, rotated):
    new = {"cp": Identity.generate("cp"), "cdn": Identity.generate(new_name)}
    options = {
        role: {"trust": [stage.cert(other), new[other].certificate]}
        | ({"identity": new[role]} if rotated else {})
        for role, other in (("cp", "cdn"), ("cdn", "cp"))
    }
    assert all(outcome.agreed for outcome in stage.negotiate(**options))


def test_a_ca_alone_is_refused_because_it_admits_all_of_its_clients(root):
    with pytest.raises(InputError, match="expected name"):
        Trust(root.pem)
    with pytest.raises(InputError, match="goes with a CA"):
        Trust(Issued("cp.example").pem, names="cp.example")


def test_another_client_of_the_same_ca_is_turned_away(stage, root):
    caller = stage.peer("cp", identity=Issued("rival.example", root).identity)
    message = refusal(caller, stage.peer("cdn", trust=Trust(root.pem, names="cp.example")))
    assert "refused this side's certificate" in message


def test_a_listener_with_another_name_from_the_same_ca_is_refused(stage, root):
    caller = stage.peer("cp", trust=Trust(root.pem, names="cdn.example"))
    assert "another name" in refusal(
        caller, stage.peer("cdn", identity=Issued("rival.example", root).identity)
    )


def test_a_leaf_cannot_act_as_an_issuer(root):
    forged = Issued("cp.example", Issued("rival.example", root))
    with pytest.raises(CertificateError, match="does not lead to a trusted CA"):
        Trust(root.pem, names="cp.example").check(Chain(read_pem(forged.chain)))


def test_a_stranger_is_shown_its_own_fingerprint(stage):
    stranger = Identity.generate("stranger")
    message = refusal(stage.peer("cp", identity=stranger), stage.peer("cdn"))
    assert "probably refused this side's certificate" in message
    assert stranger.fingerprint in message


def test_an_untrusted_listener_is_named_at_once_and_not_as_a_time_out(stage):
    message = refusal(stage.peer("cp"), stage.peer("cdn", identity=Identity.generate("cdn")))
    assert "is not trusted" in message
    assert stage.identities["cdn"].fingerprint in message


def test_a_missing_intermediate_is_named(stage, root, intermediate):
    leaf = Issued("cdn.example", intermediate)
    host = stage.peer("cdn", identity=Identity.from_pem(leaf.pem, leaf.key_pem))
    assert "lacks an intermediate" in refusal(
        stage.peer("cp", trust=Trust(root.pem, names="cdn.example")), host
    )


@pytest.mark.parametrize(
    ("make_key", "name"),
    [
        (ed25519.Ed25519PrivateKey.generate, "Ed25519"),
        (lambda: ec.generate_private_key(ec.SECP521R1()), "P-521"),
        (lambda: rsa.generate_private_key(65537, 1024), "RSA-1024"),
    ],
)
def test_keys_that_tls_would_fail_on_are_refused_by_name(make_key, name):
    issued = Issued("cp.example", key=make_key())
    for use in (lambda: issued.identity, lambda: Trust(issued.pem)):
        with pytest.raises(InputError, match=f"its key is {name}"):
            use()


@pytest.mark.parametrize(
    ("flaw", "listening", "words"),
    [
        ({"days": (-9, -1)}, False, "expired on"),
        ({"days": (1, 9)}, True, "is not valid until"),
        ({"purposes": [SERVER]}, False, "lacks clientAuth"),
        ({"purposes": [CLIENT]}, True, "lacks serverAuth"),
    ],
)
def test_an_unusable_identity_is_named_before_any_connection(stage, flaw, listening, words):
    peer = stage.peer("cp", identity=Issued("cp.example", **flaw).identity)
    with pytest.raises(InputError, match=words):
        peer.listen(ANY_PORT) if listening else peer.negotiate(free_address())


def test_an_expired_pin_is_named(stage):
    with pytest.raises(InputError, match=r"trusted certificate .* expired on"):
        stage.peer("cp", trust=Issued("cdn.example", days=(-9, -1)).pem).negotiate(free_address())


def test_a_certificate_is_judged_at_the_moment_asked(stage):
    identity = stage.identities["cp"]
    with pytest.raises(CertificateError, match="expired"):
        Trust(identity.certificate).check(identity.chain, datetime.now(UTC) + timedelta(days=400))


def test_an_encrypted_key_needs_its_password_and_then_works(stage, tmp_path):
    folder = tmp_path / "locked"
    stage.identities["cdn"].save(folder, password="open sesame")
    assert stat.S_IMODE((folder / "key.pem").stat().st_mode) == 0o600
    for password, words in ((None, "is encrypted"), ("guess", "password is wrong")):
        with pytest.raises(InputError, match=f"key.pem.*{words}"):
            Identity.load(folder, password=password)
    assert stage.negotiate(cdn={"identity": Identity.load(folder, password="open sesame")})[0].agreed


def test_bad_identity_files_are_named(stage, intermediate):
    one, other = Issued("a.example", intermediate), Issued("b.example")
    for certificate, key, words in (
        (one.chain, other.key_pem, "not a pair"),
        (one.chain, b"nonsense", "no readable PEM private key"),
        (one.key_pem, one.key_pem, "only a private key"),
        (intermediate.pem + one.pem, one.key_pem, "own certificate first"),
    ):
        with pytest.raises(InputError, match=words):
            Identity.from_pem(certificate, key)
    with pytest.raises(InputError, match=r"cannot read the certificate .*nowhere"):
        Identity.load(stage.folder / "nowhere")
    with pytest.raises(InputError, match="never overwritten"):
        Identity.generate("again").save(stage.cert("cp").parent)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pem_survives_a_windows_editor(stage, encoding):
    identity = stage.identities["cp"]
    pems = (
        pem.decode().replace("\n", " \r\n").encode(encoding)
        for pem in (identity.certificate, identity.key_pem())
    )
    assert Identity.from_pem(*pems).fingerprint == identity.fingerprint


@pytest.mark.parametrize("name", ["Société Générale de Flux", "10.0.0.1", "動画", "<script>"])
def test_any_printable_name_makes_a_working_listener(stage, name):
    identity = Identity.generate(name)
    meet(stage.peer("cp", trust=identity.certificate), stage.peer("cdn", identity=identity))
    assert verify(stage.out("cp"), [stage.cert("cp"), identity.certificate]).cdn == name


def test_one_key_cannot_be_both_parties(stage):
    cp, cdn = stage.peers(identity=stage.identities["cp"], trust=stage.cert("cp"))
    assert {error.code for error in meet(cp, cdn)} == {"UNTRUSTED"}
