"""The specification, the product and the suite say the same."""

import json
import math
import re
from collections import Counter
from importlib.resources import files

import pytest

from qpq_protocol import limits, verify
from qpq_protocol.audit.views import LATEST_VERSION, shown_names
from qpq_protocol.conformance.cases import CASES
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.market.model import Role
from qpq_protocol.node import failures
from qpq_protocol.protocol.opening import FEATURES
from qpq_protocol.protocol.rules import Refusal, Rule
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import PostingTable
from tools.make_state_diagram import SPECIFICATION, with_diagram

PAGE = SPECIFICATION.read_text("utf-8")
TARIFF_PAGE, SAVINGS_PAGE, FORMATS_PAGE = (
    SPECIFICATION.with_name(f"{name}.md").read_text("utf-8") for name in ("tariff", "savings", "formats")
)
ROWS = re.findall(r"(?m)^\| R(\d+) \|([^|]*)\|(.*)", PAGE + TARIFF_PAGE + SAVINGS_PAGE)
RULES = {int(number): (code, text) for number, code, text in ROWS}

# The rules that one party can never break or be sent a breach of, by the role that is spared.
SPARED = {
    Role.CP: {402, 403, 404, 405, 507, 513, 514, 522, 554, 562, 571},
    Role.CDN: {451, 452, 507, 512, 521, 554, 563, 564, 572, 573, 574, 603},
}


def says(text, phrase):
    """Whether the phrase stands there whole: "1 to 6" is not in "1 to 64", nor "100,000" in "100,000,000"."""
    return bool(re.search(rf"(?<![\w,.-]){re.escape(phrase)}(?![\w-]|[,.]\d)", text))


def test_the_state_diagram_is_the_transition_table():
    assert "CP_SIGNATURE --> SIGNED" in PAGE
    assert with_diagram(PAGE) == PAGE, "run python tools/make_state_diagram.py"


def test_the_numbered_rules_and_their_codes_are_the_products():
    assert len(ROWS) == len(RULES), "a number stands twice"
    stated = {number: code.strip(" `") for number, (code, _) in RULES.items()}
    assert stated == {rule.number: rule.code for rule in Rule} | {duty.number: "" for duty in Duty}


def test_every_numbered_rule_has_a_case():
    assert {case.rule.number for case in CASES} == set(RULES)


@pytest.mark.parametrize("role", SPARED)
def test_every_rule_is_tried_on_each_party_that_it_concerns(role):
    cases = [case for case in CASES if case.setup.role is role]
    # Every deal is checked for these, whichever rule its case is filed under.
    in_every_deal = {Duty.SYNC_FIRST, Duty.TRUE_REPORT, Duty.TRUE_GAIN, Duty.BOTH_SIGNATURES}
    tried = {rule.number for rule in (*in_every_deal, *(case.rule for case in cases))}
    assert set(RULES) - tried == SPARED[role] | {Duty.RELAY.number}


def test_the_manual_counts_the_cases():
    count, page = Counter(case.setup.role for case in CASES), (SPECIFICATION.parents[1] / "conformance.md")
    phrase = "{cp} cases for a provider, {cdn} for a CDN and {mediator} for a third party".format_map(count)
    assert says(page.read_text("utf-8"), phrase)


def test_every_error_code_and_feature_is_explained():
    codes = [name.removeprefix("ERROR_CODE_") for name, number in pb.ErrorCode.items() if number]
    assert [name for name in codes if f"`{name}`" not in PAGE] == []
    (table,) = re.findall(r"(?m)^\| feature \|.*\n((?:\|.*\n)+)", PAGE)
    assert set(re.findall(r"(?m)^\| `(.+?)` \|", table)) == set(FEATURES)


def test_the_refusals_and_their_codes_are_the_products():
    stated = {int(number): code for number, code in re.findall(r"(?m)^\| (9\d\d) \| `(\w+)` \|", PAGE)}
    assert stated == {refusal.value: failures.RefusedError(refusal, "").code for refusal in Refusal}


