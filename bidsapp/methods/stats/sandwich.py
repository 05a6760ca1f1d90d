"""Any number of visits: a marginal model with the sandwich estimator (Guillaume et al., 2014).

The effect is that of least squares over all visits. Its variance is the sum of the squares of each
person's share in it, so it holds however a person's visits are correlated. Two adjustments make up
for few people: residuals are scaled for their leverage, and the degrees of freedom follow from the
design (Bell and McCaffrey, 2002; for F, Pustejovsky and Tipton, 2018).

The wild bootstrap gives all of a person's residuals under the null one random sign. The refitted
effect b and the change e of its variance are both linear in those signs, and the variance is
A − b · e for a fixed A. So a batch of bootstraps is one matrix product, like one of permutations.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import kernel
from bidsapp.methods.stats import linear
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.heights import looked_up, tabulate, two_sided_z

LEAST_DF = 2.0  # below this, one or two people carry the whole effect
_DF_STEP = 0.02  # heights are tabulated at steps of this share of the degrees of freedom
_OWN_PRODUCT = 48  # locations, for a pattern of absent values to be worth a product of its own
_LEAST_VARIANCE = 1e-6  # of A: float32 resolves no less
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class _Weights:
    """For one pattern of present visits; 0 at the others.

    `moments` (visits, width) gives b, then e for each entry of the variance's lower triangle.
    `shares` (visits, rank) gives a person's share in the effect, from their residuals.
    """

    basis: Floats
    shares: Floats
    moments: Floats
    df: float  # of the test: for F, of its denominator
    f_scale: float


def _weights(basis: Floats, rank: int, starts: Ints, adjusted: bool) -> _Weights:
    """`basis` is orthonormal, with the tested columns last. `starts` are people's first rows."""
    person = np.repeat(np.arange(len(starts)), np.diff([*starts, len(basis)]))
    shares, is_one_persons = basis[:, -rank:], False
    if adjusted:  # by (I − H)^−½ of the person's rows
        leverage, axes = np.linalg.eigh(np.add.reduceat(basis[:, :, None] * basis[:, None], starts))
        rest = np.where(leverage < 1 - 1e-8, 1 - leverage, np.inf)
        # What one person alone decides leaves no residual, so its variance cannot be known.
        is_one_persons = bool((axes[:, -rank:] ** 2 * np.isinf(rest)[:, None]).sum() > 1e-6)
        scaling = (axes / np.sqrt(rest)[:, None]) @ axes[:, -rank:].transpose(0, 2, 1)
        shares = np.einsum("ij,ijk->ik", basis, scaling[person])
    g = np.add.reduceat(shares[:, :, None] * basis[:, None], starts)  # (people, rank, columns)
    moments = [basis]
    for k, m in zip(*np.tril_indices(rank), strict=True):
        both = shares[:, k, None] * g[person, m] + shares[:, m, None] * g[person, k]
        moments.append(both - basis @ (g[:, k].T @ g[:, m] + g[:, m].T @ g[:, k]) / 2)
    eta = _wishart_df(np.add.reduceat(shares[:, :, None] * shares[:, None], starts), g)
    df = 0.0 if is_one_persons else eta - rank + 1
    return _Weights(basis, shares, np.hstack(moments), df, df / eta / rank)


def _wishart_df(d: Floats, g: Floats) -> float:
    """Those of a Wishart matrix that varies as much as the sandwich would, if errors were alike.

    Share k of person i and share m of j have the covariance δ(i, j) d[i, k, m] − g[i, k] · g[j, m].
    """
    own, grams = np.einsum("ika,ima->ikm", g, g), np.einsum("ika,imb->kmab", g, g)
    traces, own_traces = np.einsum("ikk->i", d), np.einsum("ikk->i", own)
    total, mean = np.einsum("kkab->ab", grams), (d - own).sum(axis=0)
    spread = (traces * (traces - 2 * own_traces)).sum() + (total**2).sum()
    spread += (d * (d - 2 * own)).sum() + np.einsum("kmab,mkab->", grams, grams)
    return float((np.trace(mean) ** 2 + (mean**2).sum()) / max(spread, 1e-300)) or 1e-9


