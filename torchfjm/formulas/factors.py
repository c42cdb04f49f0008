"""From a formula's terms to labelled columns, by a walk of each factor's syntax tree."""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from itertools import product as every_choice
from typing import Any, NamedTuple, NoReturn

from torchfjm.data.cells.labels import position_of
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.formulas.expressions import (
    ARITHMETIC,
    COMPARISONS,
    FUNCTIONS,
    Expression,
    number,
    product,
)
from torchfjm.formulas.features import Reading
from torchfjm.formulas.splines import Spline, SplineColumn
from torchfjm.formulas.syntax import MOST_TERMS, NAME, TEXT, Term, bare
from torchfjm.parts import FEATURES

INTERCEPT = "Intercept"
MOST_KNOTS = 20
_ADVICE = {
    "factor": "List the column in data.categorical instead.",
    "as.factor": "List the column in data.categorical instead.",
    "C": "List the column in data.categorical instead.",
    "strata": "Name the column in data.strata instead.",
    "poly": "Write the powers, as in x + I(x^2).",
    "area": "Write the time times the average, as in t:average(marker).",
}


class Feature(NamedTuple):
    outcome: int
    reading: Reading
    as_mean: bool = False
    of_noise: bool = False


class Column(NamedTuple):
    label: str
    factors: tuple[Expression, ...]
    is_offset: bool = False

    @property
    def expression(self) -> Expression:
        return product(self.factors)


