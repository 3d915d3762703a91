"""The settings of confidence-weighted LDDMM."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LddmmSettings:
    pass
