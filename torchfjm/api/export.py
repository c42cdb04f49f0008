"""Results as Markdown or LaTeX, for a paper."""

import pandas as pd

from torchfjm.api.selection import Selection
from torchfjm.data.formats.display import Display, Grid
from torchfjm.errors import InputError
from torchfjm.results.evaluation import Evaluation
from torchfjm.results.export import latex, markdown
from torchfjm.results.export.rounding import grid_of
from torchfjm.results.fit import Fit

MOST_DIGITS = 15


def to_markdown(table: pd.DataFrame | Fit | Selection | Evaluation, *, digits: int = 3) -> str:
    r"""Write a table of results, or a whole result, as Markdown.

    Numbers are rounded, and names are escaped. Columns such as `hazard_ratio_lower` and
    `hazard_ratio_upper`, or `lower` and `upper`, become one cell, which is headed with its
    coverage. A `p_value` below 0.001 reads "<0.001", a missing value is a dash, and an infinite
    limit is ∞.

    Args:
        table: A frame, such as `fit.coefficients`, `fit.parameters` or what `compare` returns,
            which gives one table. Its index is shown, unless it only numbers the rows. Or a fit,
            a selection or an evaluation, which gives its warnings and then all its tables.
        digits: The number of significant digits, or of decimals for the scores of forecasts.
            Log likelihoods, AIC and BIC always have two decimals, and p-values three.

    Returns:
        The text, with pipe tables as GitHub, Quarto and MkDocs read them.

    Examples:
        >>> ratios = fit.coefficients.filter(regex="ratio|p_value")
        >>> print(torchfjm.to_markdown(ratios.loc[["age"]]))
        | term | hazard ratio (95% interval) |      p |
        | :--- | --------------------------: | -----: |
        | age  |         1.06 (1.03 to 1.09) | <0.001 |
    """
    shown = _shown(table, digits)
    return markdown.table(shown) if isinstance(shown, Grid) else markdown.document(shown)


def to_latex(table: pd.DataFrame | Fit | Selection | Evaluation, *, digits: int = 3) -> str:
    r"""Write a table of results, or a whole result, as LaTeX.

    It rounds and joins intervals as `to_markdown` does. The document needs
    `\usepackage{booktabs, graphicx}`. A table that is wider than the text is shrunk to fit, so
    choose the columns of a wide one first. A table does not break across pages.

    Args:
        table: A frame, which gives one `tabular` to put in a float of your own. Or a fit, a
            selection or an evaluation, which gives its warnings and then a `table` with a caption
            for each of its tables.
        digits: The number of significant digits, or of decimals for the scores of forecasts.

    Returns:
        The text, to write to a file and `\input`.

    Examples:
        >>> ratios = fit.coefficients.filter(regex="ratio|p_value")
        >>> print(torchfjm.to_latex(ratios.loc[["age"]]))
        \noindent\resizebox{...}{!}{%
        \begin{tabular}{lrr}
        \toprule
        term & hazard ratio (95\% interval) & p \\
        \midrule
        age & 1.06 (1.03 to 1.09) & \textless{}0.001 \\
        \bottomrule
        \end{tabular}}
    """
    shown = _shown(table, digits)
    return latex.table(shown) if isinstance(shown, Grid) else latex.document(shown)


def _shown(table: object, digits: int) -> Grid | Display:
    if not isinstance(digits, int) or not 2 <= digits <= MOST_DIGITS:
        raise InputError(f"digits is {digits!r}. Give a whole number from 2 to {MOST_DIGITS}.")
    if isinstance(table, Fit | Selection | Evaluation):
        return table._display(digits)
    if not isinstance(table, pd.DataFrame):
        advice = " For one row, use .loc[[name]]." * isinstance(table, pd.Series)
        raise InputError(
            f"Cannot export a {type(table).__name__}. Give a pandas DataFrame, a fit, a selection "
            f"or an evaluation.{advice}"
        )
    if table.columns.empty:
        raise InputError("The table has no columns. Choose at least one.")
    return grid_of(table, digits)
