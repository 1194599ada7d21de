"""Coverage-guided fuzzers. They need atheris, and are run by hand."""

import atheris

# Numba cannot compile instrumented code, so the modules with kernels come first, as they are.
import qpq_protocol.bargaining.distributed.consensus
import qpq_protocol.bargaining.party_model
import qpq_protocol.market.network
import qpq_protocol.market.tariff.grouping
import qpq_protocol.protocol.packing

with atheris.instrument_imports(include=["qpq_protocol"]):
    import qpq_protocol.audit.verify
    import qpq_protocol.protocol.frames
    import qpq_protocol.protocol.methods.dcr.rounds
    import qpq_protocol.protocol.methods.lists.market_state
    import qpq_protocol.protocol.methods.savings.blocks
    import qpq_protocol.protocol.methods.tariff.blocks  # noqa: F401
