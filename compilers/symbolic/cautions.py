"""Models that are well formed, but rarely what their author meant."""

from collections.abc import Iterator

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.statement import Statement


def cautions(statement: Statement) -> Iterator[str]:
    calipers = {symbol for symbol, stated in statement.differences.items() if stated.has_caliper}
    intersected = any(ball.has(symbol) for ball in statement.ball.atoms(ex.IntersectedSet) for symbol in calipers)
    if intersected or (calipers and len(statement.differences) > 1):
        yield (
            "The limits here do not bind one pair: each Lipschitz space pairs the units in its own way, and in F & G "
            "either space may answer for a unit alone. For several limits on the same pair, use one space, as in "
            'Space.lipschitz(caliper={"age": 2, "bmi": 1}) or with Caliper.on(...) & Caliper.on(...).'
        )
