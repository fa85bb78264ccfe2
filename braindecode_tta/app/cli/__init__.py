"""The ``braindecode-tta`` command: arguments and messages only."""

import io
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    for console in (sys.stdout, sys.stderr):
        if isinstance(console, io.TextIOWrapper):  # its code page may lack a letter of some name
            console.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from the imports of other libraries
        # Only now, and only one: --help needs neither, and review and export need no torch.
        if options.command in ("review", "export"):
            from . import reviews as module
        else:
            from . import commands as module  # type: ignore[no-redef]

    try:
        return getattr(module, options.command)(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"braindecode-tta: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("braindecode-tta: stopped. Run the same command to go on.", file=sys.stderr)
        return 130
