"""The `torch-esn` command. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`."""

import argparse

from torch_esn.cli import check, forecast

__all__ = ["main"]

_COMMANDS = {"forecast": forecast, "check": check}


def main(arguments: list[str] | None = None) -> int:
    """Run a command line, by default the program's own, and return its exit status."""
    parser = argparse.ArgumentParser(prog="torch-esn")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    parsed = parser.parse_args(arguments)
    return _COMMANDS[parsed.command].run(parsed)
