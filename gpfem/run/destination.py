"""The folder that a solve, a sweep or an evolution writes to, and what it resumes from there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from gpfem.errors import InputError
from gpfem.linalg.mpi import on_root
from gpfem.output import folder as folders


@dataclass(frozen=True)
class Destination:
    """Where results are written, and what becomes of a result that is there already."""

    folder: Path
    resume: bool = False
    """Go on from the earlier result."""
    force: bool = False
    """Replace an earlier result that is not resumed."""
    plots: bool = True

    def claim[Earlier](
        self,
        comm: MPI.Comm,
        *,
        subject: str,
        resume_file: str,
        read: Callable[[Path], Earlier],
        differences: Callable[[Earlier], list[str]],
    ) -> Earlier | None:
        """Claim the folder, and return the earlier run to resume, or None to begin anew.

        `read` is given the path of `resume_file` in the folder. `differences` lists how what it
        read differs from the new run; any entry is an InputError, which calls the run a `subject`.
        Collective, and both functions are called on every rank.
        """
        if not self.resume:
            on_root(comm, lambda: folders.claim(self.folder, None, self.force))
            return None
        on_root(comm, lambda: folders.claim(self.folder, resume_file, self.force))
        path = self.folder / resume_file
        if not on_root(comm, path.exists):
            return None
        earlier = read(path)
        changes = differences(earlier)
        if changes:
            raise InputError(
                f"{self.folder}: cannot resume a different {subject}: {'; '.join(changes)}"
            )
        return earlier
