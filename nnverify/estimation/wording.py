"""An estimate in words, which never pass for a proof."""

from nnverify.estimation import Estimate
from nnverify.model.problem import Problem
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
    if found.cause:
        sentences.append(f"The likeliest failing run found {found.cause}.")
    return sentences


def outlook(found: Estimate, problem: Problem, horizon: int) -> str:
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
