"""With this folder on PYTHONPATH, Python is like Slicer's: its own packages include no numba."""

import sys
import sysconfig
from importlib.machinery import PathFinder


class _WithoutNumba:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name not in ("numba", "llvmlite"):
            return None
        spec = PathFinder.find_spec(name, [entry for entry in sys.path if entry != sysconfig.get_path("platlib")])
        if spec is None:
            raise ModuleNotFoundError(f"No module named '{name}'", name=name)
        return spec


sys.meta_path.insert(0, _WithoutNumba)
