"""Time spdpd beside its peers, and write the tables of docs/benchmarks.md."""

import argparse
import sys
import warnings

from bench.report import write_section
from bench.speed import (
    costly,
    dense,
    families,
    irregular,
    kernels,
    million,
    partitioned,
    peers,
    scaling,
    start,
    sweep,
    whole_report,
)
from bench.speed.common import environment

SECTIONS = {
    "counties": peers.counties,
    "counties-random": peers.random_effects,
    "small": peers.small,
    "million": million.section,
    "partitioned": partitioned.section,
    "dense": dense.section,
    "families": families.section,
    "costly": costly.section,
    "irregular-speed": irregular.section,
    "report": whole_report.section,
    "empirical": families.empirical,
    "logdet": peers.logdet,
    "kernels": kernels.section,
    "scaling": scaling.section,
    "sweep": sweep.section,
    "import": start.section,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"sections to run, by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--print-only", action="store_true", help="leave docs/benchmarks.md as it is")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    everything = {"environment": environment, **SECTIONS}
    for name in arguments.names or everything:
        try:
            markdown = everything[name]()
        except (ImportError, FileNotFoundError) as error:
            print(
                f"Skipped {name}: {error}. It needs the bench extra, and ../shared for real data.",
                file=sys.stderr,
            )
            continue
        if arguments.names:
            # The page's own line describes the last full run.
            markdown += f"\n\n{environment()}"
        print(f"{markdown}\n", flush=True)
        if not arguments.print_only:
            write_section(name, markdown)


if __name__ == "__main__":
    main()
