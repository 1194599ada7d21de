"""The files of an output folder, and the rule that a result is never overwritten."""

from pathlib import Path

from qpq_protocol._util.files import refuse_existing

LOG = "audit.jsonl"
BLOCKS = "blocks.bin"
SEED = ".unfinished"
"""The file with the negotiation's secret seed. The folder can be resumed for exactly as long as it exists."""
WANTED = ".wanted"
"""A marker file, which asks the server that holds the folder to let go of it."""

AGREEMENT = "agreement.json"
POLICY_CSV = "policy.csv"
DEMAND_CSV = "demand.csv"
FORECAST_CSV = "forecast.csv"
TOTALS_CSV = "totals.csv"
PLACEMENT_CSVS = ("placement.csv", "placement_whole.csv")
RESULT = "result.json"
EFFECTS = "effects.json"
INPUTS_OPENING = "inputs-opening.json"
GAIN_OPENING = "gain-opening.json"
POLICY_OPENING = "policy-opening.json"
ANSWER = "answer.json"
RANKER = "ranker.json"
POLICY_ORDER = "policy-order.bin"
WARM_START = "warm-start.npz"

SEALED = (POLICY_CSV, DEMAND_CSV, FORECAST_CSV, TOTALS_CSV, RANKER)
"""The output files whose digests the log's seal covers."""

_OPENINGS = (INPUTS_OPENING, GAIN_OPENING, POLICY_OPENING)
_RESULTS = (AGREEMENT, RESULT, *SEALED, EFFECTS, *PLACEMENT_CSVS, *_OPENINGS, WARM_START, POLICY_ORDER)


def is_unfinished(folder: Path) -> bool:
    return (folder / SEED).exists()


def refuse_results(folder: Path) -> None:
    refuse_existing(*(folder / name for name in _RESULTS))


def refuse_finished(folder: Path) -> None:
    """Raise if the folder holds results, unless its negotiation is unfinished and may go on there."""
    if not is_unfinished(folder):
        refuse_results(folder)
