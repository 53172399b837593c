"""What makes a subclass of ``Model`` mean what Python says.

A dataclass copies its defaults into ``__init__`` when the class is made, and takes them only from
annotated attributes of other dataclasses. Here a default is an ordinary class attribute, looked up
when a model is made. So a plain ``kappa = 2`` counts, in any parent or mixin, whenever it was set.
"""

import dataclasses
import difflib
import inspect
import types
from collections.abc import Iterable, Iterator
from functools import cached_property, wraps
from typing import Any

from .._support.errors import warn_caller

#: How alike two names must be, from 0 to 1, for one to pass as a misspelling of the other.
#: ``runing_cost`` is 0.96 of ``running_cost``, and the innocent ``ceding_cost`` 0.87 of another.
_MISSPELT = 0.88
#: Methods whose names a subclass written for an earlier release may have given to a number.
NEWER_METHODS = frozenset({"arrival_factor", "cost_at_ruin"})


def open_up(base: Any) -> None:
    """Let the frozen dataclass ``base`` have subclasses that need no decorator."""
    base.__init__ = _with_defaults(base.__init__)

    def __setattr__(model: Any, name: str, value: Any) -> None:
        if type(model) is base or name in model.__dataclass_fields__:
            raise dataclasses.FrozenInstanceError(
                f"cannot assign to {name!r}; use replace({name}=...)"
            )
        if _is_cached(model, name):  # what the user assigns must not be dropped like a cache
            vars(model)["_assigned"] = {name, *getattr(model, "_assigned", ())}
        object.__setattr__(model, name, value)

    base.__setattr__ = __setattr__


def prepare(cls: Any, base: type, methods: dict) -> None:
    """Make ``cls`` a frozen dataclass, in a way that lets its author do so again."""
    own = dict(vars(cls))
    if "__dataclass_fields__" in own:  # a copy of a prepared class, as slots=True makes one
        return
    # The fields are what a plain mixin annotates, those given a new default, and the class's own.
    annotations = {}
    for mixin in reversed(cls.__mro__[1:]):
        for name, kind in inspect.get_annotations(mixin).items():
            if name in vars(mixin) and not dataclasses.is_dataclass(mixin):
                annotations[name] = kind
    annotations |= {name: Any for name in cls.__dataclass_fields__ if name in own}
    annotated = inspect.get_annotations(cls)
    cls.__annotations__ = annotations | annotated
    for doubt in _doubts(cls, base, methods, annotated):
        warn_caller(doubt, UserWarning)

    dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq="__eq__" not in own)(cls)
    if "__init__" not in own:
        cls.__init__ = _with_defaults(cls.__init__)
    # A decorator on the class would refuse to overwrite these two, and needs the fields as written.
    del cls.__setattr__, cls.__delattr__
    for name, value in own.items():
        if isinstance(value, dataclasses.Field):
            setattr(cls, name, value)


def defaults(model: Any) -> dict[str, Any]:
    """The class attribute of each field, unless that is a ``field(...)`` or a slot."""
    found = {}
    for field in dataclasses.fields(model):
        value = getattr(type(model), field.name, field)
        if field.init and not isinstance(value, dataclasses.Field | types.MemberDescriptorType):
            found[field.name] = value
    return found


def drop_caches(model: Any, attributes: dict) -> dict:
    """Remove the results of the cached properties of ``model`` from its ``attributes``."""
    for name in attributes.keys() - attributes.get("_assigned", ()):
        if _is_cached(model, name):
            attributes.pop(name, None)
    return attributes


def check_field_names(names: Iterable[Any], model: Any) -> None:
    """Raise if one of ``names`` is not a field of ``model``, a model or its class."""
    fields = [field.name for field in dataclasses.fields(model)]
    for name in names:
        if name not in fields:
            close = difflib.get_close_matches(str(name), fields, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(fields)}"
            owner = model if isinstance(model, type) else type(model)
            raise ValueError(f"{owner.__name__} has no field {name!r}; {hint}")


def _is_cached(model: Any, name: str) -> bool:
    return isinstance(getattr(type(model), name, None), cached_property)


def _with_defaults(init: Any) -> Any:
    @wraps(init)
    def __init__(model: Any, **given: Any) -> None:
        # A subclass's own __init__ may call this one, which knows only its own class's fields.
        for name, value in defaults(model).items():
            if name in (init.__kwdefaults__ or ()):
                given.setdefault(name, value)
        for field in dataclasses.fields(model):
            if not field.init and field.default is not dataclasses.MISSING:
                object.__setattr__(model, field.name, field.default)
        init(model, **given)

    return __init__


def _doubts(cls: Any, base: Any, methods: dict, annotated: dict) -> Iterator[str]:
    """A warning for each name in ``cls`` that will not do what it seems to.

    A field that would hide a method raises an error.
    """
    members = vars(cls)
    for name in cls.__annotations__ | members:
        member = members.get(name)
        label = f"{cls.__name__}.{name}"
        if name in NEWER_METHODS:
            if not callable(getattr(cls, name)):
                yield (
                    f"{label} is not a method, so the solvers do not read it; "
                    f"define {name}(self, ...), or rename the field"
                )
        elif name in methods and name in cls.__annotations__:
            raise ValueError(f"{label} would hide Model.{name}; give the field another name")
        elif inspect.isfunction(member) and not name.startswith("_"):
            for meant in difflib.get_close_matches(name, methods, 1, _MISSPELT):
                if meant not in members:
                    yield f"{label} overrides nothing; did you mean {meant}?"

    after_base = cls.__mro__[cls.__mro__.index(base) + 1 :]
    for mixin in set(cls.__bases__).intersection(after_base):
        for name in vars(mixin).keys() & {*methods, *base.__dataclass_fields__}:
            yield f"Model.{name} hides {mixin.__name__}.{name}; list that parent first"

    # A subclass for an earlier release may have a field of this name, and read it itself.
    functions = filter(inspect.isfunction, members.values())
    reads_it = any("ruin_level" in function.__code__.co_names for function in functions)
    if "ruin_level" in annotated and reads_it and cls.cost_at_ruin is base.cost_at_ruin:
        yield (
            f"{cls.__name__}.ruin_level closes the firm at that surplus. If that is meant, define "
            "cost_at_ruin or drop the annotation; if not, rename the field"
        )
