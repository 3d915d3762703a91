"""The offer to download numba, which compiles the library's hot loops."""

from __future__ import annotations

from collections.abc import Callable

import qt
import slicer

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegSlicer.child.kernels import has_kernels, kernels_folder
from MultiAtlasSegSlicer.commands import start_command
from MultiAtlasSegSlicer.panels.dialogs import confirm
from MultiAtlasSegSlicer.panels.section import Activity

_OFFERED = "MultiAtlasSeg/KernelsOffered"


def offer_kernels(activity: Activity, then: Callable[[], None] = lambda: None) -> None:
    """Ask, and install on a yes. `then` follows a no or a failure too, but not a cancel."""
    qt.QSettings().setValue(_OFFERED, "true")
    if not confirm(
        "MultiAtlasSeg runs several times faster with the numba compiler. Download it now (about 200 MB on disk)?\n\n"
        f"It goes into {kernels_folder()}, and Slicer's own packages stay as they are. "
        "Everything also works without it, and you can install it later under Advanced."
    ):
        then()
        return
    job = start_command("install-kernels", kernels_folder())
    activity.run(job, ended=lambda _: None if isinstance(job.error, Cancelled) else then())


def offer_kernels_once(activity: Activity, then: Callable[[], None]) -> None:
    """Under --testing Slicer answers yes to every question, and that is nobody's consent."""
    if has_kernels() or slicer.app.testingEnabled() or slicer.util.settingsValue(_OFFERED, ""):
        then()
    else:
        offer_kernels(activity, then)
