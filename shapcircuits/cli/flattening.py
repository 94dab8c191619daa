"""Lets a command take a group of options as one dataclass, so that commands can share the group."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """A command as Typer needs it: the fields of each dataclass parameter become options of their own.

    In --help, the plain parameters come first, and then each group's fields. The annotations must be real objects, so
    a module with commands or groups cannot use `from __future__ import annotations`.
    """
    groups: dict[str, Callable[..., object]] = {}
    flat = []
    for name, parameter in inspect.signature(command).parameters.items():
        annotation = parameter.annotation
        if isinstance(annotation, type) and is_dataclass(annotation):
            groups[name] = annotation
        else:
            flat.append(parameter)
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    for group_fields in fields.values():
        flat += group_fields.values()

    @wraps(command)
    def run(**values: object) -> None:
        grouped = {}
        for name, group in groups.items():
            own_values = {field: values.pop(field) for field in fields[name]}
            grouped[name] = group(**own_values)
        command(**values, **grouped)

    # Only among keywords may a parameter without a default follow one that has a default.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    vars(run)["__signature__"] = inspect.Signature(keywords)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
