"""The hashes in cache keys, which remember the atlases and libraries that went into them.

So the cache knows whose each entry is, whatever its kind, and a pack can take a library's entries along.
"""

from __future__ import annotations

import hashlib
import json


class Digest(str):
    """A SHA-256 in hex. `sources` are the `source_hash`es that it was made from. Text built from it forgets them."""

    sources: frozenset[str] = frozenset()


def key_hash(key: object) -> Digest:
    """Return the SHA-256 of a value that JSON can hold."""
    digest = _sha256(key)
    digest.sources = sources_of(key)
    return digest


def source_hash(key: object) -> Digest:
    """Return the `key_hash` of an atlas or a library, as its own only source."""
    digest = _sha256(key)
    digest.sources = frozenset([str(digest)])
    return digest


def sources_of(key: object) -> frozenset[str]:
    """Return the hashes of the atlases and libraries that a key depends on."""
    found: set[str] = set()
    waiting = [key]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Digest):
            found |= part.sources
        elif isinstance(part, list | tuple):
            waiting += part
        elif isinstance(part, dict):
            waiting += part.items()
    return frozenset(found)


def _sha256(key: object) -> Digest:
    return Digest(hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest())
