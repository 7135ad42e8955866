"""Choose a structure and fit it on the first rows of a recording. The other rows' outputs are never read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks, welch

from flexhost.calibration.hysteresis.regression import Rows, Structure, Terms
from flexhost.calibration.robust import spread
from flexhost.models.base import Array

_FOLDS, _BLOCKS = 5, 20  # whole blocks are left out, because neighbouring rows are alike
_WORTH = 0.95  # a richer structure must come below this share of the simpler one's error
_MOST_ROWS = 12_000
_MOST_TAPS = 1200  # of all inputs together
_OUTLIER = 6.0  # robust deviations
_LEAST_OUTLIER = 0.02  # of the output's range
_EXCITED, _FAINT = 1e-2, 1e-4  # of the inputs' highest power
_FEWEST_BANDS = 32
_FIRST_GUESS = Structure(taps=1, cubic=True, hysteresis=True, creep=True)


@dataclass(frozen=True)
class TableFit:
    structure: Structure
    predicted: Array  # for every row of the inputs
    outliers: NDArray[np.bool_]  # of the fitted rows
    turns_back: bool  # whether the fitted rows could show hysteresis at all
    frequency: Array  # cycles a row, where the inputs have power; empty if there are few taps
    gain: Array  # the most output that a unit of input causes at each `frequency`

    @property
    def resonances(self) -> Array:
        """In cycles a row, the strongest first."""
        peaks = find_peaks(np.log(self.gain), prominence=np.log(1.4))[0]
        peaks = peaks[self.gain[peaks] > 0.2 * self.gain.max(initial=0.0)]
        return np.asarray(self.frequency[peaks[np.argsort(-self.gain[peaks])]])


def fit_table(inputs: Array, outputs: Array) -> TableFit:
    """`outputs` has the rows to fit. `inputs` goes on through the rows that are only to be predicted."""
    fitted, centre = len(outputs), np.median(outputs, axis=0)
    size = np.ptp(np.quantile(outputs, [0.02, 0.98], axis=0), axis=0)
    size = np.where(size > 0, size, np.ptp(outputs, axis=0))
    scaled = np.clip((outputs - centre) / size, -1e3, 1e3)
    past = inputs[:fitted]
    fallen, risen = np.maximum.accumulate(past) - past, past - np.minimum.accumulate(past)
    turns_back = bool((np.minimum(fallen.max(axis=0), risen.max(axis=0)) > 0.1 * np.ptp(past, axis=0)).any())
    guess = replace(_FIRST_GUESS, hysteresis=turns_back, creep=turns_back)
    outliers = _robust_fit(Terms(past, fitted, guess), scaled)[1]
    terms = Terms(inputs, fitted, _choose(past, scaled, outliers, guess))
    weights, outliers = _robust_fit(terms, scaled)
    frequency, gain = _gain(terms, weights * size, fitted)
    return TableFit(
        terms.structure, centre + size * terms.predict(weights), outliers, turns_back, frequency, gain
    )


def _usable(terms: Terms, outliers: NDArray[np.bool_]) -> Rows:
    """Rows whose past is known. Of very many, a random sample, which no period of the input can alias."""
    rows = np.flatnonzero(~outliers)
    rows = rows[rows >= terms.structure.taps]
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS])


def _robust_fit(terms: Terms, outputs: Array) -> tuple[Array, NDArray[np.bool_]]:
    outliers = np.abs(outputs).max(axis=1) > 3
    for _ in range(6):
        rows = _usable(terms, outliers)
        matrix = terms.at(rows)
        weights = terms.solve(matrix.T @ matrix, matrix.T @ outputs[rows])
        residual = outputs - terms.predict(weights)[: len(outputs)]
        bound = np.maximum(_OUTLIER * spread(residual[rows]), _LEAST_OUTLIER)
        found = np.max(np.abs(residual - np.median(residual[rows], axis=0)) / bound, axis=1) > 1
        found[: terms.structure.taps] = False
        if (found == outliers).all() or found.mean() > 0.3:
            break
        outliers = found
    return weights, outliers


def _choose(inputs: Array, outputs: Array, outliers: NDArray[np.bool_], guess: Structure) -> Structure:
    """One part of the structure at a time, by cross-validation within the fitted rows."""

    @cache
    def error(structure: Structure) -> float:
        terms = Terms(inputs, len(inputs), structure)
        rows = _usable(terms, outliers)
        folds = [rows[rows * _BLOCKS // len(inputs) % _FOLDS == fold] for fold in range(_FOLDS)]
        parts = [(terms.at(fold), outputs[fold]) for fold in folds]
        sums = [(matrix.T @ matrix, matrix.T @ values) for matrix, values in parts]
        gram, moments = (np.sum(part, axis=0) for part in zip(*sums, strict=True))
        misses = [
            values - matrix @ terms.solve(gram - own_gram, moments - own_moments)
            for (matrix, values), (own_gram, own_moments) in zip(parts, sums, strict=True)
        ]
        return float(np.sqrt(np.mean(np.concatenate(misses) ** 2)))

    def simplest(candidates: Iterable[Structure]) -> Structure:
        errors = {candidate: error(candidate) for candidate in candidates}
        return next(one for one, value in errors.items() if _WORTH * value <= min(errors.values()))

    # A sine shows one lag and no more. Many taps would fit it too, and then fail on any other input.
    power = welch(inputs, nperseg=min(len(inputs), 1024), axis=0)[1]
    broadband = (power > _FAINT * power.max(axis=0)).sum(axis=0).min() >= _FEWEST_BANDS
    most = min(_MOST_TAPS, len(inputs) // 4) // inputs.shape[1] if broadband else 1
    best = simplest(replace(guess, taps=taps) for taps in [0, *(2**n for n in range(most.bit_length()))])
    if guess.hysteresis:
        best = simplest(replace(best, primed=primed) for primed in (True, False))
        drifting = [replace(best, accommodation=rate) for rate in (0.0, 0.5, 1.0, 2.0, 3.0)]
        best = simplest([replace(best, hysteresis=False), *drifting])
        best = simplest(replace(best, creep=creep) for creep in (False, True))
    return simplest(replace(best, cubic=cubic) for cubic in (False, True))


def _gain(terms: Terms, weights: Array, fitted: int) -> tuple[Array, Array]:
    if terms.structure.taps < 8:
        return np.zeros(0), np.zeros(0)
    points = 32 * terms.structure.taps
    frequency = np.fft.rfftfreq(points)
    gain = np.linalg.norm(np.fft.rfft(terms.impulse_response(weights), points, axis=0), 2, axis=(1, 2))
    coarse, power = welch(terms.drives[:fitted], nperseg=min(fitted, 256), axis=0)
    excited = np.interp(frequency, coarse, power.min(axis=1)) > _EXCITED * power.max()
    return frequency[excited], gain[excited]
