"""Write a study file for a network."""

import argparse
from pathlib import Path

import vscopf
from vscopf._util.errors import InputError
from vscopf._util.output import NOTHING, Output
from vscopf.cli.shared import working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", metavar="NETWORK", help="a network file, or pandapower:NAME")
    add("--out", type=Path, metavar="study.toml", help="default: the network's name, in this folder")


def run(args: argparse.Namespace) -> int:
    from vscopf._util import files
    from vscopf.formats.catalogue import format_of
    from vscopf.study.sources import EXAMPLE
    from vscopf.study.template import study_template

    source = Path(args.network)
    if not args.network.startswith(EXAMPLE):
        format_of(source)  # a study is not a network
    out = args.out or Path(source.stem.removeprefix(EXAMPLE) + ".toml")
    if out.is_file():
        raise InputError(f"{out}: exists already; remove it, or name another file with --out")
    name = files.relative_name(source, out) if source.exists() else args.network
    with working("init"):
        Output(out, NOTHING).write(study_template(vscopf.load_study(args.network).network, name))
    print(f"Wrote {out}. Edit it, then run: vscopf solve {out}")
    return 0
