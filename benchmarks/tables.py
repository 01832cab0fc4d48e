"""Tables as real ensembles have them: categories, noise, many rows, two fidelities, jumps and heavy tails."""

import contextlib
import io
from collections.abc import Callable
from functools import partial

import numpy as np

import umfast
from umfast_surrogate.common import Array

from . import ensembles as e
from .measure import FIRST_SEED, duration, header, in_fresh_process, in_fresh_processes, row, timed


def _over_seeds(work: Callable[[int], object], count: int) -> Array:
    return np.array(in_fresh_processes([partial(work, seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]))


def _categorical_points(count: int, rng: np.random.Generator) -> Array:
    return np.column_stack([rng.random((count, 3)), rng.permutation(count) % 3])


def _one_hot(x: Array) -> Array:
    return np.column_stack([x[:, :3], np.eye(3)[x[:, 3].astype(int)]])


def _indices(function: e.Function) -> Array:
    """Return the first-order and total indices, by Gauss quadrature on a full grid."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    axes, masses = [(nodes + 1) / 2] * 3 + [np.arange(3.0)], [weights / 2] * 3 + [np.full(3, 1 / 3)]
    grid, mass = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), np.einsum("i,j,k,l->ijkl", *masses)
    y = function(grid.reshape(-1, 4)).reshape(mass.shape)
    y -= (mass * y).sum()

    def explained(averaged: tuple[int, ...]) -> float:
        return ((mass * y).sum(averaged) ** 2 / mass.sum(averaged)).sum() / (mass * y**2).sum()

    return np.array([[explained(tuple({0, 1, 2, 3} - {j})), 1 - explained((j,))] for j in range(4)])


def _category(seed: int) -> list[float]:
    rng, function = np.random.default_rng(seed), e.with_a_category(seed)
    x, fresh = _categorical_points(90, rng), _categorical_points(3000, rng)
    ours = umfast.fit_data(x, function(x), inputs=f"uniform(0,1)*3, choice({','.join(e.ALLOYS)})")
    one_hot = umfast.fit_data(_one_hot(x), function(x), inputs="uniform(0,1)*6")
    (found,) = umfast.analyze(ours)["outputs"]
    indices = [[found[kind][name]["value"] for kind in ("first_order", "total")] for name in ours.input_names]
    errors = e.error(ours.mean(fresh), function(fresh)), e.error(one_hot.mean(_one_hot(fresh)), function(fresh))
    return [*errors, abs(indices - _indices(function)).max()]


def categories() -> None:
    ours, one_hot, indices = _over_seeds(_category, 24).T
    ratio = np.exp(np.mean(np.log(ours / one_hot)))
    header("a category of 3 levels and 90 rows, 24 models", "measured", "target")
    row("error over that of one-hot columns: geometric mean", f"{ratio:.2f}", "1", met=ratio <= 1)
    row("models where it is at most 1; the worst", f"{(ours <= one_hot).sum()}; {(ours / one_hot).max():.2f}", "")
    row("largest error of a Sobol' index", f"{indices.max():.3f}", "0.02", met=indices.max() <= 0.02)


def _epidemic(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    x, fresh = rng.random((1500, 2)), rng.random((2000, 2))
    y, repeats = e.epidemic(x, rng), e.epidemic(np.repeat(fresh, 400, axis=0), rng).reshape(-1, 400)
    ours, plain = (umfast.fit_data(x, y, inputs="uniform(0,1)*2", transform=own) for own in ("auto", "none"))
    truth, held = repeats.mean(axis=1), (abs(repeats - ours.mean(fresh)) <= 1.96 * ours.std(fresh)).mean(axis=1)
    edges = np.quantile(truth, [0.2, 0.4, 0.6, 0.8]), np.linspace(truth.min(), truth.max(), 6)[1:-1]
    fifths = [100 * held[np.digitize(truth, own) == k].mean() for own in edges for k in range(5)]
    share = umfast.analyze(ours)["outputs"][0]["noise_share"]["value"]
    errors = (e.error(fit.mean(fresh), truth) for fit in (ours, plain))
    return [*fifths, *errors, share, repeats.var(axis=1).mean() / repeats.var()]


def stochastic() -> None:
    figures = _over_seeds(_epidemic, 8)
    header("the epidemic, 1500 rows, 8 seeds", "measured", "target")
    for title, fifths in (("of the points", figures[:, :5]), ("of the range", figures[:, 5:10])):
        medians, inside = np.median(fifths, axis=0), (fifths >= 90) & (fifths <= 99)
        shown = f"{', '.join(f'{held:.0f}' for held in medians)} %; {inside.sum()} of {inside.size} on target"
        row(f"coverage in each fifth {title}, by rising mean", shown, "90 to 99 %", met=inside.all())
    ours, plain, share, true_share = np.median(figures[:, 10:], axis=0)
    row("error of the mean", f"{ours:.3f}", f"{plain:.3f}, with no transform", met=ours <= 1.1 * plain)
    row("the noise's share of the variance", f"{share:.3f}", f"{true_share:.3f}", met=abs(share - true_share) < 0.05)


def _large(function: e.Function, size: int, rows: int) -> tuple[float, float]:
    rng = np.random.default_rng(FIRST_SEED)
    x, fresh = rng.random((rows, size)), rng.random((5000, size))
    umfast.fit_data(x[:30], x[:30, 0] ** 0.5)  # That compiles or loads the loops.
    time, fit = timed(
        partial(umfast.fit_data, x, function(x) + 0.5 * rng.normal(size=rows), inputs=f"uniform(0,1)*{size}")
    )
    return time, e.error(fit.mean(fresh), function(fresh))


def large_tables() -> None:
    header("under a noise of 0.5", "true error", "time", "memory", "target")
    before = np.inf
    for rows in (2000, 20_000, 200_000):
        (time, error), peak = in_fresh_process(_large, e.ripple, 2, rows)
        met = time <= 15 * before and (rows != 20_000 or (error < 0.1 and time < 60 and peak < 2))
        target = {2000: "", 20_000: "0.1, 60 s, 2 GB", 200_000: "15 times the time"}[rows]
        row(f"sin 40a cos 33b, {rows:,} rows", f"{error:.3f}", duration(time), f"{peak:.2f} GB", target, met=met)
        before = time
    (time, error), peak = in_fresh_process(_large, e.rings, 5, 20_000)
    row("rings in 2 of 5 inputs, 20,000 rows", f"{error:.3f}", duration(time), f"{peak:.2f} GB", "")


def _two_fidelities(seed: int, name: str = "") -> list[float]:
    from smt.applications import MFK

    rng, (size, coarse, fine) = np.random.default_rng(seed), e.PUBLISHED_PAIRS.get(name) or e.two_fidelities(seed)
    many, few, fresh = (rng.random((count, size)) for count in (150, 12, 2000))
    fit = partial(umfast.fit_data, few, fine(few), inputs=f"uniform(0,1)*{size}")
    with contextlib.redirect_stdout(io.StringIO()):
        kriging = MFK(theta0=[1.0] * size, print_global=False)
        kriging.set_training_values(many, coarse(many), name=0)
        kriging.set_training_values(few, fine(few))
        kriging.train()
    both = fit(coarse=[(many, coarse(many))])
    errors = [
        e.error(mean, fine(fresh)) for mean in (both.mean(fresh), fit().mean(fresh), kriging.predict_values(fresh))
    ]
    return [*errors, both.error]


def two_fidelities() -> None:
    header(
        "150 coarse and 12 fine rows at other points",
        "fits",
        "error",
        "reported / true",
        "gain over the 12 alone",
        "gain over SMT's kriging",
        "fits ahead of SMT",
    )
    for name, count in {"generated": 18, **dict.fromkeys(e.PUBLISHED_PAIRS, 6)}.items():
        both, alone, kriging, reported = _over_seeds(partial(_two_fidelities, name=name), count).T
        error, ratio, *gains = np.median([both, reported / both, alone / both, kriging / both], axis=1)
        cells = (
            f"{count}",
            f"{error:.1e}",
            f"{ratio:.1f}",
            *(f"{gain:.3g}" for gain in gains),
            f"{(both < kriging).sum()}",
        )
        row(name, *cells, met=gains[0] >= 5 and gains[1] > 1)


def honesty(make: Callable[[int], e.Case], seed: int) -> tuple[float, float, str]:
    """Return the reported and the true error, and the warnings. Half of the seeds give a random table."""
    case, rng = make(seed), np.random.default_rng(seed)
    if seed // 2 % 2:
        x = case.draw(case.runs, rng)
        fit = umfast.fit_data(x, case.function(x), inputs=case.inputs)
    else:
        fit = umfast.fit(lambda x: case.function(x[None]), case.inputs, runs=case.runs, seed=seed)
    fresh = case.draw(50_000, rng)
    return fit.error, e.error(fit.mean(fresh), case.function(fresh)), " ".join(fit.info()["warnings"])


def warnings() -> None:
    header("seeded fits", "warned", "honest or warned", "target")
    for make, words in ((e.with_a_jump, "jump"), (e.with_a_heavy_tail, "heavy tail")):
        reported, true, said = _over_seeds(partial(honesty, make), 24).T
        ratios = np.maximum(reported.astype(float), 1e-6) / np.maximum(true.astype(float), 1e-6)
        good = ((abs(np.log(ratios)) <= np.log(4)) | (said != "")).sum()
        row(f"24 with a {words}", f"{(said != '').sum()}", f"{good}", "24", met=good == 24)
    warned = (_over_seeds(partial(honesty, e.clean), 36)[:, 2] != "").sum()
    row("36 clean ones", f"{warned}", "", "none warned", met=not warned)


def run() -> None:
    categories()
    stochastic()
    large_tables()
    two_fidelities()
    warnings()
