"""Every figure and table of section 5 of the paper (DOI 10.1109/TMC.2023.3240006), from a ratings file."""

import json
from collections.abc import Callable
from pathlib import Path

from qpq_protocol._util.files import StrPath, make_folder, refuse_existing, write_new
from qpq_protocol.experiments.plots import require_matplotlib
from qpq_protocol.experiments.reproduction import caching, convergence, gains
from qpq_protocol.experiments.reproduction.study import Comparison, Study
from qpq_protocol.experiments.scenarios import Completion

__all__ = ["Comparison", "reproduce"]

_PARTS = {
    "discount": gains.by_discount,
    "cache_size": gains.by_cache_size,
    "revenue_range": gains.by_revenue_range,
    "convergence": convergence.by_round,
    "caching": caching.by_discount,
}
_TABLES = ("dcr_gains", "related_work")
_FINDINGS = "findings.json"


def reproduce(
    ratings: StrPath,
    out: StrPath,
    *,
    users: int | None = None,
    items: int | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> list[Comparison]:
    """Write each figure as a PNG and a CSV file, and return the paper's numbers beside those found here."""
    folder = Path(out)
    require_matplotlib()
    refuse_existing(*(folder / f"{name}.csv" for name in (*_PARTS, *_TABLES)))
    refuse_existing(folder / _FINDINGS, *(folder / f"{name}.png" for name in _PARTS))
    study = Study(Completion.fit(ratings), users, items, seed)
    make_folder(folder)
    findings = []
    for name, part in _PARTS.items():
        findings += part(study, folder / name)
        if progress:
            progress(name)
    document = {"format": "qpq-findings", "version": 1, "findings": [each._asdict() for each in findings]}
    write_new(folder / _FINDINGS, json.dumps(document, indent=2).encode() + b"\n")
    return findings
