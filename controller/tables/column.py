"""A named column of numbers, and how its label gives its name and unit."""

import re
import unicodedata
from dataclasses import dataclass, field

from flexhost.controller.errors import InputError
from flexhost.controller.units import Unit, find_unit, unit_symbols
from flexhost.models.base import Array

LIMIT_BYTES = 100_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 256
SKIP = "-"

_LABEL_LENGTH = 200


@dataclass(frozen=True)
class Column:
    label: str
    """As the file or the `columns` option spells it: "X (µm)"."""
    origin: str
    """Where the label stands, for messages: "scan.csv, line 3"."""
    content: Array | str = field(repr=False)
    """The numbers, or why there are none. A column of notes is only an error once it is used."""

    @property
    def name(self) -> str:
        """The label in lower case, without its unit: "x"."""
        return split_label(self.label)[0]

    @property
    def unit(self) -> Unit | None:
        return split_label(self.label)[1]

    @property
    def values(self) -> Array:
        """The numbers as written, all finite."""
        if isinstance(self.content, str):
            raise InputError(self.content)
        return self.content

    def scale(self, dimension: str) -> float:
        """The factor that takes `values` to SI. The label has to give a unit of this dimension."""
        if self.unit is None or self.unit.dimension != dimension:
            symbols = unit_symbols(dimension)
            raise InputError(
                f"{self.origin}: column {self.label!r} has no unit of {dimension} ({', '.join(symbols)}). "
                f"Name it like {self.name.split('_')[0]}_{symbols[0]}, in the file or with --columns."
            )
        return self.unit.scale


def split_label(label: str) -> tuple[str, Unit | None]:
    """The name and unit in `x_um`, `X (µm)`, `x [mm]`, `x/mm` or `x in mm`."""
    text = unicodedata.normalize("NFKC", label[:_LABEL_LENGTH].replace("º", "°").replace("˚", "°"))
    text = text.casefold().replace("\u200b", "").strip().strip("'\"")
    bracketed = re.fullmatch(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}]", text, re.DOTALL)
    if bracketed:
        splits = [(bracketed[1], bracketed[2])]
    else:
        gaps = re.finditer(r"[\s_]in[\s_]|[\s_/,-]|(?=°)", text)
        # `x_in` is as often an input as a length in inches.
        splits = [(text[: gap.start()], text[gap.end() :]) for gap in gaps if text[gap.end() :] != "in"]
    name, unit = next(((name, unit) for name, rest in splits if (unit := find_unit(rest))), (text, None))
    return "_".join(re.findall(r"[^\W_]+", name)), unit


def supplied_labels(columns: str, present: list[str], source: str) -> list[str]:
    """The labels of the `columns` option, which replace those `present` in the file one for one."""
    labels = [label.strip() for label in re.split(r"[,;]", columns)]
    if len(labels) != len(present):
        found = f" ({', '.join(present)})" if any(present) else ""
        raise InputError(
            f"--columns names {len(labels)} columns, but {source} has {len(present)}{found}. "
            f"Name each one in order, with {SKIP} for a column to skip."
        )
    for new, old in zip(labels, present, strict=True):
        (new_name, new_unit), (old_name, old_unit) = split_label(new), split_label(old)
        if new_name == old_name and new_unit and old_unit and new_unit != old_unit:
            raise InputError(f"--columns says {new!r} where {source} says {old!r}. Correct one of the units.")
    return labels
