"""Every object of the language prints as the expression that builds it."""


def show(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    return repr(value)


def call(name: str, *arguments: object, **options: object) -> str:
    """`name(arguments, options)`, leaving out whatever is None."""
    parts = [show(value) for value in arguments if value is not None]
    parts += [f"{key}={show(value)}" for key, value in options.items() if value is not None]
    return f"{name}({', '.join(parts)})"


def operand(value: object, binding: int) -> str:
    """`value` as an operand, in brackets if its own operator binds less tightly than `binding`."""
    return f"({value!r})" if getattr(value, "_binding", ATOM) < binding else repr(value)


AND, PLUS, TIMES, ATOM = range(4)
