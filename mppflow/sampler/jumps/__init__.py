"""Further moves, which only some models make: one a module, named as in `[schedule.jumps]`.

A module's `visit(world, cells, scratch, schedule, temperature, seed, sweep, effort)` visits cells
as `visit_cells` does, and leaves the distribution unchanged on its own. So it is compiled only for
the models that use it, and the torch sampler, which does without, has the same target.
"""

import importlib
import pkgutil
from collections.abc import Callable


def jump_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]


def jump_named(name: str) -> Callable[..., None]:
    return importlib.import_module(f"{__name__}.{name}").visit
