"""From a user's table to a scored fit, and its predictions back to a table."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from flexhost.calibration.destination import require_writable
from flexhost.calibration.hysteresis.fit import TableFit, fit_table
from flexhost.calibration.robust import spread
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing
from flexhost.controller.table import Table
from flexhost.models.base import Array

MOST_CHANNELS, MOST_ROWS = 6, 500_000
_FEWEST_ROWS = 30  # for each input
_FIRST_HEADING = "held_out"


@dataclass(frozen=True)
class Study:
    source: str
    input_labels: list[str]
    output_labels: list[str]
    inputs: Array
    outputs: Array
    fitted: int  # rows
    rate: float | None  # rows a second
    fit: TableFit
    notes: list[str]

    def document(self) -> dict[str, Any]:
        """Errors are RMS over the peak-to-peak output of the same rows. The worst output leads."""
        line = np.column_stack([np.ones(len(self.inputs)), self.inputs - self.inputs[0]])
        kept = np.flatnonzero(~self.fit.outliers)
        line = line @ np.linalg.lstsq(line[kept], self.outputs[kept], rcond=None)[0]
        later = np.arange(self.fitted, len(self.inputs))
        scores = {
            "heldout_rms_fraction": self._score(self.fit.predicted, later),
            "heldout_rms_fraction_without_spikes": self._score(self.fit.predicted, later[~self._spikes()]),
            "line_rms_fraction": self._score(line, later),
            "fitted_rms_fraction": self._score(self.fit.predicted, kept[kept >= self.fit.structure.taps]),
        }
        cycles = self.fit.resonances
        return {
            "ok": True,
            **{name: float(values.max()) for name, values in scores.items()},
            "outputs": {
                label: {name: values[n] for name, values in scores.items()}
                for n, label in enumerate(self.output_labels)
            },
            "fitted_rows": self.fitted,
            "heldout_rows": len(later),
            "outliers": int(self.fit.outliers.sum()),
            "model": asdict(self.fit.structure),
            "rate_hz": self.rate,
            "resonances_hz": cycles * self.rate if self.rate else None,
            "resonances_cycles_per_row": cycles,
            "notes": self.notes,
        }

    def _score(self, predicted: Array, rows: Any) -> Array:
        measured = self.outputs[rows]
        if not len(measured):
            return np.full(measured.shape[1], np.nan)
        size = np.ptp(measured, axis=0)
        return np.asarray(
            np.sqrt(np.mean((predicted[rows] - measured) ** 2, axis=0)) / np.where(size, size, np.nan)
        )

    def _spikes(self) -> Any:
        """Held-out rows far from their neighbours. A lasting miss is the model's, and has to count."""
        residual = self.outputs - self.fit.predicted
        lone = np.abs(residual - median_filter(residual, (7, 1), mode="mirror"))[self.fitted :]
        bound = np.maximum(8 * spread(residual), 0.05 * np.ptp(self.fit.predicted, axis=0))
        return (lone > bound).any(axis=1)


def study_table(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], holdout: float, rate: float | None
) -> Study:
    """Fit all but the last `holdout` of the rows."""
    if not 0 <= holdout < 1:
        raise InputError(f"--holdout is a share of the rows, from 0 to below 1, and not {holdout:g}.")
    if rate is not None and not 0 < rate < math.inf:
        raise InputError("--rate must be a positive number of rows a second.")
    if max(len(inputs), len(outputs)) > MOST_CHANNELS:
        raise InputError(f"A fit takes up to {MOST_CHANNELS} inputs and as many outputs.")
    columns = [table.column(name) for name in (*inputs, *outputs)]
    labels, values = [column.label for column in columns], np.column_stack([c.values for c in columns])
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Column {twice[0]!r} is named twice among --input and --output.")
    fitted, count = int(len(values) * (1 - holdout) + 1e-9), len(inputs)
    if fitted < _FEWEST_ROWS * count or len(values) > MOST_ROWS:
        raise InputError(
            f"{table.source} has {len(values)} rows, of which --holdout leaves {fitted} to fit. A fit needs "
            f"{_FEWEST_ROWS * count}, and takes a table of up to {MOST_ROWS}."
        )
    for label, column in zip(labels, values[:fitted].T, strict=True):
        if not np.ptp(np.quantile(column, [0.001, 0.999])) > 0:
            raise InputError(
                f"{table.source}: column {label!r} does not change in the first {fitted} rows, so there is "
                "nothing to fit. Check the column's name, or lower --holdout."
            )
    timed, notes = _timing(table)
    fit, rate = fit_table(values[:, :count], values[:fitted, count:]), rate or timed
    if not fit.turns_back:
        notes.append(
            "The input never turns back in the fitted rows, so they show no hysteresis. Lower --holdout."
        )
    if fit.outliers.any():
        first = table.place(int(fit.outliers.argmax()))
        notes.append(
            f"{fit.outliers.sum()} fitted rows were outliers and were left out, the first at {first}."
        )
    if len(fit.resonances) and rate is None:
        notes.append("The table has no time column. To see the resonances in Hz, give --rate.")
    return Study(
        table.source,
        labels[:count],
        labels[count:],
        values[:, :count],
        values[:, count:],
        fitted,
        rate,
        fit,
        notes,
    )


def check_prediction_path(path: Path | None) -> None:
    """Only an earlier prediction may be replaced, so that a slip of the hand cannot cost a recording."""
    if path is None:
        return
    require_writable(path)
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if not file.readline(200).startswith(f"{_FIRST_HEADING},measured".encode()):
                raise InputError(f"{path} exists, and --predict would write over it. Choose another name.")


def write_predictions(path: Path, study: Study) -> None:
    """One row for each of the table's, in its own units."""
    ends = [f"_{label}" for label in study.output_labels] if len(study.output_labels) > 1 else [""]
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([_FIRST_HEADING, *(kind + end for kind in ("measured", "predicted") for end in ends)])
        for row, values in enumerate(np.hstack([study.outputs, study.fit.predicted]).tolist()):
            writer.writerow([int(row >= study.fitted), *values])
        text.detach()


def _timing(table: Table) -> tuple[float | None, list[str]]:
    """The rate, if a column gives the time. The model counts in rows, so it runs without one."""
    for column in table.columns:
        if column.name in ("t", "time") and column.unit and column.unit.dimension == "time":
            if isinstance(column.content, str):
                break
            gaps = np.diff(column.values) * column.unit.scale
            if gaps.mean() > 0 and (np.abs(gaps - gaps.mean()) < 0.75 * gaps.mean()).all():
                return float(1 / gaps.mean()), []
            return None, [f"The steps of {column.label!r} are uneven. Lag and creep were fitted by row."]
    return None, []
