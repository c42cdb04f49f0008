"""The keywords that editors and `help()` show are the keys of the config's sections."""

import inspect
import re
from typing import Annotated, Literal, get_args, get_origin, get_type_hints

import pytest

import torchfjm
from torchfjm.api.keywords import FitKeywords, MonteCarloKeywords
from torchfjm.data.keywords import FileKeywords
from torchfjm.data.options import FILE_KEYS, DataOptions
from torchfjm.options import FitOptions, ModelOptions, MonteCarloOptions

FIT = ModelOptions.model_fields | FitOptions.model_fields
DATA = {x: y for x, y in DataOptions.model_fields.items() if x not in (*FILE_KEYS, "dataset")}


def leaves(hint):
    """The words and the plain types within an annotation."""
    if get_origin(hint) is Literal:
        return set(get_args(hint))
    if get_origin(hint) is Annotated:
        return leaves(get_args(hint)[0])
    return {leaf for x in get_args(hint) for leaf in leaves(x)} if get_args(hint) else {hint}


@pytest.mark.parametrize(
    ("keywords", "fields"),
    [
        (FitKeywords, FIT),
        (FileKeywords, DATA),
        (MonteCarloKeywords, MonteCarloOptions.model_fields),
    ],
)
def test_the_typed_keywords_have_the_keys_words_and_types_of_the_sections(keywords, fields):
    hints = get_type_hints(keywords)
    assert hints.keys() == fields.keys()
    assert keywords.__required_keys__ == {x for x in fields if fields[x].is_required()}
    for key in hints.keys() - {"monte_carlo"}:
        ours, theirs = leaves(hints[key]), leaves(fields[key].annotation)
        words = {x for x in theirs if isinstance(x, str)}
        assert {x for x in ours if isinstance(x, str)} == words or str in theirs, key
        assert theirs - words <= ours | ({int, bool} if float in ours else set()), key
        if not get_args(fields[key].annotation):
            assert hints[key] is fields[key].annotation, key


@pytest.mark.parametrize(
    ("function", "fields"),
    [
        (torchfjm.fit, FIT),
        (torchfjm.select, {x: y for x, y in FIT.items() if x not in ("families", "classes")}),
        (torchfjm.evaluate, FIT),
        (torchfjm.Cohort.from_frame, DATA),
        (torchfjm.Cohort.from_file, DATA),
    ],
)
def test_help_gives_every_key_with_its_meaning(function, fields):
    text = " ".join(function.__doc__.split())
    assert fields.keys() <= inspect.signature(function).parameters.keys()
    for key, field in fields.items():
        meaning = re.escape(" ".join(field.description.split()))
        assert re.search(rf" {key}( \([^:]*\))?: {meaning}", text), key


def test_the_defaults_that_help_shows_are_those_in_force():
    shown = inspect.signature(torchfjm.fit).parameters
    assert (
        ModelOptions(**{x: shown[x].default for x in ModelOptions.model_fields}) == ModelOptions()
    )
    assert FitOptions(**{x: shown[x].default for x in FitOptions.model_fields}) == FitOptions()
    text = " ".join(torchfjm.fit.__doc__.split())
    assert re.search(r"max_iterations \(int\): [^:]* Default: `1000`", text)
