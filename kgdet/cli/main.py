"""The command line: its arguments, its exit status, and mistakes as one line each."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from kgdet import __version__
from kgdet.cli.terminal import ExitStatus, one_line, say

_EPILOG = f"""exit status: {ExitStatus.SUCCESS} success, {ExitStatus.MISTAKE} a mistake, \
{ExitStatus.INFEASIBLE} no feasible or reliable design was found, {ExitStatus.INTERRUPTED} Ctrl-C

a study file:
  budget = 60

  [variables]
  width = {{ low = 1, high = 5 }}

  [simulator]
  args = ["solver", "beam.in"]
  templates = ["beam.in"]        # holds {{{{width}}}}
  patterns = ['mass\\s*=\\s*(\\S+)']"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `kgdet` command, and return its exit status."""
    options = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            from kgdet.cli import commands  # only now, so that --help is quick

            return getattr(commands, options.pop("command"))(**options)
        except KeyboardInterrupt:
            return ExitStatus.INTERRUPTED
        except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
            _tell("error", " ".join([str(error), *getattr(error, "__notes__", ())]))
            return ExitStatus.MISTAKE


def _tell(kind: str, message: object) -> None:
    say(f"kgdet: {kind}: {one_line(message)}", error=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "kgdet",
        description="Optimise an outside solver from a study file.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"kgdet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("path", type=Path, metavar="study.toml", help="the study file")
        return command

    add("run", "run the study, or resume it from the .jsonl file beside it")
    trial = add("eval", "run one point, and show all that is read from it")
    trial.add_argument("settings", nargs="*", metavar="name=value", help="by default, the middle")
    trial.set_defaults(command="trial")
    ask = add("ask", "hand out points for someone else to run")
    ask.add_argument("-n", type=int, dest="count", metavar="K", help="how many; 0 lists those out")
    ask.add_argument("--json", action="store_true", dest="as_json", help="print JSON, and not CSV")
    ask.add_argument("--cancel", action="store_true", help="give back the points that are out")
    tell = add("tell", "take their results, from a table or from their folders")
    tell.add_argument("sources", nargs="+", type=Path, metavar="results.csv | folder")
    status = add("status", "show the best design so far, also during a run")
    status.add_argument("--json", action="store_true", dest="as_json", help="print JSON")
    export = add("export", "write every result as a table, which serves as data again")
    export.add_argument("out", type=Path, metavar="out.csv")
    report = add("report", "write the design, its margins and the pictures on one page")
    report.add_argument(
        "out", type=Path, metavar="out.html", help="or, for the pictures, .pdf, .png or .svg"
    )
    return parser
