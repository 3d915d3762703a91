"""The `multiatlasseg` command."""

import argparse
import gc
import importlib
import os
from collections.abc import Callable, Sequence

from MultiAtlasSegLib.cli.terminal import run_in_terminal
from MultiAtlasSegLib.cli.worker import run_as_worker
from MultiAtlasSegLib.core.blas import THREAD_VARIABLES
from MultiAtlasSegLib.core.memory import reuse_freed_memory
from MultiAtlasSegLib.version import __version__

_COMMANDS = ("demo", "segment", "batch", "measure", "validate", "compare", "atlases", "recipes")
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # imports make many objects and no garbage
_EPILOG = """\
start with:
  multiatlasseg demo
  multiatlasseg segment scan.nii.gz --atlases my_atlases -o out

exit codes:
  0 done   2 input refused, nothing written   3 written, but the quality check failed   130 cancelled
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="multiatlasseg",
        description="Label an MRI scan from your own labelled scans (atlases).",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        importlib.import_module(f"{__package__}.{name}").add_parser(commands)
    return parser


def main(argv: Sequence[str] | None = None, *, on_cancel: Callable[[], None] | None = None) -> int:
    """Run a command, and return its exit code. `on_cancel` tidies up after a cancelled `--worker` run."""
    return run_command(build_parser().parse_args(argv), on_cancel=on_cancel)


def run_command(args: argparse.Namespace, *, on_cancel: Callable[[], None] | None = None) -> int:
    """Run `args.run`, and return its exit code."""
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    reuse_freed_memory()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if args.worker:
        return run_as_worker(lambda progress: args.run(args, progress), on_cancel=on_cancel)
    return run_in_terminal(lambda progress: args.run(args, progress), quiet=getattr(args, "quiet", False))
