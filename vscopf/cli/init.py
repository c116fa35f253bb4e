"""Write a study file for a network."""

import argparse
import os
from pathlib import Path

import vscopf
from vscopf._util.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", metavar="NETWORK", help="a network file, or pandapower:NAME")
    add("--out", type=Path, metavar="study.toml", help="default: the network's name, in this folder")


def run(args: argparse.Namespace) -> int:
    from vscopf._util import files
    from vscopf.io.formats import format_of
    from vscopf.io.load import EXAMPLE
    from vscopf.io.study.template import study_template

    source = Path(args.network)
    if not args.network.startswith(EXAMPLE):
        format_of(source)  # a study is not a network
    out = args.out or Path(source.stem.removeprefix(EXAMPLE) + ".toml")
    if out.exists():
        raise InputError(f"{out}: exists already; remove it, or name another file with --out")
    network, name = vscopf.load_study(args.network).network, args.network
    if source.exists():
        same_drive = source.resolve().anchor == out.resolve().anchor
        name = Path(
            os.path.relpath(source.resolve(), out.resolve().parent) if same_drive else source.resolve()
        ).as_posix()
    files.write_text(out, study_template(network, name))
    print(f"Wrote {out}. Edit it, then run: vscopf solve {out}")
    return 0
