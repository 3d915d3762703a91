"""`multiatlasseg validate`."""

import argparse
import math

from MultiAtlasSegLib.cli.arguments import add_library_and_output, add_run_arguments, settings_from
from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED
from MultiAtlasSegLib.cli.spreading import add_spread_arguments, spread_from
from MultiAtlasSegLib.core.progress import Progress

_FIGURES = {
    "bias_percent": "bias {:+.1f}%",
    "median_error_percent": "error {:.1f}%",
    "slope": "slope {:.2f}",
    "icc": "ICC {:.2f}",
}


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "validate",
        help="measure a library's accuracy by labelling each atlas from the others",
        description="Label each atlas from the others, and score it on its own labels. Writes scores.csv, "
        "agreement.csv (the bias, slope and ICC of the volumes) and report.html. Later runs with this library then "
        "have a sharper expected Dice. It can be cancelled, and goes on where it stopped.",
        epilog="example: multiatlasseg validate --atlases my_atlases -o check --recipe default --recipe fast",
    )
    add_library_and_output(parser)
    parser.add_argument(
        "--folds",
        metavar="K",
        type=int,
        help="leave out a K-th of the atlases at a time (default: one at a time; 3 folds if a recipe trains)",
    )
    add_run_arguments(parser, several_recipes=True)
    add_spread_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    recipes = [settings_from(args, recipe, progress) for recipe in args.recipe or [None]]

    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.evaluation.scores import mean_dice
    from MultiAtlasSegLib.evaluation.trials import SOFT, median_figures, volume_agreements
    from MultiAtlasSegLib.study.validation import validate

    library = AtlasLibrary(args.atlases).subset(only=args.only, exclude=args.exclude)
    trials = validate(
        library,
        args.output,
        recipes=recipes,
        structures=args.structures,
        folds=args.folds,
        spread=spread_from(args),
        threads=args.threads,
        backend=args.backend,
        progress=progress,
    )
    if not args.quiet:
        agreements = volume_agreements(trials, library.table)
        for recipe in dict.fromkeys(trial.recipe for trial in trials):
            dice = [mean_dice(trial.scores) for trial in trials if trial.recipe == recipe]
            dice = [value for value in dice if not math.isnan(value)]
            outcome = f"mean Dice {sum(dice) / len(dice):.3f} over {len(dice)} atlases" if dice else "no result"
            print(f"{recipe}: {outcome}")
            medians = median_figures(agreements, recipe, SOFT)
            if known := [text.format(medians[name]) for name, text in _FIGURES.items() if math.isfinite(medians[name])]:
                print(f"  soft volumes, medians over the structures: {', '.join(known)}")
        print(f"The scores and the report are in {args.output}")
    return QUALITY_FAILED if any(trial.cause for trial in trials) else DONE
