"""Which partner a caller is taken for, where its certificate could fit several."""

import pytest
from cryptography.x509 import DNSName

from qpq_protocol import Trust
from qpq_protocol.node.roster import Roster
from qpq_protocol.pki.chain import CertificateError
from tests.pki.authority import Issued


def test_a_pin_beats_a_name_and_two_names_are_refused(stage):
    root = Issued("Root", ca=True)
    both = Issued("cp", root, alternative=[DNSName("a.example"), DNSName("b.example")])

    def roster(**trusts):
        hosts = {
            name: stage.peer("cdn", trust=t, out=stage.out(name)).as_host() for name, t in trusts.items()
        }
        return Roster(lambda: hosts)

    named = {name: Trust(root.pem, names=f"{name}.example") for name in "ab"}
    assert roster(a=named["a"]).recognise(both.identity.chain) == "a"
    assert roster(**named, pinned=both.pem).recognise(both.identity.chain) == "pinned"
    with pytest.raises(CertificateError, match="more than one partner"):
        roster(**named).recognise(both.identity.chain)
