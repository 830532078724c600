"""The flags that say how to read a table. Like `--help`, this loads nothing heavy."""

import argparse
from pathlib import Path
from typing import Any


def add_table_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a CSV that can be read in two ways").add_argument
    order: dict[str, Any] = {"dest": "day_first", "action": "store_const"}
    add("--day-first", const=True, help="01/02/2024 is in February", **order)
    add("--month-first", const=False, help="01/02/2024 is in January", **order)
    add("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")

    add = command.add_argument_group("for the layout of a table").add_argument
    add(
        "--column",
        type=_role_and_name,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the column that holds the site, lon, lat, x, y, time, date, year, month, day, doy, "
        "hour, minute, second, parameter or unit; with no NAME, none does; may be repeated",
    )
    add(
        "--sites",
        type=Path,
        metavar="FILE",
        help="a table of site, lon and lat, for an INPUT without positions, such as one with a "
        "column for each site",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
    add(
        "--repeats",
        choices=["mean"],
        help="average the rows of one site and time, even if most rows are such replicates",
    )


def _role_and_name(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give ROLE=NAME, as in 'lat={text}'")
    return role.strip().lower(), name
