"""The settings of the steps before registration, and their sentences for the methods paragraph."""

import os
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.citations import Citation, Description
from MultiAtlasSegLib.core.options import Options, option
from MultiAtlasSegLib.io.formats import is_image_file
from MultiAtlasSegLib.io.hashes import content_hash

AUTOSEG = Citation(
    "autoseg",
    "Wang et al. 2014",
    "Wang J, Vachet C, Rumple A, et al. Multi-atlas segmentation of subcortical brain structures via the AutoSeg "
    "software pipeline. Front Neuroinform 8:7, 2014. doi:10.3389/fninf.2014.00007",
)
_N4 = Citation(
    "n4",
    "Tustison et al. 2010",
    "Tustison N, et al. N4ITK: improved N3 bias correction. IEEE Trans Med Imaging 29:1310-1320, 2010.",
)
_LEEMPUT = Citation(
    "leemput",
    "Van Leemput et al. 1999",
    "Van Leemput K, et al. Automated model-based tissue classification of MR images of the brain. IEEE Trans Med "
    "Imaging 18:897-908, 1999.",
)
_PADFIELD = Citation(
    "padfield",
    "Padfield 2012",
    "Padfield D. Masked object registration in the Fourier domain. IEEE Trans Image Process 21:2706-2718, 2012.",
)
# By step, in the pipeline's order, then by the name that the step gives in run.json.
DESCRIPTIONS = {
    "lesion": {
        "graft": Description(
            "A given lesion was left out of the labels and of the registration's cost: it was filled with the mean of "
            "atlases that were registered to the rest of the scan."
        )
    },
    "skull_stripping": {
        "mask": Description("The scan was limited to a given brain mask."),
        "tissue-classes": Description(
            "The scan's skull was removed by template-guided tissue classification [autoseg].", (AUTOSEG,)
        ),
    },
    "atlas_stripping": {
        "labels": Description("The atlases were limited to the brain that their labels outline."),
        "tissue-classes": Description(
            "The atlases' skulls were removed by template-guided tissue classification [autoseg].", (AUTOSEG,)
        ),
    },
    "bias_correction": {"n4": Description("The bias field was corrected with N4 [n4].", (_N4,))},
    "tissues": {
        "em": Description(
            "Tissues were classified by atlas-moderated expectation-maximisation [leemput autoseg]{tissues}.",
            (_LEEMPUT, AUTOSEG),
        ),
    },
    "common_space": {"rigid": Description("The scan was aligned rigidly with a template, and labelled in that space.")},
    "locating": {
        "correlation": Description(
            "The labelled region was located by masked cross-correlation with the atlases [padfield], and the "
            "registration was limited to it and its surroundings.",
            (_PADFIELD,),
        )
    },
    "contrast": {"synthesis": Description("Atlas intensities were mapped to the scan's contrast before registration.")},
}


@dataclass(frozen=True)
class PreparationOptions(Options):
    section = "preparation"

    skull_stripping: str = option(
        "auto",
        "auto strips the scan or the atlases where only that side has a skull. both strips each side that has one. "
        "always also strips a scan in which no skull was noticed.",
        choices=("auto", "both", "always", "never"),
    )
    bias_correction: bool = option(False, "Correct the scan's bias field with N4.")
    common_space: bool = option(False, "Align the scan rigidly with the template, and label it there.")
    save_common_space: bool = option(False, "Write the scan in the template's space, and the rigid transform.")
    template: str = option(
        "", "A stripped brain image, or a folder with one and its tissue maps. Empty: derive it from the library."
    )

    def named_files(self) -> dict[str, tuple[str, object]]:
        if not self.template:
            return {}
        path = Path(self.template).expanduser()
        files = (
            {file.name: file for file in sorted(path.iterdir()) if is_image_file(file)} if path.is_dir() else {"": path}
        )
        hashes = {name: content_hash(file) for name, file in files.items()}
        return {"preparation.template": (os.path.abspath(path), hashes)}


@dataclass(frozen=True)
class RegionOptions(Options):
    section = "region"

    search: str = option(
        "auto",
        "auto looks for the labelled region where the scan or the atlases show more, and measures the anatomy's size. "
        "never aligns whole images of like size.",
        choices=("auto", "never"),
    )


@dataclass(frozen=True)
class TissueOptions(Options):
    section = "tissues"

    classify: bool = option(False, "Classify the brain into CSF, grey and white matter, and write their volumes.")
    bias_degree: int = option(4, "The degree of the bias field's polynomial. 0 fits none.", minimum=0, maximum=6)
    passes: int = option(2, "How often the template is deformed and the tissues are fitted.", minimum=1, maximum=5)


@dataclass(frozen=True)
class ContrastOptions(Options):
    section = "contrast"

    match: str = option(
        "auto",
        "Give the atlases the scan's contrast before registering them. auto does so where the images differ.",
        choices=("auto", "always", "never"),
    )
