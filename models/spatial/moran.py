"""Moran's coefficient, and the map patterns that maximise it.

Each home is tied to its nearest knots by a sparse matrix B whose rows sum to 1. Two sales are
connected as far as they share knots: C = B D⁻¹ B', where D holds B's column sums. The eigenvectors
of the centred C in (3) then follow exactly from a problem the size of the knots, and each is B
times a value per knot. That is also its Nyström extension to a home that never sold.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial import KDTree

from ..arrays import Floats

# Set by judgement, in place of the paper's radius of 300 m.
KNOTS_PER_HOME = 10
LLOYD_STEPS = 4  # a bound on cost
# A pattern with a smaller eigenvalue is all but invisible at the sales, so unsafe between them.
# Set by judgement.
LEAST_EIGENVALUE = 1e-3
# Set by judgement. Moran's I is only reported.
MORAN_NEIGHBOURS = 8
# Beyond this many, the eigenvectors are most of a fit's time. Single precision halves it, and its
# errors, near 1e-6, are far below the least eigenvalue.
MANY_KNOTS = 500


@dataclass(frozen=True)
class Knots:
    points: Floats  # (M, 2) kilometres
    reach: Floats  # (M,) a home farther than this from its nearest knot starts to leave the map

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def ties(self, points: Floats) -> tuple[sparse.csr_array, Floats]:
        """B for finite points, and how far each is on the map: 1 within reach, 0 at twice that."""
        # Flats share their building's coordinates, and the search is the slow part.
        sites, site = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
        found = self._tree.query(np.column_stack([sites.real, sites.imag]), KNOTS_PER_HOME + 1)
        distance, nearest = map(np.asarray, found)
        # A tie is zero where its knot stops being among the nearest, so surfaces are continuous.
        ties = (1 - distance[:, :-1] / distance[:, -1:]) ** 2 + 1e-12
        ties /= ties.sum(axis=1, keepdims=True)
        starts = KNOTS_PER_HOME * np.arange(len(points) + 1)
        shape = (len(points), len(self.points))
        matrix = sparse.csr_array(
            (ties[site].ravel(), nearest[site, :-1].ravel(), starts), shape=shape
        )
        return matrix, np.clip(2 - distance[:, 0] / self.reach[nearest[:, 0]], 0, 1)[site]


class Eigenvectors(NamedTuple):
    values: Floats  # (L,) decreasing, at most 1
    at_knots: Floats  # (M, L) B times this is centred and orthonormal under the sales' weights


def place_knots(sites: Floats, count: int, rng: np.random.Generator) -> Knots:
    """k-means over distinct sites, so that the map is finest where homes are densest."""
    knots = sites[rng.choice(len(sites), count, replace=False)]
    for _ in range(LLOYD_STEPS):
        nearest = np.asarray(KDTree(knots).query(sites)[1])
        members = np.bincount(nearest, minlength=count)
        sums = np.column_stack([np.bincount(nearest, axis, count) for axis in sites.T])
        knots = np.where(members[:, None] > 0, sums / np.maximum(members, 1)[:, None], knots)
    return Knots(knots, np.asarray(KDTree(knots).query(knots, KNOTS_PER_HOME + 1)[0])[:, -1])


def moran_eigenvectors(ties: sparse.csr_array, weight: Floats) -> Eigenvectors:
    """The E of (3), from the broadest pattern to the finest."""
    degree = ties.T @ weight
    root = np.sqrt(np.maximum(degree, 1e-12))
    scaled, kind = ties @ sparse.diags_array(1 / root), "f4" if len(root) > MANY_KNOTS else "f8"
    matrix = sparse.csc_array((scaled.T * weight) @ scaled, dtype=kind).toarray("F")
    constant = (degree / root / np.sqrt(weight.sum())).astype(kind)
    matrix -= np.outer(constant, constant).T
    values, vectors = scipy.linalg.eigh(matrix, overwrite_a=True, driver="evd")
    kept = np.flatnonzero(values > LEAST_EIGENVALUE)[::-1]
    values, at_knots = values[kept].astype(np.float64), vectors.T[kept] / root
    at_knots /= np.sqrt(values)[:, None]
    return Eigenvectors(values, at_knots.T)


def morans_i(points: Floats, values: Floats) -> Floats:
    """Moran's I of each column of `values`, with every sale connected to its nearest others."""
    count = min(MORAN_NEIGHBOURS, len(points) - 1)
    nearest = np.asarray(KDTree(points).query(points, count + 1)[1])
    # Among sales at one address, a sale need not come first in its own list, or be in it at all.
    other = nearest != np.arange(len(points))[:, None]
    other[other.all(axis=1), -1] = False
    centred = values - values.mean(axis=0)
    around = centred[nearest[other].reshape(-1, count)].mean(axis=1)
    return np.sum(centred * around, axis=0) / np.maximum(np.sum(centred**2, axis=0), 1e-300)
