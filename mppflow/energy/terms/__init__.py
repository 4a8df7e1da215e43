"""The built-in terms, by kind. A term in any module here reaches both samplers."""

import importlib
import pkgutil

from mppflow.energy.term import Term

BUILT_IN: dict[str, Term] = {
    value.kind: value
    for module in pkgutil.iter_modules(__path__)
    for value in vars(importlib.import_module(f"{__name__}.{module.name}")).values()
    if isinstance(value, Term)
}
