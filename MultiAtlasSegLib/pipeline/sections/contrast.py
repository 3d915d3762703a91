"""The settings for scans of another contrast than the atlases'."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ContrastSettings:
    pass


@dataclass(frozen=True)
class GenerativeSettings:
    pass
