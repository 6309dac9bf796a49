"""Replacing methods of objects that a framework makes itself, where it offers no subclass and no hook."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

_INHERITED = object()


def require(owner: Any, *names: str) -> None:
    """Refuse a framework that lacks one of `names`: an override that nothing calls would fail in silence."""
    kind = owner if isinstance(owner, type) else type(owner)
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise RuntimeError(
            f"torchnids has to adapt {kind.__name__}.{missing[0]}, which this version of "
            f"{kind.__module__.split('.')[0]} lacks; upgrade both packages"
        )


def has_own_method(owners: Sequence[Any], names: Sequence[str], framework: str) -> bool:
    """Whether any of `owners` has a method of one of these `names` that is not the `framework` package's."""
    methods = [getattr(owner, name) for owner in owners for name in names]
    return any(str(getattr(method, "__module__", "")).split(".")[0] != framework for method in methods)


class Overrides:
    """Each change is to one object, never to its class. `undo`, or leaving the context, takes all back."""

    def __init__(self) -> None:
        self._earlier: list[tuple[Any, str, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def set(self, owner: Any, name: str, value: Any) -> None:
        require(owner, name)
        self._earlier.append((owner, name, vars(owner).get(name, _INHERITED)))
        vars(owner)[name] = value

    def around(self, owner: Any, name: str, method: Callable[..., Any]) -> None:
        """`method` gets the original as its first argument."""
        self.set(owner, name, partial(method, getattr(owner, name, None)))

    def before(self, owner: Any, name: str, action: Callable[[], object]) -> None:
        def method(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            action()
            return original(*args, **kwargs)

        self.around(owner, name, method)

    def after(self, owner: Any, name: str, action: Callable[[], object]) -> None:
        def method(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            result = original(*args, **kwargs)
            action()
            return result

        self.around(owner, name, method)

    def undo(self) -> None:
        while self._earlier:
            owner, name, value = self._earlier.pop()
            if value is _INHERITED:
                vars(owner).pop(name, None)
            else:
                vars(owner)[name] = value
