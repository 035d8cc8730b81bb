"""Each engine beside its peer, in one run. Usage: speed.py [row ...]"""

import math
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import composed
import numpy as np
import outcomes
import own_spaces
import pairing
import peers
from measuring import cps, measure, paper, piqp, report, shifted

from ednm_dsl import Kernel, Space, Weights, n1

FREE, PAIRS = Weights.probability(), Weights.subset(n1)
KERNEL, CPS_KERNEL = Space.kernel(Kernel.gaussian(math.sqrt(10))), Space.kernel(Kernel.gaussian(4))


def kernel():
    ours, peer = measure(KERNEL @ FREE, shifted, 1000, 4000), piqp()
    ratio, apart = peer.seconds / ours.seconds, abs(ours.error - peer.error)
    verdict = f"{ratio:.1f}x faster (target 40), errors {apart:.1e} apart (target 1e-6)"
    report("kernel @ probability, 1,000 x 4,000", ours, peer, verdict, ratio >= 40 and apart <= 1e-6)


def kernel_large():
    ours, peer = measure(KERNEL @ FREE, shifted, 2000, 100_000), piqp()
    ratio = ours.seconds / peer.seconds
    met = ratio <= 1 and ours.gigabytes <= 3 and ours.status == "optimal"
    report("kernel @ probability, 2,000 x 100,000", ours, peer, f"{ratio:.2f} of the time (target 1, 3 GB)", met)


def kernel_cps():
    for lam in (0, 0.1):
        ours, peer = measure((CPS_KERNEL @ FREE).regularized(lam), cps), piqp()
        ratio = peer.seconds / ours.seconds
        met = ratio >= 20 and ours.status == "optimal"
        report(
            f"kernel @ probability, CPS, lam {lam}",
            ours,
            peer,
            f"1/{ratio:.0f} of the time (target 1/20)",
            met,
        )


def linear():
    ours, tenth = (measure(Space.linear() @ FREE, shifted, k, 100 * k) for k in (10_000, 1000))
    ratio = ours.seconds / tenth.seconds
    met = ratio <= 15 and ours.gigabytes <= 2 and ours.status == "optimal"
    report(
        "linear @ probability, 10,000 x 1,000,000",
        ours,
        tenth,
        f"{ratio:.1f}x a tenth (target 15, 2 GB)",
        met,
    )


def multisubset():
    model = Space.kernel(Kernel.gaussian(1)) @ Weights.multisubset(n1)
    quick = [measure(model, paper, seed) for seed in range(10)]
    patient = [measure(model, paper, seed, time_limit=30) for seed in range(10)]
    peer = measure(peers.multisubset_by_scip, paper, 0)
    share = max(result.seconds for result in quick) / peer.seconds
    excess = statistics.median(a.error / b.error - 1 for a, b in zip(quick, patient, strict=True))
    verdict = f"at most {share:.3f} of the time (target 0.1); median {excess:.1%} above its own 30 s (target 5%)"
    met = share < 0.1 and quick[0].error < peer.error and excess <= 0.05
    report("kernel @ multisubset(n1), the paper's study, n = 300", quick[0], peer, verdict, met)


def subset():
    ours, relaxed = (measure(CPS_KERNEL @ weights, cps) for weights in (PAIRS, Weights.bounded(1 / n1)))
    ratio = ours.seconds / relaxed.seconds
    verdict = f"{ratio:.1f}x the relaxation (target 5), bound {ours.bound:.6g}"
    report("kernel @ subset(n1), CPS", ours, relaxed, verdict, ratio <= 5 and ours.bound > 0)


def pairs():
    ours, peer = (measure(solver, shifted, 5000, 50_000) for solver in (Space.lipschitz() @ PAIRS, peers.assignment))
    ratio, memory = peer.seconds / ours.seconds, ours.gigabytes / peer.gigabytes
    met = ratio >= 4 and memory <= 0.25 and math.isclose(ours.error, peer.error)
    verdict = f"{ratio:.1f}x faster (target 4), {memory:.2f} of the memory (target 0.25)"
    report("Lipschitz @ subset(n1), 5,000 x 50,000", ours, peer, verdict, met)


def pairs_large():
    ours = measure(Space.lipschitz() @ PAIRS, shifted, 100_000, 1_000_000, 5)
    met = ours.status == "optimal" and ours.gigabytes <= 4
    report("Lipschitz @ subset(n1), 100,000 x 1,000,000", ours, "none fits", "target optimal in 4 GB", met)


def neighbours():
    ours, peer = (measure(s, shifted, 100_000, 1_000_000, 5) for s in (Space.lipschitz() @ FREE, peers.kd_tree))
    ratio = ours.seconds / peer.seconds
    report("Lipschitz @ probability, 100,000 x 1,000,000", ours, peer, f"{ratio:.2f}x (target 2)", ratio <= 2)


def ate_neighbours():
    model = Space.lipschitz() @ FREE
    ours, att = (measure(each, shifted, 500_000, 500_000, 5) for each in (model.targeting("ATE"), model))
    verdict = f"{ours.seconds / att.seconds:.1f}x the ATT, whose target is a quarter of both arms' (target 2 GB)"
    report("Lipschitz @ probability, ATE, 1,000,000 rows", ours, att, verdict, ours.gigabytes <= 2)


def small():
    study, slowest = paper(0), 0.0
    for name, space in peers.SMALL_SPACES.items():
        for weights, cap in ((FREE, None), (Weights.bounded(1 / n1), 1 / study.n1)):
            for lam in (0, 0.1):
                model, inputs = (space @ weights).regularized(lam), peers.arrays(study)
                ours, objective = _repeated(lambda: model.solve(study).objective)  # noqa: B023
                peer, peer_objective = _repeated(lambda: peers.by_hand(name, *inputs, cap, lam))  # noqa: B023
                slowest = max(slowest, ours / peer)
                print(
                    f"  {name} @ {weights}, lam {lam}: {1e3 * ours:.1f} ms against {1e3 * peer:.1f} ms, "
                    f"objective {objective:.6f} against {peer_objective:.6f}"
                )
    verdict = f"at worst {slowest:.2f} of the time (target 1)"
    report("continuous models at n = 300", "above", "hand-written CVXPY", verdict, slowest <= 1)


def _repeated(solve):
    times, result = [], solve()
    for _ in range(9):
        start = time.perf_counter()
        solve()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _analysis():
    study = shifted(300_000, 700_000, 5)
    match = (Space.linear() @ FREE).solve(study)
    start = time.perf_counter()
    match.estimate(np.random.default_rng(1).normal(size=1_000_000))
    match.balance()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def analysis():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, peak = pool.submit(_analysis).result()
    report(
        "estimate and balance, 1,000,000 rows",
        f"{seconds:.3g} s, {peak:.2f} GB",
        "none",
        "target 2 GB",
        peak <= 2,
    )


ROWS = [
    kernel,
    kernel_large,
    kernel_cps,
    linear,
    multisubset,
    subset,
    pairs,
    pairs_large,
    neighbours,
    ate_neighbours,
    analysis,
    small,
    *composed.ROWS,
    *pairing.ROWS,
    *own_spaces.ROWS,
    *outcomes.ROWS,
]

if __name__ == "__main__":
    by_name = {row.__name__: row for row in ROWS + composed.SLOW_ROWS}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Unknown rows {sorted(unknown)}. Choose from {list(by_name)}.")
    for name in sys.argv[1:] or [row.__name__ for row in ROWS]:
        by_name[name]()