def test_the_page_lists_what_each_version_of_a_view_shows():
    table = FORMATS_PAGE.partition("| message or enum |")[2].partition("\n\n")[0]
    rows = {kind: cells.split("|") for kind, cells in re.findall(r"(?m)^\| `(\w+)` \|(.*)\|$", table)}
    assert {len(cells) for cells in rows.values()} == {LATEST_VERSION}
    for kind in (*pb.DESCRIPTOR.message_types_by_name, *pb.DESCRIPTOR.enum_types_by_name):
        for version in range(1, LATEST_VERSION + 1):
            stated = re.findall(r"\w+", "".join(rows.get(kind, [])[:version]))
            assert set(stated) == shown_names(kind, version), (kind, version)


def test_every_list_of_a_posting_is_described():
    table = SAVINGS_PAGE.partition("| list |")[2].partition("\n\n")[0]
    assert re.findall(r"(?m)^\| `(\w+)` \|", table) == [
        field.name for field in PostingTable.DESCRIPTOR.fields
    ]


def test_the_fixed_limits_are_the_products():
    assert says(RULES[101][1], f"at most {limits.MAX_FRAME_BYTES >> 20} MiB")
    assert says(RULES[202][1], f"1 to {limits.MAX_CHAIN_LENGTH} certificates")
    assert says(RULES[209][1], f"less {limits.MAX_FRAME_BYTES - limits.MAX_BLOCK_BYTES:,}")
    assert says(RULES[401][1], f"<= {limits.MAX_BLOCK_CANDIDATES:,}")
    assert says(RULES[401][1], f"at most {limits.MAX_BLOCKS:,} blocks")
    assert says(RULES[402][1], f"1 to {limits.MAX_ID_BYTES} bytes")
    assert says(RULES[511][1], f"at most {limits.MAX_TARIFF_SIZE:,}")
    assert says(PAGE, f"from 0 to `10^{math.log10(limits.MAX_AMOUNT):.0f}`")
    assert says(PAGE, f"below {limits.LATEST_TIME:,}")


@pytest.mark.parametrize("part", ["at most 100,000", "at most 10", "000,000", "most 100,000,00", "t most"])
def test_part_of_a_number_or_a_word_is_no_match(part):
    assert part in RULES[511][1]
    assert not says(RULES[511][1], part)


@pytest.mark.parametrize("method", ["dcr", "tariff", "savings"])
def test_the_examples_of_the_stored_files_verify(method):
    folder = SPECIFICATION.parent / "examples"
    verified = verify(folder / method, [folder / "cp.pem", folder / "cdn.pem"])
    assert verified.outcome.agreed
    assert {"agreement.json", "audit.jsonl", "blocks.bin", "policy.csv"} <= set(verified.checked)


def test_every_field_of_the_private_examples_is_explained():
    for path in (
        path
        for name in ("*-opening", "answer")
        for path in SPECIFICATION.parent.glob(f"examples/*/{name}.json")
    ):
        assert [name for name in json.loads(path.read_text()) if f"`{name}`" not in FORMATS_PAGE] == [], path


def test_every_stored_file_has_an_example():
    named = re.findall(r"[\w-]+\.(?:jsonl|json|csv|bin)\b", FORMATS_PAGE)
    assert set(named) == {path.name for path in SPECIFICATION.parent.glob("examples/*/*")}


def test_every_file_of_vectors_is_described():
    shipped = {path.name for path in (files("qpq_protocol.conformance") / "vectors").iterdir()}
    assert set(re.findall(r"`([\w-]+\.json)`", PAGE.partition("## Test vectors")[2])) == shipped


def test_the_docs_cite_only_rules_that_exist():
    pages = "".join(path.read_text("utf-8") for path in SPECIFICATION.parents[1].rglob("*.md"))
    assert {int(number) for number in re.findall(r"\bR(\d{3})\b", pages)} == set(RULES)
