"""`gpfem export`, `gpfem spectrum` and `gpfem plot`, which take a stored result."""

import time
from contextlib import closing
from dataclasses import asdict
from typing import Any

from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.api.result import Result, load
from gpfem.api.spectrum import Request
from gpfem.cli import report
from gpfem.cli.session import Session
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root, single_threaded
from gpfem.output import folder as folders
from gpfem.output.evolution_files import draw_evolution
from gpfem.output.export import export_state
from gpfem.output.result_files import write_pictures
from gpfem.output.samples import Quantity
from gpfem.output.sweep_files import draw_overview, read_record
from gpfem.run.inputs import load_stored
from gpfem.run.no_state import require_envelope


def export(session: Session) -> int:
    options = session.options
    problem, stored = load_stored(options.folder, session.comm)
    warnings = export_state(
        require_envelope(stored),
        options.points,
        options.output,
        options.force,
        stored.carrier,
        Quantity(options.momentum, options.column),
        problem.units,
    )
    session.warn(warnings)
    session.progress.line(f"the samples are in {options.output}")
    return 0


def spectrum(session: Session) -> int:
    def busy(activity: str) -> None:
        session.progress.busy(time.perf_counter() - session.started, activity)
        session.signals.stop_if_received()

    result = load(session.options.folder, session.comm)
    session.signals.note_from_now()
    with heartbeat.listening(busy), closing(session.progress):
        answer = _spectrum(session, result)
    session.warn(answer["warnings"])
    session.answer(answer, report.spectrum_text)
    return 0


def _spectrum(session: Session, result: Result) -> dict[str, Any]:
    def report_level(unknowns: int, error: float) -> None:
        seconds = time.perf_counter() - session.started
        session.progress.line(
            f"{seconds:7.1f} s  {unknowns:,} unknowns  largest estimated error {error:.1e}"
        )

    options = session.options
    request = Request(options.operator, options.count, options.accuracy)
    spectrum = single_threaded(result._spectrum)(request, report_level)
    errors = spectrum.error_estimates
    answer = {
        "operator": spectrum.operator,
        "eigenvalues": spectrum.eigenvalues.tolist(),
        "error_estimates": [None] * options.count if errors is None else errors.tolist(),
        "chemical_potential": result.chemical_potential,
        "warnings": spectrum.warnings,
    }
    if spectrum.growth_rates is not None:
        answer["growth_rates"] = spectrum.growth_rates.tolist()
        if units := result._problem.units:
            answer["frequencies_hz"] = (units.frequency * spectrum.eigenvalues).tolist()
    if options.operator == "hessian":
        answer["stability"] = result.summary["stability"]
    if options.rates:
        rates = result.rates()
        derived = {"step_limit": rates.step_limit, "best_step": rates.best_step}
        contractions = {
            "contraction_at_1": rates.contraction(1),
            "contraction_at_best_step": rates.contraction(rates.best_step),
        }
        answer["rates"] = asdict(rates) | derived | contractions
    if options.eigenfunctions:
        path = session.result_folder() / f"{options.operator}.pvd"
        spectrum.write(path, plots=not options.no_plots)
    return answer


def plot(session: Session) -> int:
    folder = session.result_folder()
    if (folder / folders.SWEEP).exists():
        on_root(session.comm, lambda: draw_overview(folder, read_record(folder)))
    else:
        problem, stored = load_stored(session.options.folder, session.comm)
        if stored.moment:
            on_root(session.comm, lambda: draw_evolution(folder, problem, stored.summary["series"]))
        vortices = vortices_of_each(require_envelope(stored))
        session.warn(write_pictures(folder, problem, stored, vortices))
    session.progress.line(f"pictures are in {folder}")
    return 0
