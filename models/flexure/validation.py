"""The four flexure papers' figures beside ours, which are computed afresh from the default designs."""

from collections.abc import Iterator

import numpy as np

from flexhost.models.base import Array
from flexhost.models.flexure.design import FlexureDesign
from flexhost.models.flexure.mechanisms.n4r import N4r
from flexhost.models.flexure.mechanisms.three_prs import ThreePrs
from flexhost.models.flexure.mechanisms.three_pss import ThreePss
from flexhost.models.flexure.mechanisms.two_prs_two_pss import TwoPrsTwoPss
from flexhost.models.flexure.network import AXES, LOADS
from flexhost.models.flexure.performance import fidr
from flexhost.models.published import Comparison

# Each table is entry: (analytical, finite element), with the translations first.
_Table = dict[str, tuple[float, float | None]]

_REN_LI_TABLE_3: _Table = {
    "x/fx": (2.1239e-4, 2.1215e-4),
    "y/fy": (5.264e-5, 5.503e-5),
    "z/fz": (2.1232e-4, 2.1215e-4),
    "rx/mx": (7.303302e-2, 7.241229e-2),
    "ry/my": (2.99648e-3, 3.199e-3),
    "rz/mz": (7.303302e-2, 7.241056e-2),
}
_REN_LI_ENTRIES = ("x/fx", "y/fy", "rx/mx", "ry/my", "z/mx", "y/my", "x/mx")
_REN_LI_MATRICES = {
    3: (
        (2.83e-4, 7.02e-5, 9.74e-2, 4.00e-3, 4.87e-3, 1.22e-4, 1.89e-5),
        (2.83e-4, 7.34e-5, 9.65e-2, 4.27e-3, 4.83e-3, 1.31e-4, 2.03e-5),
    ),
    4: (
        (2.12e-4, 5.28e-5, 7.31e-2, 3.00e-3, 3.65e-3, 9.15e-5, 1.43e-5),
        (2.12e-4, 5.50e-5, 7.24e-2, 3.20e-3, 3.62e-3, 9.86e-5, 1.52e-5),
    ),
    5: (
        (1.70e-4, 4.21e-5, 5.84e-2, 2.40e-3, 2.92e-3, 7.30e-5, 1.13e-5),
        (1.70e-4, 4.40e-5, 5.79e-2, 2.56e-3, 2.90e-3, 7.89e-5, 1.22e-5),
    ),
}
_REN_LAN_TABLE_3: _Table = {
    "x/fx": (4.9958e-6, 5.3785e-6),
    "y/fy": (4.9958e-6, 5.3785e-6),
    "z/fz": (8.0793e-9, 8.7215e-9),
    "rx/mx": (1.0912e-3, 1.1747e-3),
    "ry/my": (1.0912e-3, 1.1747e-3),
    "rz/mz": (5.4606e-3, 5.8785e-3),
    "y/mx": (7.2685e-5, None),
    "x/my": (-7.2685e-5, None),
}
_REN_JIANG_TABLE_5: _Table = {
    "x/fx": (6.483e-5, 6.668e-5),
    "y/fy": (5.45e-6, 5.87e-6),
    "z/fz": (7.2e-7, 6.9e-7),
    "rx/mx": (2.72024e-3, 2.63453e-3),
    "ry/my": (8.06618e-3, 8.05665e-3),
    "rz/mz": (8.22998e-3, 8.64432e-3),
}
_REN_JIANG_EQ_31 = {
    ("x", 2): -1.61e-6,
    ("y", 1): -1.34e-7,
    ("z", 1): 8.87e-7,
    ("z", 2): 8.93e-7,
    ("rx", 1): 6.73e-5,
    ("ry", 2): -5.36e-5,
}

