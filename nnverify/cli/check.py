"""`nnverify check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnverify.cli import options
from nnverify.cli.progress import announcing_compilation, note, showing_progress


def check(
    network: Annotated[Path, Argument(metavar="NETWORK", help="A network file.")],
    claim: Annotated[Path, Argument(metavar="PROPERTY.vnnlib", help="What must not happen.")],
    time_limit: options.TimeLimit = None,
    output: Annotated[
        str | None, Option(metavar="NAME", help="Which output, if the network has several.")
    ] = None,
    oracle: options.Oracle = "dense",
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Decide a VNN-LIB property of a network: sat, unsat or unknown."""
    import nnverify as nv

    try:
        with announcing_compilation(), showing_progress() as progress:
            progress("Searching", 0, 0)
            answer = nv.check(
                network,
                claim,
                output=output,
                time_limit=time_limit,
                oracle=oracle,
                workers=options.means(workers, scheduler),
            )
    except KeyboardInterrupt:
        print("unknown", flush=True)
        raise
    print(answer.text())
    if answer.reason:
        note(f"reason: {answer.reason}")
