"""Prints a result, for `verify` and `audit`."""

import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nnverify.formats.saved import Result


def print_result(result: "Result", as_json: bool) -> None:
    from nnverify.formats.saved import summary

    print(json.dumps(summary(result), indent=1) if as_json else _described(result), flush=True)


def _described(result: "Result") -> str:
    from nnverify.model import wording

    problem, (safe, unsafe, undecided) = result.problem, wording.share_texts(result)
    cells = f"{result.cells:,} cells, " if result.cells else ""
    shares = (
        f"Of {wording.whole_text(problem)}, {safe} is proven "
        f"({problem.threshold}, {result.horizon})-safe, "
        f"{unsafe} is proven unsafe and {undecided} is undecided."
    )
    lines = [
        f"Verdict: {wording.verdict_text(result)}",
        wording.verdict_sentence(result),
        wording.start_sentence(result),
        wording.flow_sentence(problem),
        wording.local_sentence(result) or shares,
        f"Method {result.method}, {cells}{result.seconds:.1f} s. "
        f"It stopped because {result.stopped}.",
    ]
    if result.advice:
        lines.append(f"For tighter bounds, {result.advice}.")
    return "\n".join(filter(None, lines))
