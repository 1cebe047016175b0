"""Run the chains side by side and sum up what they found."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Floats, Ints
from .chain import Chain
from .diagnostics import effective_size, split_rhat
from .emissions import summarise
from .partitions import co_clustering, least_binder_loss, membership
from .priors import Priors
from .records import Draw, Posterior, SamplerSettings, TractSales
from .starts import cold_start, warm_start


class _Run(NamedTuple):
    """One chain after burn-in."""

    draws: list[Draw]
    labels: Ints  # (sweeps, p)
    traces: dict[str, list[float]]
    noise: Floats
    slopes: Floats
    states: Floats


def sample_clusters(
    sales: TractSales,
    *,
    level_variance: float,
    settings: SamplerSettings,
    seed: int,
    start: Sequence[Draw] = (),
) -> Posterior:
    """Sample the posterior of the tracts' clusters, dynamics, slopes and noise.

    Each tract has a constant level with prior N(0, level_variance); 0 gives the paper's model.
    Chains take the draws in `start` in turn, or start cold if there are none. The result depends
    on the seed and not on the number of threads.
    """
    _check(sales, level_variance)
    sums, priors = summarise(sales, level_variance), Priors()
    largest = settings.largest_cluster if settings.cluster else 1
    chains = []
    for index, rng in enumerate(np.random.default_rng(seed).spawn(settings.chains)):
        draw = cold_start(sums, priors, rng)
        if start:
            draw = warm_start(start[index % len(start)], draw, largest)
        chains.append(Chain(sums, draw, largest, priors, rng))
    shares = [len(range(index, settings.kept, len(chains))) for index in range(len(chains))]
    # The matrices are too small for threads in BLAS to pay, and they would change the rounding.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(settings.threads) as pool:
        runs = list(pool.map(_run, chains, [settings] * len(chains), shares))

    samples = np.vstack([run.labels for run in runs])
    together = co_clustering(samples)
    partition = least_binder_loss(together, samples, largest)
    traces = {name: np.array([run.traces[name] for run in runs]) for name in runs[0].traces}
    return Posterior(
        draws=tuple(draw for run in runs for draw in run.draws),
        last=tuple(chain.draw for chain in chains),
        partition=partition,
        together=together,
        membership=membership(together, partition),
        noise=np.mean([run.noise for run in runs], axis=0),
        slopes=np.mean([run.slopes for run in runs], axis=0),
        states=np.mean([run.states for run in runs], axis=0).T.copy(),
        rhat={name: split_rhat(trace) for name, trace in traces.items()},
        ess={name: effective_size(trace) for name, trace in traces.items()},
    )


def _run(chain: Chain, settings: SamplerSettings, kept: int) -> _Run:
    for sweep in range(settings.burn_in):
        chain.sweep(tuning=1 / math.sqrt(1 + sweep / 10))
    length = settings.sweeps - settings.burn_in
    keep = {length - 1 - index * length // kept for index in range(kept)}
    draws, labels, scalars = [], [], []
    noise, slopes, states = map(np.zeros_like, (chain.draw.noise, chain.draw.slopes, chain.states))
    for sweep in range(length):
        chain.sweep()
        noise += chain.draw.noise / length
        slopes += chain.draw.slopes / length
        states += chain.states / length
        labels.append(chain.draw.labels)
        scalars.append(_scalars(chain))
        if sweep in keep:
            draws.append(chain.draw)
    traces = {name: [row[name] for row in scalars] for name in scalars[0]}
    return _Run(draws, np.array(labels), traces, noise, slopes, states)


def _scalars(chain: Chain) -> dict[str, float]:
    """The quantities whose convergence is reported. None depends on how clusters are numbered."""
    draw = chain.draw
    return {
        "clusters": float(draw.labels.max() + 1),
        "alpha": draw.alpha,
        "persistence": draw.persistence_mean,
        "loading": float(draw.loading @ draw.loading),
        "own_variance": draw.own_variance,
        "noise": float(draw.noise.sum()),
        "movement": float(np.vdot(chain.states, chain.states)),
    }


def _check(sales: TractSales, level_variance: float) -> None:
    if sales.tracts < 1 or sales.months < 1:
        raise ValueError(f"need a tract and a month; got {sales.tracts} and {sales.months}")
    if not 0 <= level_variance < math.inf:
        raise ValueError(f"level_variance is {level_variance}; it must be finite and not negative")
    columns = (sales.tract, sales.month, sales.value, sales.weight, sales.covariates)
    if sales.covariates.ndim != 2 or len({len(column) for column in columns}) > 1:
        shapes = ", ".join(str(column.shape) for column in columns)
        raise ValueError(f"need four arrays of N sales and N x H covariates; got {shapes}")
    rules = {
        f"tract must lie in 0..{sales.tracts - 1}": (sales.tract >= 0)
        & (sales.tract < sales.tracts),
        f"month must lie in 0..{sales.months - 1}": (sales.month >= 0)
        & (sales.month < sales.months),
        "value must be finite": np.isfinite(sales.value),
        "weight must lie in (0, 1]": (sales.weight > 0) & (sales.weight <= 1),
        "covariates must be finite": np.isfinite(sales.covariates).all(axis=1),
    }
    for rule, obeyed in rules.items():
        if not obeyed.all():
            raise ValueError(f"sale {obeyed.argmin()}: {rule}")
