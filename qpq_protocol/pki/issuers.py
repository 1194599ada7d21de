"""Whether a chain leads to a trusted CA. `cryptography`'s verifier builds and judges the path."""

from collections.abc import Sequence
from datetime import datetime

from cryptography import x509
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from qpq_protocol._util.text import quoted
from qpq_protocol.pki.chain import UNREADABLE, CertificateError, Chain, extension

_TLS_PURPOSES = (ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH)
_NOT_FOR_TLS = "its extended key usage, or an issuer's, allows neither serverAuth nor clientAuth"


def check_issuers(chain: Chain, authorities: Sequence[x509.Certificate], moment: datetime) -> None:
    """Raise `CertificateError` unless one of the CAs vouches for the certificate's names, for use in TLS.

    A signature does not show which end of the connection its signer was, so either purpose will do.
    """
    path = _path(chain, authorities, moment)
    # The verifier applies name constraints to alternative names only.
    if chain.alternative_names is None and any(extension(issuer, x509.NameConstraints) for issuer in path):
        raise CertificateError(
            f"the certificate {chain} has only a common name, which does not count under a CA with name "
            "constraints: it needs a subject alternative name"
        )


def _path(chain: Chain, authorities: Sequence[x509.Certificate], moment: datetime) -> list[x509.Certificate]:
    builder = verification.PolicyBuilder().store(verification.Store(list(authorities))).time(moment)
    problems = []
    for purpose in _TLS_PURPOSES:
        verifier = builder.extension_policies(**_policies(purpose)).build_client_verifier()
        try:
            return verifier.verify(chain.leaf, list(chain.certificates[1:])).chain
        except (verification.VerificationError, *UNREADABLE) as error:
            problems.append(str(error))
    problem = next((problem for problem in problems if _NOT_FOR_TLS not in problem), None)
    if problem is None:
        raise CertificateError(f"the certificate {chain} is not meant for TLS: {_NOT_FOR_TLS}")
    reaches_a_ca = any(authority.subject == chain.top_issuer for authority in authorities)
    hint = "" if reaches_a_ca else ": it is from another CA, or lacks an intermediate"
    raise CertificateError(
        f"the certificate {chain} does not lead to a trusted CA{hint} ({quoted(problem, 300)})"
    )


def _policies(purpose: x509.ObjectIdentifier) -> dict[str, verification.ExtensionPolicy]:
    """The web's rules for issuers. A company's own leaves often lack extensions that the web demands."""

    def check_leaf(_: object, __: object, purposes: x509.ExtendedKeyUsage | None) -> None:
        if purposes is not None and purpose not in purposes:
            raise ValueError(_NOT_FOR_TLS)

    def check_issuer(_: object, __: object, purposes: x509.ExtendedKeyUsage | None) -> None:
        if purposes is not None and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in purposes:
            check_leaf(_, __, purposes)

    def check_signing(_: object, __: object, usage: x509.KeyUsage | None) -> None:
        if usage is not None and not usage.digital_signature:
            raise ValueError("its key usage lacks digitalSignature")

    policies, either = verification.ExtensionPolicy, verification.Criticality.AGNOSTIC
    return {
        "ca_policy": policies.webpki_defaults_ca().may_be_present(
            x509.ExtendedKeyUsage, either, check_issuer
        ),
        "ee_policy": policies.permit_all()
        .may_be_present(x509.ExtendedKeyUsage, either, check_leaf)
        .may_be_present(x509.KeyUsage, either, check_signing),
    }
