"""Choosing the atlases that look most like the scan (Aljabar et al. 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar


class _Scored(Protocol):
    @property
    def similarity(self) -> float: ...


Scored = TypeVar("Scored", bound=_Scored)


def most_similar(candidates: Sequence[Scored], count: int) -> list[Scored]:
    """Return the `count` most similar candidates, best first. Equal ones keep their order."""
    return sorted(candidates, key=lambda candidate: -candidate.similarity)[:count]
