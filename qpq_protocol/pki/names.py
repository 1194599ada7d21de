"""The one rule for whether a certificate bears a name: a DNS name, an IP address or a URI."""

import ipaddress
from collections.abc import Iterable
from contextlib import suppress

from cryptography import x509


def normalised(name: str) -> str:
    """The one spelling in which a name is compared. The path of a URI keeps its case."""
    with suppress(ValueError):
        return str(ipaddress.ip_address(name))
    if "://" in name:
        scheme, _, rest = name.partition("://")
        authority, slash, path = rest.partition("/")
        return f"{scheme.lower()}://{authority.lower()}{slash}{path}"
    return name.lower().removesuffix(".")


def covers(alternative_names: Iterable[x509.GeneralName], name: str) -> bool:
    """Whether one of a certificate's alternative names stands for `name`, which is normalised.

    Only an entry of the name's own kind counts, since a CA's constraints apply kind by kind. A wildcard is
    a whole first label, and stands for exactly one label.
    """
    kind, spellings = _kind(name), {name}
    label, _, parent = name.partition(".")
    if kind is x509.DNSName and label and parent:
        spellings.add(f"*.{parent}")
    return any(
        isinstance(entry, kind) and normalised(str(entry.value)) in spellings for entry in alternative_names
    )


def _kind(name: str) -> type[x509.GeneralName]:
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return x509.IPAddress
    return x509.UniformResourceIdentifier if "://" in name else x509.DNSName
