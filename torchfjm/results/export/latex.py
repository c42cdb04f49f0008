"""LaTeX that pdflatex compiles with the packages booktabs and graphicx alone."""

import re
import textwrap

from torchfjm.data.formats.display import Display, Grid

LONGEST_LINE = 45
"""A column of text with a longer cell than this is wrapped."""
MOST_PLAIN_COLUMNS = 6
"""With more columns than this, a heading that is wider than its cells takes several lines."""
GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
ESCAPES = str.maketrans(
    {x: f"\\{x}" for x in "&%$#_{}"}
    # After the \\ that ends a row, a bare [ or * would be read as part of it.
    | {x: f"{{{x}}}" for x in "[*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {'"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}
    | {"∞": r"$\infty$", "≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$"}
    | {x: f"$_{at}$" for at, x in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {x: f"$^{at}$" for at, x in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {
        chr(ord(first) + at): name if len(name) == 1 else f"$\\{name}$"
        for first, names in (("α", GREEK), ("Α", CAPITALS))
        for at, name in enumerate(names.split())
    }
)


def document(display: Display) -> str:
    """The title, the warnings and the facts as text, and then a float for each table."""
    parts = [rf"\noindent\textbf{{{escaped(display.title)}}}"]
    parts += [rf"\noindent\textbf{{Warning:}} {escaped(x)}" for x in display.warnings]
    if items := [rf"\item[{label}] {escaped(text)}" for label, text in display.facts]:
        parts.append("\n".join([r"\begin{description}", *items, r"\end{description}"]))
    for title, grid in display.tables.items():
        lines = [r"\centering", rf"\caption{{{escaped(title)}}}", r"\smallskip", table(grid)]
        parts.append("\n".join([r"\begin{table}[htbp]", *lines, r"\end{table}"]))
    return "\n\n".join(parts)


def table(grid: Grid) -> str:
    """A tabular, which is shrunk if it is wider than the text, so that no column is cut off."""
    kinds = [
        "r" if numeric else "p{20em}" if max(map(len, column)) > LONGEST_LINE else "l"
        for column, numeric in zip(zip(*grid.rows, strict=True), grid.numeric, strict=True)
    ]
    body = [
        [
            _number(x) if numeric else escaped(x)
            for x, numeric in zip(row, grid.numeric, strict=True)
        ]
        for row in grid.typeset()[1:]
    ]
    headings = [_heading(grid, at) for at in range(len(kinds))]
    header, *rows = (" & ".join(row) + r" \\" for row in [headings, *body])
    return "\n".join(
        [
            r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{''.join(kinds)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}}",
        ]
    )


def escaped(text: str) -> str:
    """On one line, and with nothing that would be taken for a command or a dash."""
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(ESCAPES))


def _heading(grid: Grid, at: int) -> str:
    heading, *cells = (row[at] for row in grid.rows)
    width, whole = max([8, *map(len, cells)]), heading.replace("% ", "%\N{NO-BREAK SPACE}")
    lines = textwrap.wrap(whole, width, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2 or len(grid.numeric) <= MOST_PLAIN_COLUMNS:
        return escaped(heading)
    stacked = r"\\".join(map(escaped, lines))
    return rf"\shortstack[{'r' if grid.numeric[at] else 'l'}]{{{stacked}}}"


def _number(text: str) -> str:
    """With true minus signs and powers of ten, and a dash for what is not known."""
    text = re.sub(r"(?<!e)-(?=[\d∞])", "−", text)
    text = re.sub(r"e([-+]\d+)", lambda match: rf"$\times 10^{{{int(match[1])}}}$", escaped(text))
    return "--" if text == "-" else text
