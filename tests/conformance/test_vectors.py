"""The vectors hold for code written from the specification alone, and for the product.

If the protocol was changed on purpose, run `python tools/make_vectors.py`.
"""

import hashlib
import json
import struct
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding

from qpq_protocol.audit.views import view
from qpq_protocol.bargaining.distributed.stopping import Report
from qpq_protocol.compute.workers import Threads
from qpq_protocol.market.terms import Terms
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.protocol.negotiation import Negotiation
from qpq_protocol.protocol.packing import unpack_varints
from qpq_protocol.protocol.states import State
from qpq_protocol.v1.messages_pb2 import Message, Statement
from qpq_protocol.v1.service_pb2 import Envelope
from tests.bargaining.test_consensus_spec import Page, verdicts
from tools import make_vectors

raw = bytes.fromhex


def load(name):
    return json.loads((files("qpq_protocol.conformance") / "vectors" / f"{name}.json").read_text())


def sha256(data):
    return hashlib.sha256(data).digest()


def tagged(purpose, data):
    return sha256(f"qpq/v1/{purpose}\0".encode() + data).hex()


def pae(kind, body):
    return f"DSSEv1 {len(kind)} {kind} {len(body)} ".encode() + body


def verifies(certificate, signature, data):
    key = x509.load_der_x509_certificate(certificate).public_key()
    if key.key_size > 384:
        algorithm = padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256()
    else:
        algorithm = (ec.ECDSA({256: hashes.SHA256(), 384: hashes.SHA384()}[key.key_size]),)
    try:
        key.verify(signature, data, *algorithm)
    except InvalidSignature:
        return False
    return True


