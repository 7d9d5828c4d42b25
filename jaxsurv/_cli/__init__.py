"""The command line. Nothing slow is imported until the arguments have been accepted."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxsurv import __version__
from jaxsurv._cli import fit, messages, predict, reproduce

_COMMANDS = {
    "fit": (fit, "Fit a model to a file and print its summary."),
    "predict": (predict, "Print a saved fit's predictions for the rows of a file, as CSV."),
    "reproduce": (reproduce, "Rerun a paper's simulation study, beside its published figures."),
}
_EPILOG = """\
Try:  jaxsurv fit example:mice "CurrentStatus(time, event) ~ germ_free" --model additive

Results go to stdout; progress, warnings and errors to stderr. The exit status is 0 on success,
1 if the input cannot be used, 2 for a wrong command line, and 3 if a fit did not converge.
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if argv is None:
        _own_the_process(use_cache=not arguments.no_cache)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = messages.show_warning
            status = _COMMANDS[arguments.command][0].run(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        messages.report("interrupted")
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("JAXSURV_TRACEBACK"):
            raise
        messages.show_error(error)
        return 1
    finally:
        if argv is None:
            gc.freeze()  # or the interpreter walks every imported object on its way out


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="jaxsurv",
        description="Regression for current-status, interval-censored and left-truncated data.",
        epilog=_EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"jaxsurv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, purpose) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=purpose, formatter_class=layout
        )
        module.add_arguments(command)
        command.add_argument(
            "--no-cache", action="store_true", help="ignore JAX_COMPILATION_CACHE_DIR"
        )
    return parser


def _own_the_process(*, use_cache: bool) -> None:
    """Settings for a process that does nothing but run the command."""
    # Importing and tracing make millions of objects and almost no garbage.
    gc.set_threshold(1_000_000)
    if not use_cache or os.environ.get("JAXSURV_NO_CACHE", "") not in ("", "0"):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A file or a pipe must hold every name; a terminal shows only those of its code page.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