@dataclass(frozen=True, eq=False)
class SandwichModel:
    """Locations that share a pattern with many others are in `blocks`, with their visits' values.
    For the `scattered` rest, each person's moments are summed beforehand."""

    starts: Ints
    columns: int
    signed: bool
    blocks: list[tuple[Ints | slice, Floats, Floats]]  # locations, weights and values
    scattered: Ints
    by_person: Floats  # (people, width × scattered)
    variances: Floats  # A, (entries, locations); 0 where untested
    f_scales: Floats
    table_of: Ints
    tables: Floats

    @property
    def width(self) -> int:
        return self.columns * (1 + len(self.variances))

    def heights(self, orders: Ints, signs: Floats) -> Floats:
        heights = np.zeros((len(signs), len(self.f_scales)), np.float32)
        for at, weights, values in self.blocks:
            rows = (weights.T * signs[:, None]).reshape(-1, len(weights))
            heights[:, at] = self._heights(rows @ values, at, len(signs))
        if len(self.scattered):
            moments = signs[:, self.starts] @ self.by_person
            heights[:, self.scattered] = self._heights(moments, self.scattered, len(signs))
        return heights

    def _heights(self, moments: Floats, at: Ints | slice, count: int) -> Floats:
        moments = moments.reshape(count, self.width, -1)
        roots, variances = (
            np.empty(moments[:, 0].shape, np.float32),
            np.ascontiguousarray(self.variances[:, at]),
        )
        if len(variances) == 1:
            _t(moments, variances[0], roots)
        else:
            _root_of_f(moments, variances, self.f_scales[at], self.columns, roots)
        _to_heights(roots, self.table_of[at], self.tables, self.signed)
        return roots


def estimate(
    data: Floats, design: Design, contrast: Contrast, cover: Coverage, *, adjusted: bool = True
) -> linear.Estimates:
    """Without `adjusted`, by the plain sandwich. `n` counts people."""
    return fit(data, design, contrast, cover, adjusted=adjusted)[0]


