"""Dirichlet-process clusters of tracts (Ren, Fox and Bruce)."""

from .partitions import match_labels
from .records import Draw, Posterior, SamplerSettings, TractSales
from .sampler import sample_clusters
from .starts import carry_over

__all__ = [
    "Draw",
    "Posterior",
    "SamplerSettings",
    "TractSales",
    "carry_over",
    "match_labels",
    "sample_clusters",
]
