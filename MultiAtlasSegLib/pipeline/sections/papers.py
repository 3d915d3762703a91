"""The settings of the symmetric, demons and local affine registrations, and of atlas selection."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SymmetricSettings:
    pass


@dataclass(frozen=True)
class DemonsSettings:
    pass


@dataclass(frozen=True)
class LocalAffineSettings:
    pass


@dataclass(frozen=True)
class GraphSettings:
    pass


@dataclass(frozen=True)
class BestTemplateSettings:
    pass