def fit(
    data: Floats, design: Design, contrast: Contrast, cover: Coverage, *, adjusted: bool = True
) -> tuple[linear.Estimates, SandwichModel]:
    pooled, residuals = linear.fit(data, design, contrast, cover)
    rank, starts, values = residuals.rank, design.first_visits, residuals.values
    size, columns = data.shape[1], residuals.basis.shape[1]
    roots, inflation, df, f_scales = np.full((4, size), np.nan)
    variances = np.zeros((rank * (rank + 1) // 2, size), np.float32)
    blocks, scattered, by_person = list[tuple[Ints | slice, Floats, Floats]](), [], []
    tested = np.flatnonzero(pooled.tested)
    ordered = tested[np.argsort(cover.pattern[tested], kind="stable")]
    for at in filter(len, np.split(ordered, np.flatnonzero(np.diff(cover.pattern[ordered])) + 1)):
        kind = cover.pattern[at[0]]
        basis = cover.present[kind, :, None] * residuals.basis @ residuals.whitening[kind]
        if (own := _weights(basis, rank, starts, adjusted)).df < LEAST_DF:
            continue
        df[at], f_scales[at] = own.df, own.f_scale
        for part in np.split(at, range(_CHUNK, len(at), _CHUNK)):
            roots[part], inflation[part], variances[:, part] = _observed(
                own, values[:, part], starts
            )
        weights = own.moments.astype(np.float32)
        if len(at) > size / 2:  # the few others are worked out in vain, which spares a copy
            blocks.insert(0, (slice(None), weights, values))
        elif len(at) >= _OWN_PRODUCT:
            blocks.append((at, weights, np.ascontiguousarray(values[:, at])))
        else:
            scattered.append(at)
            by_person.append(np.add.reduceat(weights[:, :, None] * values[:, None, at], starts))

    is_tested = np.isfinite(roots)
    variances[:, ~is_tested] = 0
    steps, table_of = np.unique(
        np.rint(np.log(np.where(is_tested, df, 1)) / _DF_STEP), return_inverse=True
    )
    model = SandwichModel(
        starts,
        columns,
        residuals.signed,
        blocks,
        np.concatenate([np.zeros(0, int), *scattered]),
        np.concatenate(by_person, axis=2).reshape(len(starts), -1) if by_person else np.zeros(0),
        variances,
        np.nan_to_num(f_scales).astype(np.float32),
        table_of,
        tabulate(two_sided_z, rank, np.exp(steps * _DF_STEP)),
    )
    people = np.add.reduceat(cover.present, starts, axis=1, dtype=int) > 0
    estimates = replace(
        pooled,
        tested=is_tested,
        n=people.sum(axis=1)[cover.pattern],
        df=df,
        effect=np.where(is_tested, pooled.effect, np.nan),
        standard_error=pooled.standard_error * np.sqrt(inflation * pooled.df),
        statistic=roots**2 if contrast.is_f else roots,
        p=linear.stored_p(scipy.special.fdtrc(rank, df, roots**2), is_tested),
        partial_r=np.where(is_tested, pooled.partial_r, np.nan),
        unexplained=pooled.standard_error * np.sqrt(pooled.df),
    )
    return estimates, model


def _observed(weights: _Weights, values: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    """By location: t or √F; the effect's variance over the residual squares; and A's entries."""
    rank, values = weights.shares.shape[1], values.astype(np.float64)
    b = weights.basis.T @ values
    rest = values - weights.basis @ b

    def sandwich(of: Floats) -> Floats:
        shares = np.add.reduceat(weights.shares[:, :, None] * of[:, None], starts)
        return np.einsum("ikv,imv->vkm", shares, shares)

    variance, under_null, effect = sandwich(rest), sandwich(values), b[-rank:].T
    is_real = np.linalg.eigvalsh(variance)[:, 0] > 1e-12
    variance[~is_real] = np.eye(rank)
    wald = (effect * np.linalg.solve(variance, effect[:, :, None])[:, :, 0]).sum(axis=1)
    roots = np.sqrt(wald * weights.f_scale) * (np.sign(effect[:, 0]) if rank == 1 else 1)
    inflation = variance[:, 0, 0] / (rest**2).sum(axis=0)
    entries = under_null[:, *np.tril_indices(rank)].T
    return np.where(is_real, roots, np.nan), np.where(is_real, inflation, np.nan), entries


@kernel
def _t(moments: Array, variances: Array, roots: Array) -> None:
    columns, least = moments.shape[1] // 2, np.float32(_LEAST_VARIANCE)
    for k in range(len(moments)):
        out = roots[k]
        out[:] = variances
        for column in range(columns):
            b, e = moments[k, column], moments[k, columns + column]
            for v in range(len(out)):
                out[v] -= b[v] * e[v]
        effect = moments[k, columns - 1]
        for v in range(len(out)):
            out[v] = effect[v] / np.sqrt(max(out[v], least * variances[v])) if variances[v] else 0


@kernel
def _root_of_f(moments: Array, variances: Array, scales: Array, columns: int, roots: Array) -> None:
    rank = int(np.sqrt(2 * len(variances)))
    lower, whitened = np.empty((rank, rank)), np.empty(rank)
    for k in range(len(moments)):
        for v in range(roots.shape[1]):
            wald, entry = 0.0, 0
            for i in range(rank if variances[0, v] else 0):  # Cholesky's factor, row by row
                whitened[i] = moments[k, columns - rank + i, v]
                for j in range(i + 1):
                    value = 1.0 * variances[entry, v]
                    for c in range(columns):
                        value -= moments[k, c, v] * moments[k, (entry + 1) * columns + c, v]
                    for c in range(j):
                        value -= lower[i, c] * lower[j, c]
                    if j < i:
                        lower[i, j] = value / lower[j, j]
                        whitened[i] -= lower[i, j] * whitened[j]
                    else:
                        lower[i, i] = np.sqrt(max(value, _LEAST_VARIANCE * variances[entry, v]))
                    entry += 1
                whitened[i] /= lower[i, i]
                wald += whitened[i] ** 2
            roots[k, v] = np.sqrt(wald * scales[v])


@kernel
def _to_heights(roots: Array, table_of: Array, tables: Array, signed: bool) -> None:
    for k in range(len(roots)):
        out = roots[k]
        for v in range(len(out)):
            height = looked_up(tables, table_of[v], abs(out[v]))
            out[v] = np.copysign(height, out[v]) if signed else height
