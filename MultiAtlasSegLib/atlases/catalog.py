"""The public libraries that `atlases get` can download, and where they are kept."""

import csv
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path

from MultiAtlasSegLib.atlases.cache import cache_folder
from MultiAtlasSegLib.atlases.catalog_groups import MICCAI_GROUPS
from MultiAtlasSegLib.atlases.catalog_terminology import MICCAI_TERMINOLOGY
from MultiAtlasSegLib.core.errors import InputError, nearest_names
from MultiAtlasSegLib.core.labels import Label


@dataclass(frozen=True)
class CatalogFile:
    """`path` is inside the library, and `source` inside the repository."""

    path: str
    source: str
    size_bytes: int
    sha256: str


@dataclass(frozen=True)
class CatalogEntry:
    """A library in a public GitHub repository. Its labels are given here, or by the file `label_information`."""

    name: str
    description: str
    licence: str
    credit: str
    repository: str
    commit: str
    labels: tuple[Label, ...] = ()
    label_information: str | None = None
    terminology: Mapping[int, str] = field(default_factory=dict, hash=False)  # by label id
    groups: Mapping[str, tuple[int, ...]] = field(default_factory=dict, hash=False)  # the ids in each

    def described(self, label: Label) -> Label:
        """Return one of the library's labels with its groups and its terminology."""
        groups = tuple(group for group, ids in self.groups.items() if label.id in ids)
        return replace(label, groups=groups, terminology=self.terminology.get(label.id))

    @property
    def files(self) -> tuple[CatalogFile, ...]:
        listing = resources.files(__package__).joinpath("catalog_files", f"{self.name}.tsv").read_text("utf-8")
        rows = csv.DictReader(listing.splitlines(), delimiter="\t")
        return tuple(CatalogFile(row["path"], row["source"], int(row["bytes"]), row["sha256"]) for row in rows)

    @property
    def size_bytes(self) -> int:
        return sum(file.size_bytes for file in self.files)

    @property
    def folder(self) -> Path:
        """Where a download goes unless another folder is named, and where the library's name leads."""
        return downloads_folder() / self.name

    @property
    def installed(self) -> bool:
        return self.folder.is_dir()

    @property
    def terms(self) -> str:
        """What a user must see, and agree to, before the download."""
        return (
            f"{self.name}: {self.description}\nLicence: {self.licence}\nCredit: {self.credit}\n"
            f"Source: github.com/{self.repository}, {self.size_bytes / 1e6:.0f} MB"
        )


CATALOG = {
    entry.name: entry
    for entry in (
        CatalogEntry(
            "miccai2012",
            "15 skull-stripped adult T1 brains at 1 mm with about 140 structures (MICCAI 2012 multi-atlas challenge)",
            "CC BY-NC: no commercial use, and every publication must give the credit below",
            "scans from the OASIS project; labels provided by Neuromorphometrics, Inc. "
            "(http://Neuromorphometrics.com/) under academic subscription",
            "muschellij2/malf.templates",
            "ab259cebdbb44a9fd2c9cc1597cee8ea329c8cc1",
            label_information="label-information.csv",
            terminology=MICCAI_TERMINOLOGY,
            groups=MICCAI_GROUPS,
        ),
        CatalogEntry(
            "hippocampus",
            "100 T1 crops around one hippocampus at 1 mm with 2 structures; finds both in a whole brain",
            "CC BY-SA 4.0: give the credit below, and share what you derive under the same licence",
            "Medical Segmentation Decathlon, task 4 (Vanderbilt University Medical Center)",
            "udacity/nd320-c3-3d-imaging-starter",
            "895fee683624aafe2033521f4d9b6d99accd66d5",
            labels=(Label(1, "Anterior hippocampus"), Label(2, "Posterior hippocampus")),
        ),
    )
}


def catalog_entry(name: str) -> CatalogEntry:
    if name not in CATALOG:
        raise InputError(f"the catalog has no library '{name}'. {nearest_names(name, CATALOG)}")
    return CATALOG[name]


def downloads_folder() -> Path:
    return cache_folder() / "libraries"


def library_folder(path_or_name: str | os.PathLike[str]) -> Path:
    """Return the folder that a user means: their own, where one has that name, and else the catalog's."""
    path = Path(path_or_name)
    entry = CATALOG.get(os.fspath(path_or_name))
    if entry is None or (path.is_dir() and ((path / "images").is_dir() or not entry.installed)):
        if not path.exists():
            names = ", ".join(CATALOG)
            raise InputError(f"{path} does not exist. Give a library's folder, or a name from the catalog: {names}.")
        return path
    if not entry.installed:
        raise InputError(f"the library {entry.name} is not downloaded yet. Run: multiatlasseg atlases get {entry.name}")
    return entry.folder
