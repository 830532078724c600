"""The flags that say how to read a table. Like `--help`, this loads nothing heavy."""

import argparse
from typing import Any


def add_table_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a CSV that can be read in two ways").add_argument
    order: dict[str, Any] = {"dest": "day_first", "action": "store_const"}
    add("--day-first", const=True, help="01/02/2024 is in February", **order)
    add("--month-first", const=False, help="01/02/2024 is in January", **order)
    add("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
