"""What a repeated flag means: argparse alone would keep the last value and lose the others."""

from __future__ import annotations

from argparse import Action, ArgumentError, ArgumentParser, Namespace
from typing import Any


class _Once(Action):
    """Stores a value, and refuses a second one."""

    def __call__(self, parser: ArgumentParser, options: Namespace, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("_given", set())
        if self.dest in given:
            raise ArgumentError(self, "given more than once. Give it once, and run the command again for another value")
        given.add(self.dest)
        setattr(options, self.dest, True if self.nargs == 0 else value)


class _SwitchOnce(_Once):
    def __init__(self, option_strings: list[str], dest: str, help: str | None = None) -> None:
        super().__init__(option_strings, dest, nargs=0, default=False, help=help)


def refuse_repeats(parser: ArgumentParser) -> None:
    """Each flag that is added from now on may be given only once, unless its action is "extend" or "append"."""
    parser.register("action", None, _Once)
    parser.register("action", "store_true", _SwitchOnce)
