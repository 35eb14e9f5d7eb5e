"""`nnverify audit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnverify.cli import options
from nnverify.cli.answer import print_result
from nnverify.cli.progress import announcing_compilation, note, showing_progress
from nnverify.cli.status import DoesNotHold


def audit(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that `verify --out` wrote.")],
    problem: Annotated[
        Path | None, Option(metavar="FILE", help="Check against this problem, not the saved one.")
    ] = None,
    as_json: options.AsJson = False,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Check a saved result again, from its certificates alone."""
    from nnverify.auditing import audited
    from nnverify.model import wording
    from nnverify.parallel import Workers

    with (
        Workers(options.means(workers, scheduler)) as means,
        announcing_compilation(),
        showing_progress() as progress,
    ):
        found = audited(folder, problem, means, progress)
    print_result(found.result, as_json)
    for cause in found.rejections:
        note(f"A certificate was rejected. {cause}.")
    outcome = "confirmed" if found.confirms else "NOT confirmed"
    if found.confirms and wording.rests_on_samples(found.result):
        outcome += f" on fresh samples, {wording.confidence_text(found.result)}"
    (note if as_json else print)(f"The saved verdict, {found.claimed or 'none'}, is {outcome}.")
    if not found.confirms:
        raise DoesNotHold
