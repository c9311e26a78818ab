"""The base class of our frozen dataclasses that are pytrees, so that they can pass through `jit`."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Returns a dataclass field that is part of the tree's structure, and so of the compilation key."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Node:
    """Makes each subclass a frozen dataclass and registers it as a pytree."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # JAX's tree structures of two dataclasses with like fields compare equal, though they hash apart. Its
        # caches would then now and again hand one class the other's program. A field tells them apart.
        cls.__annotations__ = cls.__annotations__ | {"_class_name": str}
        name = f"{cls.__module__}.{cls.__qualname__}"
        cls._class_name = static(default=name, kw_only=True, repr=False)  # type: ignore[attr-defined]
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with these fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
