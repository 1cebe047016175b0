"""Dirichlet-process clusters of tracts (Ren, Fox and Bruce).

Start at `sampler.py`, then `chain.py` for the order of a sweep. `paths.py` groups whole paths,
for the clusters that are reported.
"""

from .partitions import match_labels
from .paths import cluster_paths
from .records import Draw, Posterior, SamplerSettings, TractSales
from .sampler import AGREEING_RHAT, PUBLISHED, sample_clusters
from .starts import carry_over

__all__ = [
    "AGREEING_RHAT",
    "PUBLISHED",
    "Draw",
    "Posterior",
    "SamplerSettings",
    "TractSales",
    "carry_over",
    "cluster_paths",
    "match_labels",
    "sample_clusters",
]
