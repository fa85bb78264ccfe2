"""The arguments of each command."""

import os
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from ..._version import __version__


def parser() -> ArgumentParser:
    """Build the parser."""
    main = ArgumentParser("braindecode-tta", description="Stage EEG, and review the stages.")
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    predict = commands.add_parser(
        "predict",
        help="stage recordings, and report which to trust",
        description="Write <stem>_stages.tsv for each recording, and the folder's summary.tsv, "
        "cohort.tsv and report.html. A run that was stopped goes on where it was, and no file of "
        "yours is replaced. The exit status is 1 if a recording failed.",
    )
    _add_shared(predict)
    predict.add_argument(
        "files", nargs="+", type=_path, metavar="FILE", help="recordings or folders"
    )
    predict.add_argument(
        "--out", type=_path, required=True, metavar="FOLDER", help="for the results"
    )
    predict.add_argument("--jobs", type=int, default=1, help="recordings to run at once")
    predict.add_argument("--no-report", action="store_true", help="leave out report.html")
    predict.add_argument(
        "--with",
        dest="partners",
        action="extend",
        nargs="+",
        default=[],
        type=_path,
        metavar="STAGER",
        help="average with yasa, a folder of another stager's results, or another adapter",
    )
    _add_nights(predict)

    review = commands.add_parser(
        "review",
        help="answer a few dozen epochs a night, which correct the others",
        description="Open a page for the scorer in the browser. Each answer is saved at once, in "
        "<stem>_answers.tsv, and <stem>_reviewed.tsv has the result. Ctrl-C stops.",
    )
    _add_staged(review)
    way = review.add_mutually_exclusive_group()
    way.add_argument(
        "--list", type=_count, metavar="N", help="no page: write N epochs to <stem>_ask.tsv"
    )
    way.add_argument(
        "--audit",
        type=_count,
        metavar="N",
        help="no page: write N random epochs, to check accuracy",
    )
    way.add_argument(
        "--remove",
        nargs="+",
        metavar="NIGHT",
        help="no page: take nights out, and keep their answers",
    )
    way.add_argument(
        "--apply", action="store_true", help="no page: take filled lists and edited stages files"
    )
    review.add_argument("--scorer", metavar="NAME", help="kept with each answer; by default yours")
    review.add_argument("--port", type=_port, default=0, help="by default any free one")
    review.add_argument("--no-browser", action="store_true", help="only print the address")
    review.add_argument("--demo", action="store_true", help="put a simulated night into FOLDER")

    export = commands.add_parser("export", help="write the final stages for other programs")
    _add_staged(export)
    export.add_argument(
        "--format",
        choices=("edf", "mne", "yasa", "csv"),
        default="edf",
        help="EDF+ annotations (the default), MNE's annotations, YASA's hypnogram, or a table",
    )
    export.add_argument("--out", type=_path, required=True, metavar="FOLDER", help="for the files")

    calibrate = commands.add_parser(
        "calibrate",
        help="teach an adapter your lab",
        description="Learn from the reviewed or scored nights of about six people or more.",
    )
    _add_shared(calibrate)
    calibrate.add_argument(
        "files", nargs="+", type=_path, metavar="FILE", help="reviewed folders, or recordings"
    )
    calibrate.add_argument("--out", type=_path, required=True, metavar="FILE", help="the adapter")
    _add_nights(calibrate)
    for command in (review, calibrate):
        command.add_argument(
            "--recordings", type=_path, metavar="FOLDER", help="if they have moved since staging"
        )

    live = commands.add_parser(
        "live",
        help="stage a Lab Streaming Layer stream as it arrives",
        description="Write each answer as it comes. Ctrl-C stops; the same command then goes on.",
    )
    _add_shared(live)
    live.add_argument("--stream", required=True, metavar="NAME", help="the stream's name")
    live.add_argument(
        "--markers",
        metavar="NAME",
        help="a marker stream with the labels of windows that have passed",
    )
    live.add_argument("--out", type=_path, required=True, metavar="FILE", help="the stages file")
    return main


def _add_staged(command: ArgumentParser) -> None:
    command.add_argument("folder", type=_path, metavar="FOLDER", help="the --out of predict")


def _add_nights(command: ArgumentParser) -> None:
    command.add_argument("--offline", action="store_true", help="use each whole night at once")
    command.add_argument(
        "--codes", type=_codes, help="for hypnograms of bare integers, as 0=W,1=N1,2=N2,3=N3,4=REM"
    )
    command.add_argument(
        "--subjects", type=_path, metavar="TABLE", help="with the columns recording and subject"
    )
    command.add_argument(
        "--hypnograms", type=_path, metavar="FOLDER", help="if they are not beside the recordings"
    )
    command.add_argument(
        "--column",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="the heading, or the position from 0, of the stages in a table that has several",
    )


def _add_shared(command: ArgumentParser) -> None:
    command.add_argument(
        "adapter",
        type=_path,
        metavar="ADAPTER",
        help=(
            "a file written by adapter.save, or starter; for predict also yasa, or a folder of "
            "results"
        ),
    )
    command.add_argument(
        "--unit", help="uV, mV, V or nV, where the source states none or a wrong one"
    )
    command.add_argument(
        "--labels", nargs="+", metavar="NAME", help="the classes in output order, as W NREM REM"
    )
    command.add_argument("--method", help="such as auto or frozen, or MODULE:CLASS for your own")
    command.add_argument("--device", help="where the network runs: cpu (the default), cuda or mps")
    command.add_argument(
        "--smoothing", choices=("none", "median", "hmm"), help="in place of its own"
    )
    command.add_argument(
        "--architecture",
        metavar="MODULE:FUNCTION",
        help="builds the network, if it is not one of braindecode's or ours",
    )
    signal = command.add_argument_group(
        "the network's input", "Each goes before the adapter's own Signal, and 'none' drops a step."
    )
    signal.add_argument(
        "--channels", nargs="+", metavar="NAME", help="the channels to use, in the network's order"
    )
    signal.add_argument("--sfreq", type=float, metavar="HZ", help="its sampling rate")
    signal.add_argument("--window", type=float, metavar="SECONDS", help="the length of a window")
    signal.add_argument("--band", type=_number, nargs=2, metavar=("LOW", "HIGH"), help="in Hz")
    signal.add_argument("--notch", type=_number, nargs="+", metavar="HZ", help="to remove")
    signal.add_argument(
        "--scale", type=_number, help="window, recording, robust, sleep, or a factor on microvolts"
    )
    signal.add_argument("--clip", type=_number, metavar="BOUND", help="on the scaled values")


def _path(text: str) -> Path:
    """Expand a tilde, which the shell leaves after an equals sign, here and nowhere else."""
    path = Path(os.path.expanduser(text))
    return path.absolute() if str(path).startswith("~") else path


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"expected a number from 1, got {text!r}")
    return int(text)


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise ArgumentTypeError(f"expected a port from 0 to 65535, got {text!r}")
    return int(text)


def _number(text: str) -> float | str:
    """Read a number, and leave a word for the Signal to take or refuse."""
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _codes(text: str) -> dict[str, str]:
    pairs = [pair.split("=") for pair in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise ArgumentTypeError(f"expected pairs such as 0=W,1=N1, got {text!r}")
    return {code.strip(): stage.strip() for code, stage in pairs}