def leb128(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + leb128(number // 128)


@pytest.mark.parametrize("case", load("envelopes")["envelopes"], ids=lambda c: f"{c['name']} {c['case']}")
def test_only_the_valid_envelopes_verify(case):
    certificate, signature, data = (raw(case[name]) for name in ("certificate", "signature", "signed_bytes"))
    assert data == pae(case["payload_type"], raw(case["payload"]))
    assert verifies(certificate, signature, data) == case["valid"]
    if case["valid"]:
        Chain.from_der([certificate]).verify(signature, data)
    else:
        with pytest.raises(CertificateError):
            Chain.from_der([certificate]).verify(signature, data)


def test_the_digests_follow_the_specification_and_the_product():
    given = load("digests")
    assert json.loads(make_vectors.render(make_vectors.digests())).items() <= given.items()
    chain, inputs, gain, packed = (given[name] for name in ("transcript", "inputs", "gain", "packed"))
    assert chain["empty"] == tagged("transcript", b"")
    assert chain["digest"] == tagged("transcript", raw(chain["empty"] + chain["payload"]))
    for case in given["negotiation"]:
        assert case["digest"] == tagged("negotiation", raw("".join(case["nonces"])))
    entries = (
        struct.pack("<Q32sI", e["user"], sha256(e["item"].encode()), e["units"])
        for e in given["policy"]["entries"]
    )
    assert given["policy"]["digest"] == tagged("policy", b"".join(entries))
    assert inputs["digest"] == tagged("inputs", raw(inputs["salt"] + inputs["inputs_digest"]))
    figures = struct.pack("<dd", gain["gain"], gain["baseline_utility"])
    assert gain["digest"] == tagged("gain", raw(gain["salt"]) + figures)
    values = packed["values"]
    assert raw(packed["varints"]) == b"".join(map(leb128, values))
    assert raw(packed["steps"]) == b"".join(
        leb128(b - a - 1) for a, b in zip([-1, *values], values, strict=False)
    )
    assert all(unpack_varints(raw(bad), 1) is None for bad in packed["not_one_varint"])


def arrays(fields):
    return SimpleNamespace(**{name: np.array(value) for name, value in fields.items()})


def policy(fields):
    return arrays({"positions": fields["positions"], "probabilities": np.array(fields["units"]) / 2**24})


def offer(fields):
    report = Report(*(float(fields[name]) for name in ("slack", "reach", "leverage")))
    return SimpleNamespace(policy=[*map(policy, fields["policy"])], rebate=fields["rebate"], report=report)


def test_the_product_still_makes_the_same_rulings():
    made = make_vectors.contents()
    for name in ("rulings", "anchored-rulings"):
        assert json.loads(make_vectors.render(made[name]))["runs"] == load(name)["runs"]


@pytest.mark.parametrize(
    ("run", "anchored"),
    [
        pytest.param(run, name != "rulings", id=f"{name}: {run['name']}")
        for name in ("rulings", "anchored-rulings")
        for run in load(name)["runs"]
    ],
)
def test_the_rulings_follow_the_page_on_arithmetic(run, anchored):
    stated = run["terms"]
    options = {name: stated[name] or None for name in ("tolerance", "max_rounds", "fixed_penalty")}
    terms = Terms(stated["price"], (stated["discount_low"], stated["discount_high"]), **options)
    blocks = [arrays(block | {"users": len(block["slots"])}) for block in run["blocks"]]
    start = run["start"] and [
        SimpleNamespace(**s | {"policy": policy(s["policy"]), "duals": arrays(s["duals"])})
        for s in run["start"]
    ]
    page, offers = (
        Page(blocks, run["sizes"], terms, start, anchored),
        [(offer(r["cp"]), offer(r["cdn"])) for r in run["rounds"]],
    )
    assert len(offers) > 1
    for given, pair, judged in zip(
        run["rounds"], offers, verdicts(terms, [(cp.report, cdn.report) for cp, cdn in offers]), strict=True
    ):
        _, discount, _, (primal, dual, penalty, digest) = page.round(*pair)
        ruling = given["ruling"]
        numbers = [float(ruling[name]) for name in ("primal_residual", "dual_residual", "penalty")]
        assert [given["discount"], *numbers, ruling["duals_digest"]] == [
            discount,
            primal,
            dual,
            penalty,
            digest.hex(),
        ]
        bounds = float(ruling["gap"]), float(ruling["no_deal_bound"])
        assert (ruling["round"], *bounds, ruling["verdict"], ruling["best_round"]) == judged


def test_the_transcript_is_chained_and_signed_with_the_stated_keys():
    given = load("transcript")
    certificates = {signer["name"]: raw(signer["certificate"]) for signer in given["signers"]}
    for name, certificate in certificates.items():
        key = ec.derive_private_key(
            int.from_bytes(sha256(f"qpq test vectors {name}".encode())), ec.SECP256R1()
        )
        assert x509.load_der_x509_certificate(certificate).public_key() == key.public_key()
    hashed = tagged("transcript", b"")
    for sequence, step in enumerate(given["messages"]):
        sealed, signer = Envelope.FromString(raw(step["envelope"])), certificates[step["view"]["sender"]]
        assert verifies(signer, sealed.signature, pae(sealed.payload_type, sealed.payload))
        message = Message.FromString(sealed.payload)
        assert (message.sequence, message.transcript.hex()) == (sequence, hashed)
        assert [block.sha256 for block in message.blocks] == [sha256(raw(block)) for block in step["blocks"]]
        hashed = tagged("transcript", raw(hashed) + sealed.payload)
        assert step["hash"] == hashed
    signed = message.signature
    assert verifies(
        signer, signed.signature, pae("application/vnd.qpq-protocol.v1.statement+protobuf", signed.statement)
    )
    assert Statement.FromString(signed.statement).transcript.hex() == given["messages"][-3]["hash"]


def test_the_products_referee_accepts_the_transcript():
    negotiation = Negotiation(lambda *_: None, Threads(1))
    for step in load("transcript")["messages"]:
        entry = negotiation.transcript.authenticate(Envelope.FromString(raw(step["envelope"])))
        assert view(entry.message, version=1) == step["view"]
        negotiation.check(entry)
        negotiation.accept(entry, [*map(raw, step["blocks"])])
    assert negotiation.state is State.SIGNED
    assert negotiation.statement.agreed
