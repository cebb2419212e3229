"""Starts the planner's process without the libraries that it would load and never use.

The worker is handed a site that the agent has validated, and only reads it. Its classes need pydantic just
to be defined, so an inert stand-in takes that place and saves 13 MB. Nothing else may import this way.
"""

import sys
import types
from typing import Any

from edge.agent import lean


class _Record:
    """Takes the values of a pickled pydantic model."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["__dict__"])

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))


class _Secret:
    """The planner has no use for one."""

    def __setstate__(self, _state: object) -> None:
        pass


def _inert(*_arguments: object, **_options: object) -> Any:
    """As a field's default it is never read; as a decorator it changes nothing."""
    return lambda decorated: decorated


def _import_site_without_pydantic() -> None:
    stand_in = types.ModuleType("pydantic")
    declarations = ("AfterValidator", "BeforeValidator", "Field", "field_validator", "model_validator")
    vars(stand_in).update(dict.fromkeys(declarations, _inert))
    vars(stand_in).update(BaseModel=_Record, ConfigDict=dict, SecretStr=_Secret)
    before = set(sys.modules)
    sys.modules["pydantic"] = sys.modules["pydantic.types"] = stand_in
    try:
        import edge.agent.worker  # noqa: F401
    except ImportError:  # the code has come to need more of pydantic, so it gets the real one
        for name in set(sys.modules) - before:
            if name.startswith(("edge.", "pydantic")):
                del sys.modules[name]


def main() -> None:
    lean.leave_out_compressors()
    lean.leave_out_openssl()
    _import_site_without_pydantic()
    from edge.agent.worker import serve

    serve()


if __name__ == "__main__":
    main()
