"""One statement of the paper beside what is computed, and the verdict that follows from the two."""

from dataclasses import dataclass

_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Claim:
    what: str
    printed: str
    computed: float | str
    verdict: str


def number(what: str, printed: str, computed: float, stderr: float = 0.0) -> Claim:
    """It agrees if it rounds to the printed digits. `stderr` is that of a figure which the paper sampled."""
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    miss = abs(computed - float(printed)) - rounding
    verdict = "agrees" if miss <= 0 else "within noise" if miss <= _STANDARD_ERRORS * stderr else "differs"
    return Claim(what, printed, float(computed), verdict)


def choice(what: str, printed: str, computed: str) -> Claim:
    return Claim(what, printed, computed, "agrees" if computed == printed else "differs")


def conclusion(what: str, true: object) -> Claim:
    return Claim(what, "yes", "yes" if true else "no", "holds" if true else "fails")