_STIFFER_GUIDE = (
    "Table 5 contradicts the paper's eq. 31: by reciprocity, 1 N on the platform lowers each guide by "
    "0.89 µm, so the platform cannot move only 0.72 µm. The table fits a guide about 21 % less compliant."
)
_LOOSE_STROKE = (
    "The paper pairs a 200 µm stroke with 10° rails. Its spiral needs about ±215 µm there, and no rail "
    "angle brings the span under 200 µm. The claim is near only if 200 µm means each way."
)
_UNSTATED_HEIGHT = (
    "The paper gives a lower bound, against its finite-element model, and leaves out the platform's height "
    "above the hinges, which decides the deviation. We take 0, as its eq. 57 does; 5 mm would give 0.45."
)


def comparisons() -> list[Comparison]:
    return [*_ren_li(), *_ren_lan(), *_ren_jiang(), *_wei()]


def _compliances(
    source: str, design: FlexureDesign, table: _Table, tolerance: float, reasons: dict[str, str] | None = None
) -> Iterator[Comparison]:
    compliance = design.build().compliance
    for entry, (published, finite_element) in table.items():
        axis, load = entry.split("/")
        row, column = AXES.index(axis), LOADS.index(load)
        unit = f"{'m' if row < 3 else 'rad'}/{'N' if column < 3 else '(N m)'}"
        ours, reason = float(compliance[row, column]), (reasons or {}).get(entry, "")
        yield Comparison(source, entry, unit, published, ours, finite_element, tolerance, reason)


def _poses(design: FlexureDesign, name: str) -> Array:
    path = design.paths(1e-4)[name]
    return path.pose(np.linspace(0, path.duration, 2001))


def _ren_li() -> Iterator[Comparison]:
    yield from _compliances("Ren & Li 2022, Table 3", N4r(), _REN_LI_TABLE_3, 5e-4)
    for branches, columns in _REN_LI_MATRICES.items():
        table: _Table = dict(zip(_REN_LI_ENTRIES, zip(*columns, strict=True), strict=True))
        yield from _compliances(f"Ren & Li 2022, {branches}-4R matrix", N4r(branches=branches), table, 0.01)
    for branches, sign in ((4, -1.0), (5, 1.0)):
        signs = np.sign(N4r(branches=branches).build().mapping[:, 1])
        for axis, published in (("x", sign), ("rz", -sign)):
            quantity, ours = f"sign of {axis}/f2, n = {branches}", float(signs[AXES.index(axis)])
            yield Comparison("Ren & Li 2022, section 5.3", quantity, "", published, ours, None, 0.0)


def _ren_lan() -> Iterator[Comparison]:
    yield from _compliances("Ren & Lan 2024, compliance matrix", ThreePss(), _REN_LAN_TABLE_3, 1e-4)
    design = ThreePss(rail_angle_deg=10)
    span = float(np.ptp(_poses(design, "spherical-spiral") @ design.build().inverse().T, axis=0).max())
    yield Comparison(
        "Ren & Lan 2024, section 4.3", "stroke at 10°", "m", 2e-4, span, None, 0.05, _LOOSE_STROKE
    )


def _ren_jiang() -> Iterator[Comparison]:
    mapping = TwoPrsTwoPss().build().mapping
    for (axis, force), published in _REN_JIANG_EQ_31.items():
        ours, unit = float(mapping[AXES.index(axis), force - 1]), "rad/N" if axis[0] == "r" else "m/N"
        yield Comparison("Ren & Jiang 2024, eq. 31", f"{axis}/f{force}", unit, published, ours, None, 5e-3)
    reasons = dict.fromkeys(("z/fz", "rx/mx", "ry/my"), _STIFFER_GUIDE)
    yield from _compliances("Ren & Jiang 2024, Table 5", TwoPrsTwoPss(), _REN_JIANG_TABLE_5, 0.01, reasons)


def _wei() -> Iterator[Comparison]:
    design = ThreePrs()
    stage = design.build()
    for path, published in (("trefoil", 0.35), ("helix", 0.4)):
        for inverse in ("rikm", "bikm"):
            quantity, ours = f"{inverse.upper()} FIDR, {path}", fidr(stage, inverse, _poses(design, path))
            source = "Wei et al. 2023, section IV-C"
            yield Comparison(source, quantity, "", published, ours, None, 0.1, _UNSTATED_HEIGHT)
