"""What a step or method says of itself in the methods paragraph."""

from typing import NamedTuple


class Citation(NamedTuple):
    """A paper. A description cites it as `[key]`, which becomes `short`; `full` goes into the references."""

    key: str
    short: str
    full: str


class Description(NamedTuple):
    """Sentences in which `[a b]` cites, `{atlases}` counts the fused atlases and `{section}` lists its settings."""

    text: str
    citations: tuple[Citation, ...] = ()
