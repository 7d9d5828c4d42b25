"""`jaxsurv reproduce`: rerun a paper's simulation study."""

import argparse
import json
import sys

from jaxsurv import designs
from jaxsurv._cli import files

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", choices=[*designs.PAPERS, "all"], help="whose study to rerun")
    parser.add_argument(
        "--replicates",
        type=_replicates,
        metavar="N",
        help="replicates in each scenario (default: the design's own number, up to 2,000)",
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the draws (default: 0)")
    parser.add_argument("--json", action="store_true", help="print every figure as JSON")
    parser.add_argument(
        "--plot",
        type=files.output_file(*_PLOT_FORMATS),
        metavar="FILE",
        help="save the plots as .png, .pdf or .svg; with 'all', each paper's name is added to FILE",
    )


def run(arguments: argparse.Namespace) -> int:
    several = arguments.paper == "all"
    figures = {}
    for paper in designs.PAPERS if several else [arguments.paper]:
        print(f"Reproducing {paper}...", file=sys.stderr, flush=True)
        reproduction = designs.reproduce(paper, arguments.replicates, seed=arguments.seed)
        figures[paper] = reproduction.to_dict()
        if not arguments.json:
            print(reproduction, end="\n\n" if several else "\n", flush=True)
        if path := arguments.plot:
            import matplotlib

            matplotlib.use("Agg")
            path = path.with_stem(f"{path.stem}-{paper}") if several else path
            files.save_figure(reproduction.plot(), path)
            print(f"Saved {path}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(figures if several else figures[arguments.paper], indent=2))
    return 0


def _replicates(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 2, not {text!r}")
    return int(text)
