"""The flags that say where a command's jobs run."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from MultiAtlasSegLib.study.spread import Spread


def add_spread_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_argument_group("where it runs").add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="scans at once on this machine, which share its cores (default: 1)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="join a running Dask cluster, such as tcp://HOST:8786")
    where.add_argument(
        "--cluster", type=Path, metavar="FILE", help="start a cluster on SLURM, SGE, PBS or HTCondor from a TOML file"
    )


def spread_from(args: argparse.Namespace) -> Spread:
    """Even one worker is a process of its own, so that a scan that crashes it does not end the command."""
    from MultiAtlasSegLib.core.errors import SettingsError
    from MultiAtlasSegLib.study.cluster_file import read_cluster_file
    from MultiAtlasSegLib.study.spread import Spread

    if args.cluster is not None:
        return Spread(cluster=read_cluster_file(args.cluster).path)
    if args.scheduler is not None:
        return Spread(scheduler=args.scheduler)
    if args.workers is not None and args.workers < 1:
        raise SettingsError(f"--workers must be 1 or more; received {args.workers}.")
    return Spread(workers=args.workers or 1)
