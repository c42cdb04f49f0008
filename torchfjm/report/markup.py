"""HTML from plain text. Whatever is not already `Html` is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from torchfjm.version import __version__

ROWS_IN_VIEW = 30
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 68rem;
  margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.25 }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 { margin: 1.8rem 0 .3rem }
p, figcaption { max-width: 50rem; margin: .4rem 0 }
.warnings { border: 2px solid #b34700; background: #fff4ec; padding: .2rem 1rem .6rem }
.warnings h2 { margin: .5rem 0; border: 0; color: #b34700 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.2rem }
dt { font-weight: 600 }
dd, figure { margin: 0 }
.scroll { overflow-x: auto; margin: .6rem 0 }
table { border-collapse: collapse; font-size: .93rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; overflow-wrap: normal }
td { white-space: pre; border-top: 1px solid #e4e4e4 }
th { border-bottom: 1px solid #222; vertical-align: bottom }
.text { text-align: left; white-space: normal }
summary { cursor: pointer }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr));
  gap: .5rem; align-items: start }
img { width: 100%; max-width: 28rem }
footer { margin-top: 3rem; color: #555; font-size: .85rem }
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  h2, h3 { break-after: avoid }
  figure, tr, .warnings { break-inside: avoid }
  .panels { grid-template-columns: repeat(3, 1fr) }
  .scroll { overflow: visible }
  table { font-size: 8pt }
  th, td { padding: .1rem .3rem }
}
"""


class Html(str):
    """Text that is markup already."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. A trailing underscore, as in `class_`, is dropped from an attribute's name."""
    written = "".join(f' {key.rstrip("_")}="{escape(x)}"' for key, x in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{name}{written}>")
    return Html(f"<{name}{written}>{join(children)}</{name}>")


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def section(title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> Html:
    """The first row is the header. The rows of a long table fold away after the first few."""

    def line(cell: str, row: Sequence[str]) -> Html:
        names = (tag(cell, text, class_="text") for text in row[:text_columns])
        return tag("tr", *names, *(tag(cell, text) for text in row[text_columns:]))

    def grid(body: Sequence[Sequence[str]]) -> Html:
        parts = tag("thead", line("th", rows[0])), tag("tbody", *(line("td", x) for x in body))
        return tag("div", tag("table", *parts), class_="scroll")

    if len(rest := rows[1 + ROWS_IN_VIEW :]) < 10:
        return grid(rows[1:])
    folded = tag("details", tag("summary", f"{len(rest):,} more rows"), grid(rest))
    return join([grid(rows[1 : 1 + ROWS_IN_VIEW]), folded])


def page(title: str, warnings: Sequence[str], *sections: Html) -> str:
    """A whole document that loads nothing from elsewhere, with the warnings first."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    items = [tag("p", warning) for warning in dict.fromkeys(warnings)]
    alert = tag("section", tag("h2", "Warnings"), *items, class_="warnings") if items else ""
    footer = tag("footer", f"Made by torchfjm {__version__}.")
    body = tag("body", tag("h1", title), alert, *sections, footer)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
