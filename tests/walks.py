"""Follow a walk of the manual in the current folder. benchmarks/figures.py does so too."""

import io
import re
import shlex
import textwrap
from contextlib import redirect_stdout
from pathlib import Path

from braindecode_tta.app.cli import main

WALKS = sorted(Path(__file__).parents[1].glob("docs/walk_*.rst"))
_BLOCK = re.compile(r"^\.\. code-block:: (\w+)\n\n((?:(?:   .*)?\n)+)", re.MULTILINE)


def blocks(page):
    """List a page's blocks, each as its language and its text."""
    return [(kind, textwrap.dedent(text)) for kind, text in _BLOCK.findall(page.read_text())]


def follow(page):
    """Give each output that a page shows, with what its last block or command has printed."""
    names, outputs, printed = {}, [], io.StringIO()
    script = re.search(r"Save this as ``(.+?)``", page.read_text())
    for kind, text in blocks(page):
        if kind == "text":
            outputs.append((text.strip("\n"), printed.getvalue().strip("\n")))
        elif kind == "python" and script:
            Path(script[1]).write_text(text)
        else:
            for step in [text] if kind == "python" else text.strip().splitlines():
                with redirect_stdout(printed := io.StringIO()):
                    exec(step, names) if kind == "python" else _run(*shlex.split(step))
    return outputs


def _run(program, *arguments):
    if program == "braindecode-tta":
        assert main(arguments) == 0
    elif program == "python":
        exec(Path(*arguments).read_text(), {})
    else:
        assert program == "cat"
        print(Path(*arguments).read_text())
