"""The `dgm-infer` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import dgm_infer as dgm
from dgm_infer.cli import inpaint, pose

COMMANDS = {"inpaint": inpaint, "pose": pose}


def parser() -> argparse.ArgumentParser:
    """The parser of the command line, with a subcommand for each of `COMMANDS`."""
    top = argparse.ArgumentParser(prog="dgm-infer", description="Condition generative models.")
    top.add_argument("--version", action="version", version=dgm.__version__)
    commands = top.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        text = module.__doc__
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_arguments(command)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for bad input, or 130 when interrupted before any draw."""
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(action="always", category=dgm.ConvergenceWarning):
            warnings.showwarning = _show_warning
            COMMANDS[options.command].run(options)
    except (dgm.ModelError, OSError) as error:
        print(f"dgm-infer: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dgm-infer: interrupted.", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"dgm-infer: warning: {message}", file=sys.stderr)
