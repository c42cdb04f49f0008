"""A Griffe extension that shows docstrings as `help()` does.

Griffe reads the source without running it, so it would miss the options that `with_key_help` adds
to a docstring when its module is imported.
"""

import inspect
import pkgutil
from typing import Any

import griffe


class RunTimeDocstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any("with_key_help" in str(x.value) for x in func.decorators):
            func.docstring.value = inspect.getdoc(pkgutil.resolve_name(func.path)) or ""
