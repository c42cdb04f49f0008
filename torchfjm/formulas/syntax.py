"""The structure of a formula: its terms, and the random terms between bars.

formulaic expands `*`, `:`, `/` and `-`. It would run a factor as Python, so it is shown only a
placeholder for each.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from torchfjm.errors import InputError

MOST_POWER, MOST_TERMS = 3, 200
NAME = r"`[^`]+`|[^\W\d][\w.]*"
TEXT = r"""'[^']*'|"[^"]*\""""
_TOKEN = re.compile(rf"\s*({NAME}|{TEXT}|\d+\.?\d*(?:[eE][-+]?\d+)?|\*\*|\|\||\S)")
_NAME = re.compile(NAME)

Term = tuple[str, ...]
"""The factors of a product, each as it was typed. The intercept has none."""


class Random(NamedTuple):
    terms: tuple[Term, ...]
    group: str
    is_correlated: bool


class Syntax(NamedTuple):
    terms: tuple[Term, ...]
    """Main effects come first, and then products of two factors, and so on."""
    random: tuple[Random, ...]


@lru_cache(maxsize=256)
def parse(text: str) -> Syntax:
    """The message of any `InputError` is to follow the name of the formula's key."""
    factors, random = dict[str, str](), list[Random]()
    return Syntax(_expand(_skeleton(text, factors, random), factors), tuple(random))


def bare(name: str) -> str:
    return name.strip().removeprefix("`").removesuffix("`")


def _skeleton(text: str, factors: dict[str, str], random: list[Random] | None) -> str:
    """The text with placeholders for its `factors`. Bars go to `random`, if they are allowed."""
    items, pieces = list(_items(text)), list[str]()
    for at, item in enumerate(items):
        before, after = (items[x] if 0 <= x < len(items) else "+" for x in (at - 1, at + 1))
        if item.startswith("("):
            inner = list(_items(item[1:-1]))
            if not {"|", "||"} & set(inner):
                pieces.append(f"({_skeleton(item[1:-1], factors, None)})")
            elif random is None or before != "+" or after not in "+-":
                raise InputError(f"has {item} inside another term. Add it on its own, with +.")
            else:
                random.append(_random(item, inner))
                del pieces[-1:]
        elif _NAME.match(item):
            if after in ("^", "**"):
                power = "".join(items[at : at + 3])
                raise InputError(f"has {power}, which a formula reads as {item}. Write I({power}).")
            key = re.sub(rf"({TEXT}|`[^`]+`)|\s+", r"\1", item)
            factors.setdefault(key, item)
            pieces.append(f"f{list(factors).index(key)}")
        elif before in ("^", "**") and item.isdigit() and 0 < int(item[:9]) <= MOST_POWER:
            pieces.append(item)
        elif item in ("+", "-", "*", ":", "/", "^", "**", "0", "1") and before not in ("^", "**"):
            pieces.append(item.replace("^", "**"))
        else:
            advice = "Put arithmetic inside I()."
            if item in ("|", "||"):
                advice = "Put a random term in brackets, as in (1 | id)."
            elif item == "~":
                advice = "Give only what follows it."
            raise InputError(f"cannot have {item!r} there. {advice}")
    return " ".join(pieces)


def _random(item: str, inner: list[str]) -> Random:
    bar = next(at for at, x in enumerate(inner) if x in ("|", "||"))
    if len(inner) != bar + 2 or not _NAME.fullmatch(inner[-1]):
        raise InputError(
            f"has {item}, but a bar is followed by one column. For subjects within centres, write "
            "(1 | id) + (1 | site)."
        )
    factors: dict[str, str] = {}
    terms = _expand(_skeleton(" ".join(inner[:bar]), factors, None), factors)
    if not terms:
        raise InputError(f"has {item}, which has no term. Write 1 for an intercept.")
    return Random(terms, bare(inner[-1]), inner[bar] == "|")


def _items(text: str) -> Iterator[str]:
    """Its names, operators, calls and bracketed groups, each whole."""
    tokens, depth, start = list(_TOKEN.finditer(text)), 0, None
    for at, token in enumerate(tokens):
        start = token.start(1) if start is None else start
        depth += (token[1] == "(") - (token[1] == ")")
        if depth < 0 or depth > 20:
            break
        is_call = _NAME.fullmatch(token[1]) and [x[1] for x in tokens[at + 1 : at + 2]] == ["("]
        if not depth and not is_call:
            yield text[start : token.end()]
            start = None
    if depth:
        raise InputError("has brackets that do not match, or lie too deep. Check them.")


def _expand(skeleton: str, factors: dict[str, str]) -> tuple[Term, ...]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    too_long = InputError(f"makes over {MOST_TERMS} terms. Use fewer interactions.")
    if _size(skeleton) > 50 * MOST_TERMS:
        raise too_long
    typed = list(factors.values())
    try:
        found = Formula.from_spec(skeleton or "1")
        terms = [[x.expr for x in term.factors if x.expr != "1"] for term in found]
        named = tuple(tuple(typed[int(x[1:])] for x in term) for term in terms)
    except (FormulaicError, ValueError, TypeError, IndexError):
        raise InputError("cannot be read. Check that an operator joins every two terms.") from None
    if len(named) > MOST_TERMS:
        raise too_long
    return named


def _size(skeleton: str) -> float:
    """A bound on the number of its terms, found without making them."""
    total, product, last, operator = 0.0, 0.0, 0.0, "*"
    for item in _items(skeleton):
        if item in ("+", "-"):
            total, product, operator = total + product, 0.0, "*"
        elif item in ("*", ":", "/", "**"):
            operator = item
        else:
            size = (
                last ** (int(item) - 1)
                if operator == "**"
                else _size(item[1:-1])
                if item[0] == "("
                else 1
            )
            product = min(1e9, product * size + (product + size) * (operator in ("*", "/")))
            last = min(1e9, last * size if operator == "**" else size)
    return total + product
