"""The outcome of a convergence study: its order, tables and plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..statistics.intervals import student_factor
from ..storage.atomic import write_text
from ..support.arguments import fraction
from ..support.tables import Rows, csv_table, latex_table, plain_table
from ..support.types import Array, Comm, PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Local orders scatter by this much at least. Two levels cannot show it, so they give an interval
# only where the sampling error is larger.
_USUAL_SCATTER = 0.05


class ConvergenceResult:
    """What the convergence studies return.

    Attributes:
        sizes: the values of dt, of the cell width h, or of the cost.
        errors: the root-mean-square error at each.
        stderr: the standard errors of those.
        order: the least-squares slope on log-log axes, positive when the error falls.
        local_orders: the slopes between neighbouring levels.
        predicted_order: the order that theory gives for this problem and scheme.
    """

    def __init__(
        self,
        variable: str,
        sizes: Array,
        squares: Array,
        covariance: Array,
        predicted_order: float,
        samples: int,
        seed: int,
        solution_norm: float,
        comm: Comm,
    ) -> None:
        self.variable, self.sizes, self.predicted_order = variable, sizes, predicted_order
        self.samples, self.seed, self.solution_norm = samples, seed, solution_norm
        self._comm, self._sign = comm, -1 if variable == "cost" else 1
        self.errors = np.sqrt(squares)
        x = self._sign * np.log(sizes)
        x -= x.mean()
        with np.errstate(all="ignore"):
            y, slope = np.log(self.errors), x / (x @ x)
            # The delta method, with the correlation that shared paths put between the levels.
            log_covariance = covariance / (4 * np.outer(squares, squares))
            self.stderr = self.errors * np.sqrt(np.maximum(np.diag(log_covariance), 0))
            self.local_orders = np.diff(y) / np.diff(x)
            self.order = float(slope @ y)
            self._sampling_error = float(np.sqrt(np.maximum(slope @ log_covariance @ slope, 0)))
            misfit = y - y.mean() - self.order * x
        self._fit_error = float(np.sqrt(misfit @ misfit / max(len(x) - 2, 1) / (x @ x)))

    def __getstate__(self) -> dict[str, object]:
        # Only MPI's own communicators can leave the process.
        return vars(self) | {"_comm": MPI.COMM_SELF if self._comm.size == 1 else MPI.COMM_WORLD}

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """For ``order``: the sampling error and the scatter about a straight line, combined."""
        level = fraction("level", level)
        if len(self.sizes) == 2 and self._sampling_error < _USUAL_SCATTER:
            return -math.inf, math.inf
        half = np.hypot(
            student_factor(level, max(self.samples - 1, 1)) * self._sampling_error,
            student_factor(level, max(len(self.sizes) - 2, 1)) * self._fit_error,
        )
        return float(self.order - half), float(self.order + half)

    @property
    def order_interval(self) -> tuple[float, float]:
        """The 95% confidence interval of ``order``."""
        return self.confidence_interval()

    def rows(self, exact: bool = False) -> Rows:
        """The table as strings, rounded for reading unless ``exact``."""
        formats = (".17g",) * 4 if exact else (".6g", ".3e", ".1e", ".2f")
        rows = [[self.variable, "error", "standard error", "local order"]]
        for values in zip(self.sizes, self.errors, self.stderr, [None, *self.local_orders]):
            rows.append(["" if v is None else format(v, f) for v, f in zip(values, formats)])
        return rows

    def __repr__(self) -> str:
        lower, upper = self.order_interval
        interval = f"95% interval {lower:.2f} to {upper:.2f}"
        if math.isinf(upper):
            interval = "two levels give no interval"
        elif np.isnan(self._sampling_error):
            interval = "one sample has no standard error" if self.samples == 1 else "no interval"
        return (
            f"{plain_table(self.rows())}\norder {self.order:.2f} ({interval}), predicted "
            f"{self.predicted_order:.3g}; {self.samples} samples, seed {self.seed}"
        )

    def to_csv(self, path: PathLike | None = None) -> str:
        """The table as CSV, also written to ``path`` if given."""
        return self._export(csv_table(self.rows(exact=True)), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """The table as a LaTeX tabular, also written to ``path`` if given."""
        return self._export(latex_table(self.rows()), path)

    def _export(self, text: str, path: PathLike | None) -> str:
        if path is not None:
            write_text(path, text)
        return text

    def plot(
        self, *, ax: Axes | None = None, label: str = "measured", **style: object
    ) -> Axes | None:
        """The errors with bars of two standard errors, beside the predicted slope."""
        from matplotlib.ticker import LogLocator, NullFormatter

        from ..plot.axes import axes_or_draft

        ax = axes_or_draft(self._comm, ax)
        bars = ax.errorbar(
            self.sizes,
            self.errors,
            2 * np.nan_to_num(self.stderr),
            **{"marker": "o", "capsize": 3, "label": f"{label}: order {self.order:.2f}", **style},
        )
        guide = (self.sizes / self.sizes[-1]) ** (self._sign * self.predicted_order)
        ax.plot(
            self.sizes,
            0.7 * self.errors[-1] * guide,
            ":",
            color=bars[0].get_color(),
            label=f"slope {self._sign * self.predicted_order:.3g}",
        )
        ax.set(xscale="log", yscale="log", xlabel=self.variable, ylabel="RMS L² error")
        if self.sizes.max() < 30 * self.sizes.min():  # the default labels would collide
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.legend(fontsize="small")
        return None if self._comm.rank else ax
