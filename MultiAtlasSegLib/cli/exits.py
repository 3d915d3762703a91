"""Exit codes, and the errors that lead to them."""

from collections.abc import Callable

from MultiAtlasSegLib.core.errors import Cancelled, MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Progress

DONE, REFUSED, QUALITY_FAILED, CANCELLED = 0, 2, 3, 130

Work = Callable[[Progress], int]


def attempt(work: Work, progress: Progress) -> tuple[int, str | None]:
    """Run a command. Return its exit code, and the message if it ended in an error that is not a fault of ours."""
    try:
        return work(progress), None
    except (Cancelled, KeyboardInterrupt):
        return CANCELLED, None
    except MultiAtlasSegError as error:
        return REFUSED, str(error)
    except MemoryError:
        return REFUSED, "the memory ran out. Use fewer threads or atlases, or name the structures that you need."
