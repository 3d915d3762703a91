"""Graph selection: measuring the edges, keeping those between atlases, and recording the clusters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.mirroring import REFLECTION, reflected
from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.affine import register_affine
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import warp_labels
from MultiAtlasSegLib.methods.base import Selection
from MultiAtlasSegLib.methods.registration.symmetric import Channel, SymmetricTransform, register_symmetric
from MultiAtlasSegLib.methods.selection.graph.clusters import edge_costs, find_clusters
from MultiAtlasSegLib.methods.selection.graph.edges import edge_sums, edge_terms
from MultiAtlasSegLib.preprocessing.options import AUTOSEG

_CACHE_KIND, _CACHE_VERSION = "graph-edges", 1
_ITERATIONS = (30, 15)  # every edge is measured by this one registration, at half resolution, so that they compare
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class GraphSelection(Selection):
    name, section = "graph", "graph"
    sentence = (
        "The atlases were clustered by their shortest paths to the scan, in a graph of intensity differences and "
        "harmonic energies, and one of each cluster was kept [autoseg]{graph}."
    )
    citations = (AUTOSEG,)
    weighs = True

    intensity_weight: float = option(
        0.8, "The share of intensity difference in an edge's cost. The rest is harmonic energy.", minimum=0, maximum=1
    )

    def select(self, subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress) -> list[WarpedAtlas]:
        """Return one atlas of each cluster, weighted by 1 less the cost of its edge to the scan."""
        ids = [atlas.id for atlas in atlases]
        graph = _Graph(ids, job, progress.part(0, 0))
        terms = np.full((2, len(ids), len(ids) + 1), np.nan)
        for (moving, fixed), sums in graph.atlas_edges(progress.part(0, 0.5, "Comparing the atlases")).items():
            terms[:, ids.index(moving), ids.index(fixed)] = edge_terms(sums, job.structures)
        for place, sums in enumerate(
            graph.scan_edges(subject.scan, atlases, progress.part(0.5, 1, "Selecting atlases"))
        ):
            terms[:, place, -1] = edge_terms(sums, job.structures)

        costs = edge_costs(*terms, intensity_weight=self.intensity_weight)
        clusters = find_clusters(costs)
        job.log.details["graph"] = {
            "clusters": [
                {"exemplar": ids[cluster.exemplar], "members": [ids[member] for member in cluster.members]}
                for cluster in clusters
            ],
            "costs_to_scan": dict(zip(ids, costs[:, -1].round(4).tolist(), strict=True)),
        }
        return [replace(atlases[cluster.exemplar], weight=max(1 - cluster.cost, _LEAST_WEIGHT)) for cluster in clusters]

    def train(self, job: Job, progress: Progress) -> str:
        """Measure the edges between the atlases ahead of the first scan."""
        _Graph(job.library.ids, job, progress.part(0, 0)).atlas_edges(progress)
        return "the atlas graph"


class _Graph:
    """Measures edges, each as `edge_sums`, between the half-resolution images of a job's atlases and a scan."""

    def __init__(self, ids: Sequence[str], job: Job, progress: Progress) -> None:
        self._job, self._progress = job, progress
        self._hashes = {name: job.library.atlas_hash(name) for name in ids}
        self._loaded = dict(zip(ids, job.backend.map(self._load, ids, progress), strict=True))

    def atlas_edges(self, progress: Progress) -> dict[tuple[str, str], np.ndarray]:
        """Return the edges by (moving, fixed). One registration gives both of a pair, and each pair is cached alone."""
        cache, job = Cache(), self._job
        pairs = list(itertools.combinations(sorted(self._hashes, key=self._hashes.__getitem__), 2))

        def fetch(pair: tuple[str, str]) -> np.ndarray:
            hashes = [self._hashes[name] for name in pair]
            key = [hashes, job.atlases.key, job.library.table.code_count, job.backend.name]
            entry = cache.fetch(_CACHE_KIND, _CACHE_VERSION, key, lambda: {"sums": self._pair(*pair)}, self._progress)
            return np.array(entry["sums"])

        edges = {}
        for (first, second), sums in zip(pairs, job.backend.map(fetch, pairs, progress), strict=True):
            edges[second, first], edges[first, second] = sums
        return edges

    def scan_edges(self, scan: Scan, atlases: Sequence[WarpedAtlas], progress: Progress) -> list[np.ndarray]:
        """Return the edge from each atlas to the scan."""
        fixed = self._halved(scan)

        def measure(atlas: WarpedAtlas) -> np.ndarray:
            hand, own = (REFLECTION, reflected(fixed)) if atlas.mirrored else (np.eye(4), fixed)
            found = self._register(own, atlas.id, Transform(hand @ atlas.scan_to_atlas.affine @ hand))
            return self._sums(own, atlas.id, found.scan_to_atlas())

        return self._job.backend.map(measure, atlases, progress)

    def _pair(self, first: str, second: str) -> np.ndarray:
        one, other = self._loaded[first][0], self._loaded[second][0]
        found = self._register(one, second, register_affine(one, other, backend=self._job.backend))
        return np.stack(
            [self._sums(one, second, found.scan_to_atlas()), self._sums(other, first, found.atlas_to_scan())]
        )

    def _register(self, fixed: Scan, moving: str, start: Transform) -> SymmetricTransform:
        backend = self._job.backend
        channel = Channel(Pyramid(fixed, backend), Pyramid(self._loaded[moving][0], backend))
        return register_symmetric([channel], start, iterations=_ITERATIONS, backend=backend, progress=self._progress)

    def _sums(self, fixed: Scan, moving: str, fixed_to_moving: Transform) -> np.ndarray:
        code_count = self._job.library.table.code_count
        return edge_sums(
            fixed, *self._loaded[moving], fixed_to_moving, code_count=code_count, backend=self._job.backend
        )

    def _load(self, name: str) -> tuple[Scan, LabelMap]:
        atlas = self._job.atlases.load(name)
        image = self._halved(atlas.image)
        return image, warp_labels(atlas.labels, image.grid, backend=self._job.backend)

    def _halved(self, scan: Scan) -> Scan:
        return Pyramid(scan, self._job.backend).level(1)
