"""An estimate in words, which never pass for a proof."""

from nnverify.estimation import Estimate
from nnverify.model.problem import Problem
from nnverify.model.result import Result
from nnverify.model.wording import lower_text, state_text, steps_text, upper_text


def estimate_sentences(
    found: Estimate, problem: Problem, horizon: int, searched: bool = True
) -> list[str]:
    low, high = lower_text(found.interval[0], 2), upper_text(found.interval[1], 2)
    start, within = state_text(found.state), f"within {steps_text(found.steps)}"
    origin = f"the worst initial state found, {start}" if searched else start
    if found.probability:
        spread = "" if low == high else f" (95% interval {low} to {high})"
        chance = lower_text(float(f"{found.probability:.2g}") * (1 + 1e-9), 2)
        outcome = f"the probability of failing {within} is about {chance}{spread}"
    else:
        outcome = f"no run was found that fails {within}"
        outcome += f", which suggests a probability under {high}" if found.interval[1] else ""
    sentences = [f"Estimate, not a proof: from {origin}, {outcome}."]
    if found.steps != horizon:
        effect = "would lower" if problem.property.terminal == 1 else "would raise"
        later = "arrivals" if problem.property.terminal == 1 else "failures"
        sentences.append(f"Runs were cut off there, and any later {later} {effect} it.")
    return sentences + _how(found)


def beside_proof(found: Estimate, result: Result) -> list[str]:
    """Word an estimate that is shown with a result. One that the bounds refute gives no figure."""
    for kind, each in (("proven", result.proven), ("sampled", result)):
        lower, upper = each.initial_bounds() or (0.0, 1.0)
        is_low = (found.probability or found.interval[1]) < lower
        if is_low or found.probability > upper:
            side = f"under the {kind} lower" if is_low else f"over the {kind} upper"
            refuted = f"An estimate by simulation came out {side} bound, and is left out."
            return [refuted, *_how(found)]
    sentences = estimate_sentences(found, result.problem, result.horizon)
    if result.verdict == "undecided":
        sentences.append(_outlook(found, result.problem, result.horizon))
    return list(filter(None, sentences))


def _how(found: Estimate) -> list[str]:
    return [f"The likeliest failing run found {found.cause}."] * bool(found.cause)


def _outlook(found: Estimate, problem: Problem, horizon: int) -> str:
    """Say what the estimate suggests about an undecided verdict."""
    (low, high), is_cut = found.interval, found.steps != horizon
    if high <= problem.threshold:
        if is_cut and problem.property.terminal == 0:
            return ""
        return (
            "That suggests that the property holds, and that the bounds are too loose to show it."
        )
    if low > problem.threshold:
        if is_cut and problem.property.terminal == 1 and found.cause.startswith("has reached no"):
            return ""
        return "That suggests that the property fails, so that no tighter bound would prove it."
    return "That is too near the threshold to suggest a verdict."
