"""The `flcm` command. Each command imports the library when it runs, so that help comes at once."""

import gc
import io
import sys
import warnings
from typing import Annotated, Any

import typer

from .. import __version__
from ..support.errors import DataError, FlcmWarning
from . import checking, concurrent, covariance, measure, predict, scalar, study
from .declaring import add_command

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with `flcm demo`. `flcm COMMAND --help` shows a command's flags and an example.",
)
for command in (
    concurrent.demo,
    concurrent.fit,
    predict.predict,
    concurrent.compare,
    checking.compare_models,
    checking.sensitivity,
    checking.calibrate,
    scalar.scalar,
    covariance.covariance,
    measure.simulate,
    study.study,
    measure.benchmark,
):
    add_command(app, command)


@app.callback(invoke_without_command=True)
def about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Variable selection in functional regression."""
    if version:
        typer.echo(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input is one line on standard error and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name with an accent must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # figures make many objects, and the collector would spend a second on them
    show = warnings.showwarning
    shown: set[str] = set()

    def show_plainly(message: Warning | str, category: type[Warning], *rest: Any, **options: Any) -> None:
        if not issubclass(category, FlcmWarning):
            show(message, category, *rest, **options)
        elif str(message) not in shown:  # a result's tables and figures may each raise the same doubt
            shown.add(str(message))
            typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings(action="always", category=FlcmWarning):
        warnings.showwarning = show_plainly
        try:
            app(arguments, prog_name="flcm")
        except DataError as error:
            typer.echo(f"Error: {' '.join(str(error).split())}", err=True)
            sys.exit(2)
