"""The ``vampnet`` command."""

import gc
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from vampnet_plugin.cli.arguments import make_parser


@contextmanager
def _never_collected() -> Iterator[None]:
    """For imports, whose many objects the garbage collector would otherwise search for seconds, at exit too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    owns_process, argv = argv is None, sys.argv[1:] if argv is None else argv
    args = make_parser().parse_args(argv)
    args.command_line, args.warnings = shlex.join(["vampnet", *argv]), []
    try:
        with _never_collected() if owns_process else nullcontext():
            from vampnet_plugin.cli.commands import run  # which takes seconds

        run(args)
    except (ValueError, TypeError, OSError) as error:
        print("vampnet: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("vampnet: interrupted; no results were written.", file=sys.stderr)
        return 130
    for warning in args.warnings:
        print("vampnet: warning:", warning, file=sys.stderr)
    return 0