class Compiler:
    """For the formulas of the markers, or if `for_hazard`, those of the hazards.

    The message of any `InputError` is to follow the name of the formula's key.
    """

    def __init__(self, schema: Schema, for_hazard: bool = False) -> None:
        self.schema, self.for_hazard = schema, for_hazard
        self.terms = schema.terms + schema.visit_terms
        self.features: list[Feature] = []
        """Those that have been read so far, in the order that the expressions number them."""
        self._names: list[str] = []

    def columns(self, terms: Sequence[Term], absorbs_time: bool = False) -> list[Column]:
        """With R's contrasts: a factor loses its first level if the rest of its term came before.

        With `absorbs_time`, the model has an intercept and any function of time already.
        """
        found, earlier = list[Column](), [set[str]()] * absorbs_time
        for term in terms:
            choices = []
            for factor in term:
                rest = set(term) - {factor}
                has_rest = any(rest <= other for other in earlier) if rest else set() in earlier
                has_rest |= absorbs_time and all(map(self._is_of_time, rest))
                choices.append(self._factor(factor, has_rest, len(term) > 1))
                earlier += [set()] * (not rest and bare(factor) in self.schema.levels)
            earlier.append(set(term))
            if len(found) + math.prod(map(len, choices)) > MOST_TERMS:
                raise InputError(f"makes over {MOST_TERMS} columns. Use fewer terms or levels.")
            for chosen in every_choice(*choices[::-1]):
                label = ":".join(x.label for x in chosen[::-1]) or INTERCEPT
                factors = tuple(x.factors[0] for x in chosen[::-1])
                found.append(Column(label, factors, any(x.is_offset for x in chosen)))
        return found

    def _is_of_time(self, factor: str) -> bool:
        return all(is_of_time(x.expression) for x in self._factor(factor, True, False))

    def _factor(self, text: str, drops_first: bool, interacts: bool) -> list[Column]:
        schema, tree = self.schema, self._tree(text)
        if isinstance(tree, ast.Name) and (name := self._name(tree)) != schema.time:
            self._check_column(name)
            labels = schema.terms_of(name)
            found = [Column(x, (Expression("column", value=self.terms.index(x)),)) for x in labels]
            if name in schema.levels and not drops_first:
                found.insert(0, Column(f"{name}_{schema.levels[name][0]}", (self._is(name, 0),)))
            return found
        call = self._name(tree.func) if isinstance(tree, ast.Call) else ""
        if isinstance(tree, ast.Call) and call in ("ns", "bs"):
            spline, argument = self._spline(text, tree, call == "ns"), self._walk(tree.args[0])
            columns = (SplineColumn(argument, spline, at) for at in range(spline.n_columns))
            return [Column(f"{text}_{1 + at}", (x,)) for at, x in enumerate(columns)]
        if isinstance(tree, ast.Call) and call == "offset" and not interacts:
            self._arguments(tree, 1)
            if (argument := self._walk(tree.args[0])).reads("feature"):
                raise InputError(f"has {text}, but an offset must be known. Take the marker out.")
            return [Column(text, (argument,), True)]
        return [Column(text, (self._walk(tree),))]

    def _tree(self, text: str) -> ast.expr:
        """Python's parser runs nothing. It is shown a placeholder for each name."""

        def replace(found: re.Match[str]) -> str:
            if found[1] is None:
                return "**" if found[0] == "^" else found[0]
            self._names.append(bare(found[1]))
            return f"_{len(self._names) - 1}"

        source = re.sub(rf"{TEXT}|\d+\.?\d*(?:[eE][-+]?\d+)?|({NAME})|\^", replace, text)
        try:
            tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"has {text}, which cannot be read. Check it.") from None
        if sum(1 for _ in ast.walk(tree)) > 300:
            raise InputError(f"has {text:.40}..., which is too long. Make a column of it.")
        return tree

    def _name(self, node: ast.AST | str | None) -> str:
        placeholder = node.id if isinstance(node, ast.Name) else node
        if not (isinstance(placeholder, str) and re.fullmatch(r"_\d+", placeholder)):
            self._refuse()
        return self._names[int(placeholder[1:])]

    def _walk(self, node: ast.AST) -> Expression:
        match node:
            case ast.Constant() | ast.UnaryOp(operand=ast.Constant()):
                return number(self._number(node))
            case ast.Name():
                return self._variable(self._name(node))
            case ast.UnaryOp(op=ast.USub()):
                return Expression("USub", self._walk(node.operand))
            case ast.BinOp() if type(node.op).__name__ in ARITHMETIC:
                return Expression(type(node.op).__name__, *map(self._walk, (node.left, node.right)))
            case ast.Compare(ops=[comparison]) if type(comparison).__name__ in COMPARISONS:
                return self._compare(type(comparison).__name__, node.left, node.comparators[0])
            case ast.Call():
                return self._call(self._name(node.func), node)
        self._refuse()

    def _variable(self, name: str) -> Expression:
        if name == self.schema.time:
            return Expression("time")
        self._check_column(name)
        if name in self.schema.levels:
            level = self.schema.levels[name][-1]
            raise InputError(
                f"does arithmetic on {name!r}, which has levels. Use it as a term of its own, or "
                f'compare it, as in I({name} == "{level}").'
            )
        return Expression("column", value=self.terms.index(name))

    def _check_column(self, name: str) -> None:
        schema = self.schema
        if name in schema.outcomes:
            advice = (
                f"Write value({name})."
                if self.for_hazard
                else "A marker's curve can enter only a hazard."
            )
            raise InputError(f"names the outcome {name!r} as if it were a covariate. {advice}")
        if name in schema.groups:
            raise InputError(f"has {name!r} as a term, but it labels centres. Keep (1 | {name}).")
        if self.for_hazard and name in schema.visit_covariates:
            raise InputError(
                f"names {name!r}, which is in data.visit_covariates and so affects only a "
                "measurement. For a hazard, list it in data.covariates and data.time_varying."
            )
        if name not in (known := [schema.time, *schema.covariates, *schema.visit_covariates]):
            advice = f"{suggest(name, known)} Or add it to data.covariates."
            raise InputError(f"names {name!r}, which is not the time or a covariate. {advice}")

    def _compare(self, operation: str, left: ast.AST, right: ast.AST) -> Expression:
        name = self._name(left) if isinstance(left, ast.Name) else ""
        if (
            name in self.schema.levels
            and operation in ("Eq", "NotEq")
            and isinstance(right, ast.Constant)
        ):
            self._check_column(name)
            levels, level = self.schema.levels[name], str(right.value)
            if (at := position_of(level, levels)) is None:
                raise InputError(f"compares {name!r} with {level!r}. {suggest(level, levels)}")
            found = self._is(name, at)
            return found if operation == "Eq" else Expression("Sub", number(1), found)
        found = Expression(operation, self._walk(left), self._walk(right))
        if found.reads("feature"):
            raise InputError(
                "has a step in a marker's curve, which has no derivative to fit by. Use a bend, "
                "as in pmax(value(marker) - 2, 0), or a soft step with plogis."
            )
        return found

    def _is(self, name: str, level: int) -> Expression:
        columns = [
            Expression("column", value=self.terms.index(x)) for x in self.schema.terms_of(name)
        ]
        first = number(1)
        for column in columns:
            first = Expression("Sub", first, column)
        return [first, *columns][level]

    def _call(self, name: str, node: ast.Call) -> Expression:
        if name in FUNCTIONS:
            self._arguments(node, FUNCTIONS[name][1])
            arguments = list(map(self._walk, node.args))
            return arguments[0] if name == "I" else Expression(name, *arguments)
        if name in (*FEATURES, "mean", "noise"):
            if not self.for_hazard:
                raise InputError(f"has {name}(), which is for model.hazard. Take it out.")
            return self._feature(name, node)
        if name in ("ns", "bs", "offset", "scores"):
            raise InputError(f"has {name}() inside another term. Give it a term of its own.")
        known = [
            *FUNCTIONS,
            "ns",
            "bs",
            "offset",
            *[*FEATURES, "mean", "noise", "scores"] * self.for_hazard,
        ]
        raise InputError(
            f"calls {name!r}, which a formula cannot. {_ADVICE.get(name) or suggest(name, known)}"
        )

    def _feature(self, name: str, node: ast.Call) -> Expression:
        allowed = ["lag", *["window", "decay"] * (name == "average")]
        options = {k: self._number(x) for k, x in self._arguments(node, 1, allowed).items()}
        outcomes = self.schema.outcomes
        outcome = self._name(node.args[0]) if isinstance(node.args[0], ast.Name) else "that"
        if outcome not in outcomes:
            raise InputError(
                f"has {name}() of {outcome!r}, which is not in data.outcomes. "
                f"{suggest(outcome, outcomes)}"
            )
        if min(options.values(), default=0) < 0 or options.get("window") == 0:
            raise InputError(f"has {name}() with a lag, window or decay below 0. Correct it.")
        kind = name if name in FEATURES else "value"
        feature = Feature(
            outcomes.index(outcome),
            Reading(kind, **options),
            kind != name == "mean",
            kind != name == "noise",
        )
        self.features += [feature] * (feature not in self.features)
        found, inner = Expression("feature", value=self.features.index(feature)), FEATURES[kind]()
        return found if inner._is_linear() else Expression("transform", found, value=inner)

    def _spline(self, text: str, node: ast.Call, is_natural: bool) -> Spline:
        allowed = ["df", "knots", "Boundary.knots", *["degree"] * (not is_natural)]
        options = self._arguments(node, 1 + (len(node.args) > 1), allowed)
        options = dict(zip(["df"], node.args[1:], strict=False)) | options
        knots, boundary = (tuple(sorted(self._numbers(options.get(x)))) for x in allowed[1:3])
        degree = self._number(options["degree"]) if "degree" in options else 3
        least = 1 if is_natural else degree
        count = len(knots) or (self._number(options["df"]) - least if "df" in options else 0)
        if (
            degree not in (1, 2, 3)
            or count not in range(MOST_KNOTS + 1)
            or len(boundary) not in (0, 2)
        ):
            raise InputError(
                f"has {text}. Give it a whole df from {least:g} to {least + MOST_KNOTS:g}, a "
                "degree "
                "from 1 to 3, and two Boundary.knots if any."
            )
        return Spline(text, is_natural, int(degree), int(count), knots, boundary)

    def _arguments(self, node: ast.Call, count: int, allowed: Sequence[str] = ()) -> dict[str, Any]:
        name, options = self._name(node.func), {self._name(x.arg): x.value for x in node.keywords}
        if len(node.args) != count or not options.keys() <= set(allowed):
            more = f", and may take {', '.join(f'{x}=' for x in allowed)}" * bool(allowed)
            raise InputError(
                f"calls {name}() wrongly. It takes {count} value{'s' * (count > 1)}{more}."
            )
        return options

    def _numbers(self, node: ast.AST | None) -> Iterator[float]:
        if isinstance(node, ast.Call) and self._name(node.func) == "c":
            return map(self._number, node.args)
        return map(self._number, getattr(node, "elts", [node] if node else []))

    def _number(self, node: ast.AST) -> float:
        match node:
            case ast.UnaryOp(op=ast.USub()):
                return -self._number(node.operand)
            case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e300:
                return float(value)
        raise InputError("has something else where a plain number belongs. Correct it.")

    @staticmethod
    def _refuse() -> NoReturn:
        raise InputError(
            "has something that is not arithmetic. It may have columns, numbers, + - * / ^, "
            f"comparisons, and the functions {', '.join(FUNCTIONS)}."
        )


def is_of_time(expression: Expression) -> bool:
    """Whether it is the same for every subject."""
    return not (expression.reads("column") or expression.reads("feature"))
