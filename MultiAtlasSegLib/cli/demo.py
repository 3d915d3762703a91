"""`multiatlasseg demo`."""

import argparse
import tempfile
from pathlib import Path

from MultiAtlasSegLib.cli.arguments import add_compute_arguments
from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress

ATLAS_COUNT, SPACING_MM = 7, 2.0
_INPUTS = "phantom"


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "demo",
        help="label a generated brain, and score the result",
        description="Generate a small library of brain-like phantoms and one more subject, label that subject, and "
        "print Dice against its known labels. Needs no data and no network.",
    )
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="keep the outputs, and the phantom, here")
    add_compute_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib import segment
    from MultiAtlasSegLib.atlases.phantom import write_phantom
    from MultiAtlasSegLib.evaluation.scores import mean_dice, score_labels
    from MultiAtlasSegLib.io.label_maps import read_label_map

    if args.output is not None:
        _check_output(args.output)
    with tempfile.TemporaryDirectory(prefix="multiatlasseg-demo-") as scratch:
        phantom = write_phantom(
            Path(args.output or scratch, _INPUTS),
            atlas_count=ATLAS_COUNT,
            spacing_mm=SPACING_MM,
            progress=progress.part(0, 0.2, "Generating the phantom"),
        )
        labelling = progress.part(0.2, 0.95)
        result = segment(phantom.scan, phantom.library, threads=args.threads, backend=args.backend, progress=labelling)
        scores = score_labels(result.labels, read_label_map(phantom.truth), distances=False)
        if args.output is not None:
            result.write(args.output, progress=progress.part(0.95, 1, "Writing"))

    for finding in result.findings:
        progress.warn(finding.message)
    print(f"{'Structure':<26}{'Dice':>6}{'Volume, ml':>12}{'True, ml':>10}")
    for score in scores:
        volumes = f"{score.volume_mm3 / 1000:12.1f}{score.reference_volume_mm3 / 1000:10.1f}"
        print(f"{result.table.by_id(score.label).name:<26}{score.dice:6.3f}{volumes}")
    print(f"Mean Dice: {mean_dice(scores):.3f}, from {ATLAS_COUNT} generated atlases. Real scans are harder.")
    if args.output is None:
        print("To keep the labels and the report, run: multiatlasseg demo -o DIR")
    else:
        print(f"The outputs are in {args.output}: open report.html. The inputs are in {args.output / _INPUTS}.")
    return QUALITY_FAILED if result.status == "fail" else DONE


def _check_output(folder: Path) -> None:
    """The demo may replace an earlier demo, and nothing else."""
    from MultiAtlasSegLib.io.atomic import check_output_folder
    from MultiAtlasSegLib.pipeline.result import OUTPUT_NAMES

    check_output_folder(folder, names=OUTPUT_NAMES, inputs=())
    if not (folder / _INPUTS / "truth.nii.gz").exists():
        for name in (_INPUTS, *OUTPUT_NAMES):
            if (folder / name).exists():
                raise InputError(f"the demo would replace {folder / name}. Choose another output folder.")
