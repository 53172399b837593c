"""What makes a subclass of ``Model`` mean what Python says.

A dataclass copies its defaults into ``__init__`` when the class is made, and takes them only from
annotated attributes of other dataclasses. Here a default is an ordinary class attribute, looked up
when a model is made. So a plain ``kappa = 2`` counts, in any parent or mixin, whenever it was set.
"""

import dataclasses
import difflib
import functools
import inspect
import types
from collections.abc import Iterable, Mapping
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
        if isinstance(getattr(type(model), name, None), functools.cached_property):
            vars(model)["_assigned"] = {name, *vars(model).get("_assigned", ())}  # so, no cache
        object.__setattr__(model, name, value)

    base.__setattr__ = __setattr__


def prepare(cls: Any, base: type, methods: Mapping[str, Any]) -> None:
    """Make ``cls`` a frozen dataclass, in a way that lets its author do so again."""
    own = dict(vars(cls))
    if "__dataclass_fields__" in own:  # a copy of a prepared class, as slots=True makes one
        return
    annotated = inspect.get_annotations(cls)
    annotations: dict[str, Any] = {}
    for mixin in reversed(cls.__mro__[1:]):
        if not dataclasses.is_dataclass(mixin):
            found = inspect.get_annotations(mixin).items()
            annotations |= {name: kind for name, kind in found if name in vars(mixin)}
    annotations |= {name: Any for name in cls.__dataclass_fields__ if name in own}
    cls.__annotations__ = annotations | annotated
    _check_names(cls, base, methods)
    _check_newer_names(cls, base, annotated)

    dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq="__eq__" not in own)(cls)
    if "__init__" not in own:
        cls.__init__ = _with_defaults(cls.__init__)
    # A decorator on the class would refuse to overwrite these two, and needs the fields as written.
    del cls.__setattr__, cls.__delattr__
    for name, value in own.items():
        if isinstance(value, dataclasses.Field):
            setattr(cls, name, value)


def defaults(cls: Any) -> dict[str, Any]:
    """The class attribute of each field, unless it is a ``field(...)`` that makes its own."""
    names = (field.name for field in dataclasses.fields(cls) if field.init)
    found = {name: getattr(cls, name) for name in names if hasattr(cls, name)}
    not_values = dataclasses.Field, types.MemberDescriptorType  # the second is a slot
    return {name: value for name, value in found.items() if not isinstance(value, not_values)}


def uncached(cls: type, state: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes ``state`` of an instance, without the results of its cached properties."""
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(cls, name, None), functools.cached_property)
        or name in state.get("_assigned", ())
    }


def forget(model: Any) -> None:
    """Drop what ``model`` has cached. It may rest on a global variable that has since changed."""
    for name in set(vars(model)) - set(uncached(type(model), dict(vars(model)))):
        vars(model).pop(name, None)


def check_field_names(names: Iterable[Any], model: Any) -> None:
    """Raise if one of ``names`` is not a field of ``model``, a model or its class."""
    fields = [field.name for field in dataclasses.fields(model)]
    for name in names:
        if name not in fields:
            close = difflib.get_close_matches(str(name), fields, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(fields)}"
            owner = model if isinstance(model, type) else type(model)
            raise ValueError(f"{owner.__name__} has no field {name!r}; {hint}")


def _with_defaults(init: Any) -> Any:
    @functools.wraps(init)
    def __init__(model: Any, **given: Any) -> None:
        # A subclass's own __init__ may call this one, which knows only its own class's fields.
        for name, value in defaults(type(model)).items():
            if name in (init.__kwdefaults__ or ()):
                given.setdefault(name, value)
        for field in dataclasses.fields(model):
            if not field.init and field.default is not dataclasses.MISSING:
                object.__setattr__(model, field.name, field.default)
        init(model, **given)

    return __init__


def _check_names(cls: Any, base: type, methods: Mapping[str, Any]) -> None:
    """Refuse a field that hides a method, and warn of a member that will have no effect."""
    owner, members = cls.__name__, vars(cls)
    for name in set(cls.__annotations__) & set(methods) - NEWER_METHODS:
        raise ValueError(f"{owner}.{name} would hide Model.{name}; give the field another name")
    for name, member in members.items():
        if inspect.isfunction(member) and name not in methods and not name.startswith("_"):
            for meant in set(difflib.get_close_matches(name, methods, 1, _MISSPELT)) - set(members):
                warn_caller(f"{owner}.{name} overrides nothing; did you mean {meant}?", UserWarning)
    for mixin in set(cls.__bases__) & set(cls.__mro__[cls.__mro__.index(base) + 1 :]):
        for name in set(vars(mixin)) & {*methods, *cls.__dataclass_fields__} & set(vars(base)):
            message = f"Model.{name} hides {mixin.__name__}.{name}; list that parent first"
            warn_caller(f"{message} in the class {owner}", UserWarning)


def _check_newer_names(cls: Any, base: Any, annotated: Mapping[str, Any]) -> None:
    """Warn a subclass that seems to mean something of its own by a name that ``base`` now has."""
    owner, members = cls.__name__, vars(cls)
    for name in NEWER_METHODS & {*members, *annotated}:
        if not callable(getattr(cls, name, None)):
            message = f"{owner}.{name} is not a method, so the solvers do not read it"
            warn_caller(f"{message}; define {name}(self, ...), or rename the field", UserWarning)
    functions = filter(inspect.isfunction, members.values())
    reads_it = any("ruin_level" in function.__code__.co_names for function in functions)
    if "ruin_level" in annotated and reads_it and cls.cost_at_ruin is base.cost_at_ruin:
        warn_caller(
            f"{owner}.ruin_level closes the firm at that surplus. If that is meant, define "
            "cost_at_ruin or drop the annotation; if not, rename the field",
            UserWarning,
        )
