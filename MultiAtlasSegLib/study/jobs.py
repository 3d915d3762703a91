"""One job of many, wherever it runs: a job that fails is an outcome, and never stops the others."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from MultiAtlasSegLib.core.errors import Cancelled, InputError, MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Progress

State = TypeVar("State")
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Failure:
    """Why a job has no outcome. `refused` tells a bad input from a fault."""

    cause: str
    refused: bool = False


WORKER_LOST = Failure("its worker died each time it was tried. It may need more memory: use fewer workers a machine.")


def attempt(
    work: Callable[[State, Job, Progress], Outcome], state: State, job: Job, progress: Progress
) -> Outcome | Failure:
    """Run one job, and turn whatever it raises, short of a cancellation, into a `Failure`."""
    try:
        return work(state, job, progress)
    except Cancelled:
        raise
    except MultiAtlasSegError as error:
        return Failure(str(error), refused=isinstance(error, InputError))
    except MemoryError:
        return Failure("there was not enough memory. Use fewer workers or fewer atlases.")
    except Exception as error:
        return Failure(describe_fault(error))


def describe_fault(error: BaseException) -> str:
    """Return an unexpected error with its place in the code, which is all that a worker can show of it."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {frames[-1].name}, {Path(frames[-1].filename).name}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
