"""Print what hypha_bridge promises, a fact to a line, so that only a break removes a line."""

import inspect
from collections.abc import Callable, Iterator

import hypha_bridge


def parameters(name: str, function: Callable[..., object]) -> Iterator[str]:
    taken = inspect.signature(function).parameters.values()
    for place, p in enumerate(taken):
        where = "by keyword" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f"at {place}"
        yield f"{name} takes {p.replace(annotation=p.empty)} {where}"
    needed = [p.name for p in taken if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name} needs ({', '.join(needed)})"


def facts(name: str, thing: object) -> Iterator[str]:
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        for member in sorted({*vars(thing), *inspect.get_annotations(thing)}):
            if not member.startswith("_"):
                yield from facts(f"{name}.{member}", getattr(thing, member, None))


for exported in hypha_bridge.__all__:
    print(*facts(exported, getattr(hypha_bridge, exported)), sep="\n")
