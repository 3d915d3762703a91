"""Saying how long a recipe's first use will train, before the user is left waiting for it."""

from __future__ import annotations

from collections.abc import Callable

from MultiAtlasSegLib.core.errors import MultiAtlasSegError
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegSlicer.commands import start_timing_training
from MultiAtlasSegSlicer.panels.dialogs import confirm
from MultiAtlasSegSlicer.panels.section import Activity
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.time_left import duration


def may_train(session: Session) -> bool:
    """Tell whether the current settings learn a correction from the library at first use."""
    try:
        correction = chosen_methods(session.settings()).correction
    except MultiAtlasSegError:  # the Segment section says what is wrong with them
        return False
    return correction is not None and correction.learns


def offer_training(activity: Activity, then: Callable[[], None]) -> None:
    """Call `then`, unless it would first have to train and the user, told how long that takes, says no."""
    session = activity.session

    def ask(seconds: float) -> None:
        if not seconds or confirm(
            f"This recipe first learns from the library. On this computer that will take {duration(seconds)}.\n\n"
            "It happens once for these atlases and settings. It can be cancelled, and goes on where it stopped. "
            "Start now?"
        ):
            then()

    if may_train(session):
        activity.run(start_timing_training(session.parameters.library, **session.run_options()), ask)
    else:
        then()
