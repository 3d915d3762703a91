"""The settings of confidence-weighted LDDMM."""

from dataclasses import dataclass

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.options import Options, iterations_option, option


@dataclass(frozen=True)
class LddmmOptions(Options):
    section = "lddmm"

    iterations: tuple[int, ...] = iterations_option(15, 12, 8)
    time_steps: int = option(4, "Steps in time of the velocity field.", minimum=2, maximum=32)
    stiffness: float = option(
        1.0, "The weight of the velocity's norm in the energy. More is stiffer.", minimum=0.05, maximum=1000
    )
    initial_labels: str = option(
        "auto",
        "Where the initial segmentations come from: the fast recipe, or given with the scan and in the library's "
        "initial/. auto takes given ones where the scan has them.",
        choices=("auto", "fast", "given"),
    )
    channel_weight: float = option(
        1.0,
        "How much each structure of the initial segmentation counts. With 0, only intensities are registered.",
        minimum=0,
        maximum=100,
    )
    confidence_maps: bool = option(True, "Weight each structure by where the initial segmentations tend to be right.")
    confidence_library: str = option(
        "", "Another library to learn the confidence maps from; structures are matched by name. Empty: this one."
    )
    atlas_correction: bool = option(True, "Correct each chosen atlas's labels by registering it to all the others.")
    save_confidence_maps: bool = option(False, "Write each structure's confidence map, warped to the scan.")

    def named_files(self) -> dict[str, tuple[str, object]]:
        if not self.confidence_library:
            return {}
        library = AtlasLibrary(self.confidence_library)
        return {"lddmm.confidence_library": (str(library.folder), library.content_hash)}
