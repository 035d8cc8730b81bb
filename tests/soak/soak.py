"""Many random models, on all cores. Usage: soak.py [count [first seed]]"""

import faulthandler
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from random_models import draw
from referee import Undecided, judge
from smaller_sets import check_refusal

#: A model of a dozen units takes well under a second, so after this many seconds it has hung.
PATIENCE = 120


class Hang(BaseException):
    """Not an `Exception`, so that no handler in the package can swallow it."""


def _hang(*_):
    raise Hang(f"no answer in {PATIENCE} s")


def outcome(seed):
    """The verdict on one model. Any fault raises: a wrong result or refusal, an exception of another kind, a hang."""
    signal.signal(signal.SIGALRM, _hang)
    signal.alarm(PATIENCE)
    # The alarm cannot interrupt compiled code; this ends the process instead.
    faulthandler.dump_traceback_later(2 * PATIENCE, exit=True, file=sys.__stderr__)
    try:
        case = draw(seed)
        verdict = judge(case)
        if verdict == "refused" and case.unmatched == "drop" and not case.allowed.is_signed:
            check_refusal(case)
        return verdict
    except Undecided:
        return "undecided"
    finally:
        signal.alarm(0)
        faulthandler.cancel_dump_traceback_later()


def _reported(seed):
    start = time.perf_counter()
    try:
        verdict, detail = outcome(seed), ""
    except (Exception, Hang) as fault:
        verdict, detail = "FAULT", f"{type(fault).__name__}: {fault}"
    if verdict not in ("optimal", "refused"):
        case, seconds = draw(seed), time.perf_counter() - start
        print(
            f"seed {seed}: {verdict} in {seconds:.1f} s. {detail}\n  {case.model!s:.300}, {case.unmatched}", flush=True
        )
    return verdict


def main(count=10_000, first=0):
    with ProcessPoolExecutor() as pool:
        verdicts = Counter(pool.map(_reported, range(first, first + count), chunksize=10))
    print(dict(verdicts))
    return bool(verdicts["FAULT"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
