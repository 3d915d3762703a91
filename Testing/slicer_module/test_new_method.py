import os
import subprocess
import sys
from pathlib import Path

from support import toy_fusion

TESTING = Path(__file__).parents[1]
PANEL = """
from pathlib import Path
from slicer_module.stand_ins import application
application.install(Path({module!r}))
import MultiAtlasSegLib.pipeline.settings
app = application.start(Path("slicer").absolute())
import MultiAtlasSeg
widget = MultiAtlasSeg.MultiAtlasSegWidget(application.module_parent())
widget.setup()
print(*widget.panel.advanced.editors, flush=True)
import os
os._exit(0)
"""


def test_a_new_method_has_its_controls_in_the_panel(tmp_path):
    code = PANEL.format(module=str(TESTING.parent / "MultiAtlasSeg"))
    environment = {**os.environ, "PYTHONPATH": str(TESTING)}
    keys = subprocess.check_output([sys.executable, "-c", code], cwd=toy_fusion.install(tmp_path), env=environment)
    assert b"toy.place" in keys.split()
