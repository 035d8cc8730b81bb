"""Rows for sums of spaces, side constraints and penalised kernels. `speed.py` runs them."""

import math

from demo import COVARIATES
from measuring import cps, measure, piqp, report, shifted

from ednm_dsl import Kernel, Space, Weights, n1

FREE, PAIRS, LINEAR, LIPSCHITZ = Weights.probability(), Weights.subset(n1), Space.linear(), Space.lipschitz()
GAUSSIAN = Space.kernel(Kernel.gaussian(4))
ADDITIVE = sum(Space.kernel(Kernel.gaussian()).on(name) for name in COVARIATES)
#: Each with its objective from a plain program, where one was written.
ON_CPS = {
    "10 * linear + Lipschitz": ((10 * LINEAR + LIPSCHITZ) @ FREE, 0.3194114),
    "pairs & balanced(0.05)": (LIPSCHITZ @ (PAIRS & Weights.balanced(COVARIATES, 0.05)), 0.4319519),
    "kernel & balanced(0), lam 0.1": ((GAUSSIAN @ Weights.balanced(COVARIATES)).regularized(0.1), 0.023564),
    "linear + kernel, lam 0.1": (((LINEAR + GAUSSIAN) @ FREE).regularized(0.1), 0.023564),
    "additive kernel, lam 0.1": ((ADDITIVE @ FREE).regularized(0.1), 0.023696),
    "kernel within marr and black, lam 0.1": ((GAUSSIAN.within("marr", "black") @ FREE).regularized(0.1), None),
    "linear @ at least n1 & balanced(0.1)": (
        LINEAR @ (Weights.subset(at_least=n1) & Weights.balanced(COVARIATES, 0.1)),
        None,
    ),
}
BALANCED_PAIRS = LIPSCHITZ @ (PAIRS & Weights.balanced([f"x{k}" for k in range(10)], 0.01))
PENALISED = (Space.kernel(Kernel.gaussian(math.sqrt(10))) @ FREE).regularized(1)


def composed_cps():
    for name, (model, objective) in ON_CPS.items():
        ours, peer = measure(model, cps), piqp()
        is_near = "at least" in name and (ours.objective <= 1.01 * ours.bound or ours.error <= 1e-4)
        is_right = (ours.status == "optimal" or is_near) and (not objective or abs(ours.objective - objective) <= 1e-6)
        share = ours.seconds / peer.seconds
        verdict = f"objective {ours.objective:.7g}, {share:.3f} of the time (target 0.25, 1.5 GB)"
        report(f"{name}, CPS", ours, peer, verdict, is_right and share <= 0.25 and ours.gigabytes <= 1.5)


def composed_large():
    ours, lone = (measure(space @ FREE, shifted, 10_000, 200_000) for space in (10 * LINEAR + LIPSCHITZ, LIPSCHITZ))
    ratio = ours.seconds / lone.seconds
    verdict = f"{ratio:.1f}x the lone Lipschitz solve (target 20)"
    report("10 * linear + Lipschitz, 10,000 x 200,000", ours, lone, verdict, ours.status == "optimal" and ratio <= 20)


def balanced_pairs():
    ours, peer = measure(BALANCED_PAIRS, shifted, 2000, 20_000), piqp()
    excess, share = ours.error / ours.bound - 1, ours.seconds / peer.seconds
    verdict = f"{excess:.3%} above its bound (target 0.1%), {share:.2f} of the time (target 1)"
    report("pairs & balanced(0.01), 2,000 x 20,000", ours, peer, verdict, excess <= 1e-3 and share <= 1)


def penalised():
    for treated, controls in ((2000, 20_000), (5000, 100_000)):
        ours = measure(PENALISED, shifted, treated, controls, check=True)
        ratio = ours.seconds / ours.check_seconds
        met = ours.status == "optimal" and ratio <= 6 and ours.gigabytes <= 3
        peer = f"model.error on the answer, {ours.check_seconds:.3g} s"
        report(f"kernel, lam 1, {treated:,} x {controls:,}", ours, peer, f"{ratio:.1f}x (target 6, 3 GB)", met)


def rough_kernel():
    """The loop alone needs a landmark for nearly every control here. This row is why a working set takes over."""
    balanced = Weights.balanced([f"x{k}" for k in range(10)], 0.01)
    ours = measure((Space.kernel(Kernel.laplacian()) @ balanced).regularized(0.01), shifted, 800, 2400)
    report("Laplacian kernel @ balanced(0.01), 800 x 2,400", ours, "none", "target optimal", ours.status == "optimal")


def _unjudged(name, ours):
    print(f"{name}\n  {ours}, objective {ours.objective:.6g}, bound {ours.bound:.6g}\n", flush=True)


def tenfold_cps():
    for name, (model, _) in ON_CPS.items():
        _unjudged(f"{name}, ten times CPS", measure(model, cps, 10))


def tenfold_pairs():
    _unjudged(
        "pairs & balanced(0.01), 20,000 x 200,000", measure(BALANCED_PAIRS, shifted, 20_000, 200_000, time_limit=120)
    )


def tenfold_penalised():
    _unjudged("kernel, lam 1, 20,000 x 200,000", measure(PENALISED, shifted, 20_000, 200_000))


def tenfold_large():
    _unjudged(
        "10 * linear + Lipschitz, 100,000 x 2,000,000",
        measure((10 * LINEAR + LIPSCHITZ) @ FREE, shifted, 100_000, 2_000_000, time_limit=1),
    )


def tenfold_registry():
    _unjudged("kernel, lam 1, 50,000 x 1,000,000", measure(PENALISED, shifted, 50_000, 1_000_000, time_limit=1))


ROWS = [composed_cps, composed_large, balanced_pairs, penalised, rough_kernel]
#: These run only when named. The last two stop at their first valid answer.
SLOW_ROWS = [tenfold_cps, tenfold_pairs, tenfold_penalised, tenfold_large, tenfold_registry]
