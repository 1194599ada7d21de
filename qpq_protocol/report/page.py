"""The whole page."""

from importlib.resources import files

from qpq_protocol.report import sections
from qpq_protocol.report.facts import Facts
from qpq_protocol.report.header import header, headline
from qpq_protocol.report.markup import Markup, tag

_SECTIONS = (
    sections.saving,
    sections.effects,
    sections.titles,
    sections.groups,
    sections.notes,
    sections.convergence,
    sections.record,
)
# A second guard behind the escaping: a browser runs no script and fetches nothing for this page.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"


def page(facts: Facts) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", headline(facts)),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    main = tag("main", header(facts), (section(facts) for section in _SECTIONS))
    body = tag("body.failed" if facts.failure else "body", main)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
