"""The command line: argument parsing and printing only."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from reliagym import __version__
from reliagym.cli.common import note
from reliagym.support.errors import InputNote, MissingExtraError, ProblemError

COMMANDS = ("compare", "solve", "train", "sweep", "paper", "fit", "next")


def _version(asked: bool) -> None:
    if asked:
        print(f"reliagym {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Score software-testing policies against the exact optimum, and say which module to test next."""


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(epilog="\b\nExample:\n  reliagym compare tomcat5")(_root)
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        app.command(name, epilog=f"\b\nExample:\n  {module.EXAMPLE}")(module.command)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *where: Any) -> None:
            note(f"note: {message}") if issubclass(category, InputNote) else usual(message, category, *where)

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", InputNote)
        try:
            try:
                _app()(list(arguments), prog_name="reliagym")
            finally:
                sys.stdout.flush()
        except SystemExit as stop:
            return int(stop.code or 0)
        except (ProblemError, MissingExtraError) as error:
            note(f"error: {error}")
            return 2
        except MemoryError:
            note("error: out of memory: try a smaller problem, or a lower --memory-limit so that it is simulated")
            return 2
        except KeyboardInterrupt:
            return 130
        except OSError as error:
            if not isinstance(error, BrokenPipeError):
                note(f"error: {error}")
            return 1
    return 0


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's code page lacks
    code = run(sys.argv[1:])
    if code == 1:  # standard output may be closed or full, and Python would flush it again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(code)
