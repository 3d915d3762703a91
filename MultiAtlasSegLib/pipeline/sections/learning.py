"""The settings of the learned correction."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.core.options import option


@dataclass(frozen=True)
class CorrectionSettings:
    method: str = option(
        "none",
        "learned corrects the fusion's systematic errors at boundaries. It is trained on the library at first use.",
        choices=("none", "learned"),
    )
    altered_copies: bool = option(
        True, "Also train on atlases given blotches, weak contrast and blur, for scans unlike them. It takes longer."
    )
