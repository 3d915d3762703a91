"""`multiatlasseg segment`."""

import argparse

from MultiAtlasSegLib.cli.arguments import (
    add_dicom_seg_argument,
    add_library_and_output,
    add_measure_argument,
    add_probabilities_argument,
    add_run_arguments,
    measures_from,
    settings_from,
)
from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED
from MultiAtlasSegLib.core.progress import Progress


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "segment",
        help="label one scan",
        description="Label one scan from a library of atlases. Writes labels, confidence, volumes and a report.",
        epilog="example: multiatlasseg segment scan.nii.gz --atlases my_atlases -o out",
    )
    parser.add_argument("scan", metavar="SCAN", help="a NIfTI, NRRD, MetaImage, MGH or MINC file, or a DICOM folder")
    add_library_and_output(parser)
    parser.add_argument("--series", metavar="SERIES", help="which series of a DICOM folder to read")
    parser.add_argument("--second-channel", metavar="SCAN", help="another contrast, such as T2, aligned with SCAN")
    parser.add_argument("--mask", metavar="FILE", help="a brain mask, used in place of skull stripping")
    parser.add_argument("--lesion", metavar="FILE", help="a lesion's mask: it is left out of registration and labels")
    parser.add_argument(
        "--initial-labels", metavar="FILE", help="another tool's labels of SCAN, for a recipe that starts from them"
    )
    parser.add_argument(
        "--roi",
        nargs=6,
        type=float,
        metavar=("R", "A", "S", "SIZE_R", "SIZE_A", "SIZE_S"),
        help="a box around the labelled region's middle, as a hint for finding it: centre and sizes in mm",
    )
    add_dicom_seg_argument(parser)
    add_probabilities_argument(parser)
    add_measure_argument(parser)
    add_run_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    settings, measures = settings_from(args, progress=progress), measures_from(args)

    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.io.atomic import check_output_folder
    from MultiAtlasSegLib.pipeline.result import OUTPUT_NAMES
    from MultiAtlasSegLib.pipeline.segment import segment

    library = AtlasLibrary(args.atlases)
    given = filter(None, (args.scan, args.second_channel, args.mask, args.lesion, args.initial_labels, args.settings))
    check_output_folder(args.output, names=OUTPUT_NAMES, inputs=[*given, *measures.values(), *library.files])
    result = segment(
        args.scan,
        library,
        settings=settings,
        structures=args.structures,
        only=args.only,
        exclude=args.exclude,
        second_channel=args.second_channel,
        mask=args.mask,
        lesion=args.lesion,
        roi=args.roi,
        initial_labels=args.initial_labels,
        measure=measures,
        series=args.series,
        threads=args.threads,
        backend=args.backend,
        progress=progress.part(0, 0.95),
    )
    result.write(args.output, progress=progress.part(0.95, 1, "Writing"))
    for finding in result.findings:
        progress.warn(f"quality check failed: {finding.message}" if finding.severity == "fail" else finding.message)
    if not args.quiet:
        found = sum(structure.voxels > 0 for structure in result.structures)
        print(f"Labelled {found} structures. Quality: {result.status}. The outputs are in {args.output}")
    return QUALITY_FAILED if result.status == "fail" else DONE
