"""The papers that the methods come from."""

from __future__ import annotations

from typing import NamedTuple


class Citation(NamedTuple):
    short: str
    full: str


CITATIONS = {
    "aljabar": Citation(
        "Aljabar et al. 2009",
        "Aljabar P, et al. Multi-atlas based segmentation of brain images: atlas selection and its effect on "
        "accuracy. NeuroImage 46:726-738, 2009.",
    ),
    "autoseg": Citation(
        "Wang et al. 2014",
        "Wang J, Vachet C, Rumple A, et al. Multi-atlas segmentation of subcortical brain structures via the AutoSeg "
        "software pipeline. Front Neuroinform 8:7, 2014. doi:10.3389/fninf.2014.00007",
    ),
    "avants": Citation(
        "Avants et al. 2008",
        "Avants B, et al. Symmetric diffeomorphic image registration with cross-correlation: evaluating automated "
        "labeling of elderly and neurodegenerative brain. Med Image Anal 12:26-41, 2008.",
    ),
    "beg": Citation(
        "Beg et al. 2005",
        "Beg MF, Miller MI, Trouvé A, Younes L. Computing large deformation metric mappings via geodesic flows of "
        "diffeomorphisms. Int J Comput Vis 61(2):139-157, 2005.",
    ),
    "corrector": Citation(
        "Wang et al. 2011",
        "Wang H, Das SR, Suh JW, et al. A learning-based wrapper method to correct systematic errors in automatic "
        "image segmentation: consistently improved performance in hippocampus, cortex and brain segmentation. "
        "NeuroImage 55(3):968-985, 2011.",
    ),
    "iglesias": Citation(
        "Iglesias et al.",
        "Iglesias JE, Sabuncu MR, Van Leemput K. A generative model for multi-atlas segmentation across modalities.",
    ),
    "joint": Citation(
        "Wang et al. 2013",
        "Wang H, Suh JW, Das S, Pluta J, Craige C, Yushkevich P. Multi-atlas segmentation with joint label fusion. "
        "IEEE Trans Pattern Anal Mach Intell 35(3):611-623, 2013.",
    ),
    "khan": Citation(
        "Khan et al.",
        "Khan AR, Chung MK, Beg MF. Robust atlas-based brain segmentation using multi-structure confidence-weighted "
        "registration.",
    ),
    "leemput": Citation(
        "Van Leemput et al. 1999",
        "Van Leemput K, et al. Automated model-based tissue classification of MR images of the brain. IEEE Trans Med "
        "Imaging 18:897-908, 1999.",
    ),
    "lin": Citation(
        "Lin et al.",
        "Lin X, Qiu T, Ruan S, Morain-Nicolier F. Segmentation of brain internal structures automatically using "
        "non-rigid registration with simultaneous intensity and geometric match.",
    ),
    "n4": Citation(
        "Tustison et al. 2010",
        "Tustison N, et al. N4ITK: improved N3 bias correction. IEEE Trans Med Imaging 29:1310-1320, 2010.",
    ),
    "periaswamy": Citation(
        "Periaswamy and Farid 2003",
        "Periaswamy S, Farid H. Elastic registration in the presence of intensity variations. IEEE Trans Med Imaging "
        "22(7):865-874, 2003.",
    ),
    "staple": Citation(
        "Warfield et al. 2004",
        "Warfield SK, Zou KH, Wells WM. Simultaneous truth and performance level estimation (STAPLE): an algorithm "
        "for the validation of image segmentation. IEEE Trans Med Imaging 23:903-921, 2004.",
    ),
    "thirion": Citation(
        "Thirion 1998",
        "Thirion JP. Image matching as a diffusion process: an analogy with Maxwell's demons. Med Image Anal "
        "2(3):243-260, 1998.",
    ),
    "wu": Citation(
        "Wu et al. 2007",
        "Wu M, et al. Optimum template selection for atlas-based segmentation. NeuroImage 34:1612-1618, 2007.",
    ),
}
