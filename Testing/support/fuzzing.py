"""Seeded mutations of a valid file. MULTIATLASSEG_FUZZ_ROUNDS sets how many are tried for each sample."""

import os
import random
import re
import warnings

from MultiAtlasSegLib.core.errors import InputError

ROUNDS = int(os.environ.get("MULTIATLASSEG_FUZZ_ROUNDS", "150"))

_WORDS = [
    *(
        b"",
        b"0",
        b"1",
        b"-1",
        b"3",
        b"65536",
        b"2147483648",
        b"9" * 30,
        b"9" * 5000,
        b"1e999",
        b"1e-320",
        b"nan",
        b"0.5",
    ),
    *(
        b"none",
        b"true",
        b"LIST",
        b"%d",
        b"(",
        b"()",
        b"[",
        b"[[1]]",
        b"{}",
        b'"',
        b"'",
        b"\\",
        b"#",
        b"=",
        b":=",
        b": ",
    ),
    *(b",", b";", b"\t", b"\n", b"\n\n", b"\r", b"\0", b"\xff\xfe", b"1979-05-27", "\u00b2 \u0663\u2028".encode()),
]
_NUMBERS = [
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\x7f\x80\0\0",
    b"\x7f\x7f\xff\xff",
    b"\x7f\xa0\0\0",
    b"\0\0\0\1",
]


def mutated(content, rng, span):
    """Change a few places among the first `span` bytes."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(min(span, len(content)) + 1)
        words = list(re.finditer(rb"[\w.+-]+", content[:span])) or [re.match(b"", content)]
        lines = content.split(b"\n")
        word, line, aligned = rng.choice(words), rng.randrange(len(lines)), at - at % 2
        content = rng.choice(
            [
                content[:at] + rng.randbytes(1) + content[at + 1 :],
                content[:aligned] + rng.choice(_NUMBERS)[:: rng.choice([1, -1])] + content[aligned + 4 :],
                content[: word.start()] + rng.choice(_WORDS) + content[word.end() :],
                content[: word.start()] + rng.choice(words)[0] + content[word.end() :],
                content[:at] + rng.choice(_WORDS) + content[at + rng.choice([0, 1, 9]) :],
                b"\n".join(lines[:line] + rng.choice([[], [lines[line]] * 2]) + lines[line + 1 :]),
            ]
        )
    return content[: rng.randrange(len(content) + 1)] if rng.random() < 0.05 else content


def fuzz(path, sample, read, *, span=None, wrap=bytes):
    """Check that each mutation is read, or refused with the library's own error and the file's folder. Both occur."""
    outcomes = set()
    for seed in range(ROUNDS):
        path.write_bytes(wrap(mutated(sample, random.Random(seed), span or len(sample))))
        try:
            with warnings.catch_warnings(action="error"):
                read(path)
            outcomes.add("read")
        except InputError as error:
            assert str(path.parent) in str(error), f"seed {seed}"
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {path.read_bytes()[:1500]!r}") from error
    assert outcomes == {"read", "refused"}
