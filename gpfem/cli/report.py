"""What a run shows: one live line on a terminal, plain lines in a log, and results as text."""

import math
import shutil
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from gpfem.methods.journal import Record
from gpfem.output.summary_rows import stability_text, summary_rows

# The least seconds between two lines, and the most of silence. A terminal's line is overwritten,
# so it can be renewed often.
_ON_A_TERMINAL = (0.1, 2.0)
_IN_A_LOG = (5.0, 6.0)
# An eigenvalue with no error estimate is exact on its own space to about so many decimals.
_MOST_DECIMALS = 10


class Progress:
    """Writes to stderr, on one rank."""

    def __init__(self, speaks: bool) -> None:
        self._speaks, self._live = speaks, sys.stderr.isatty()
        self._between_lines, self._silence = _ON_A_TERMINAL if self._live else _IN_A_LOG
        self._stage, self._shown, self._open = "", time.monotonic(), False

    def line(self, text: str) -> None:
        self._write(text + "\n")
        self._open = False

    def close(self) -> None:
        if self._open:
            self._write("")
            self._open = False

    def __call__(self, record: Record) -> None:
        now = time.monotonic()
        if record.stage == self._stage and now < self._shown + self._between_lines:
            return
        self._stage = record.stage
        self._show(
            f"{record.seconds:7.1f} s  iteration {record.iteration:<5} E = {record.energy:<14.11g} "
            f"residual {record.residual:.1e}  {record.unknowns:,} unknowns  {record.stage}"
        )

    def advance(self, seconds: float, status: str) -> None:
        if time.monotonic() > self._shown + self._between_lines or not self._stage:
            self._stage = "evolution"
            self._show(f"{seconds:7.1f} s  {status}")

    def busy(self, seconds: float, activity: str) -> None:
        """Break a long silence."""
        if time.monotonic() > self._shown + self._silence:
            self._show(f"{seconds:7.1f} s  working: {activity}")

    def _show(self, text: str) -> None:
        self._shown = time.monotonic()
        if self._live:
            self._write(text[: shutil.get_terminal_size().columns - 1])
            self._open = True
        else:
            self.line(text)

    def _write(self, text: str) -> None:
        if self._speaks:
            # Whoever reads the log may have gone, as with `| head`; the solve goes on.
            with suppress(BrokenPipeError):
                print("\r\x1b[K" * self._open + text, end="", file=sys.stderr, flush=True)


def _aligned(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


def summary_text(summary: Mapping[str, Any]) -> str:
    return _aligned(summary_rows(summary))


def point_text(key: str, point: Mapping[str, Any]) -> str:
    if point["energy"] is None:
        return f"{key} = {point['value']:<10.6g} {point['stop_reason'].upper()}"
    return (
        f"{key} = {point['value']:<10.6g} E = {point['energy']:<16.10g} "
        f"L = {round(point['angular_momentum'], 4) + 0.0:<8.4f} "
        f"{point['vortices']['count']} vortices"
        + ("" if point["converged"] else f"  NOT CONVERGED ({point['stop_reason']})")
    )


def spectrum_text(answer: Mapping[str, Any]) -> str:
    """A line for each eigenvalue, with only the digits that hold."""
    rows = {}
    for k, (value, error) in enumerate(
        zip(answer["eigenvalues"], answer["error_estimates"], strict=True)
    ):
        text = _holding(value, error)
        if error is not None:
            text = f"{text:<14} (estimated error {error:.1e})"
        if "frequencies_hz" in answer and value:
            hertz = answer["frequencies_hz"][k]
            text += f"  {_holding(hertz, error and error * hertz / value)} Hz"
        if "growth_rates" in answer and (rate := answer["growth_rates"][k]):
            text += f"  grows at the rate {_holding(rate, error) if error else f'{rate:.6g}'}"
        rows[f"{k + 1:>3}"] = text
    if "stability" in answer:
        rows["stability"] = stability_text(answer["stability"])
    rows |= {name: f"{value:.10g}" for name, value in answer.get("rates", {}).items()}
    return _aligned(rows)


def _holding(value: float, error: float | None) -> str:
    """The value to as many decimals as its error leaves within half a unit of the last."""
    decimals = _MOST_DECIMALS
    if error:
        decimals = min(max(math.floor(-math.log10(2 * error)), 0), _MOST_DECIMALS)
    # Adding 0 turns −0 into 0.
    return f"{round(value, decimals) + 0.0:.{decimals}f}"
