"""The settings of what precedes registration."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PreparationSettings:
    pass


@dataclass(frozen=True)
class TissueSettings:
    pass
