"""Turn a function into a command: flags that are declared in groups, and help in sections with an example."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand

F = TypeVar("F", bound=Callable[..., None])


def example(*lines: str) -> Callable[[F], F]:
    """Give a command the lines that its help ends with."""

    def mark(function: F) -> F:
        vars(function)["examples"] = lines
        return function

    return mark


def add_command(app: typer.Typer, function: Callable[..., None]) -> None:
    """Add a command. A parameter whose type is a dataclass stands for one flag for each of its fields."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation for name, parameter in own.items() if is_dataclass(parameter.annotation)
    }
    flags = [
        flag.replace(kind=flag.KEYWORD_ONLY)
        for name, parameter in own.items()
        for flag in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]

    def command(**given: object) -> None:
        built = {name: group(**{f.name: given.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        function(**given, **built)

    vars(command)["__signature__"] = inspect.Signature(flags)
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    text = inspect.getdoc(function) or ""
    examples = "\n".join(vars(function)["examples"])
    # Left to itself, the list of commands would cut each description off at the end of its line.
    app.command(function.__name__.replace("_", "-"), cls=_Sectioned, help=text, short_help=text, epilog=examples)(
        command
    )


class _Sectioned(TyperCommand):
    """Plain help, since Typer's own sections come in boxes that cut flags short on a narrow terminal.

    The context and the formatter are Click's in older releases of Typer, and private classes in newer ones.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):  # not wrapped, so that it can be pasted
            formatter.write(textwrap.indent(f"{self.epilog}\n", "  "))
