"""A run's summary, for people."""

from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table

from flexhost.cli.common import out
from flexhost.controller.preflight import describe_pose, show

if TYPE_CHECKING:
    from flexhost.report import page

_SITES = {"hardware": "", "sim": " (simulated, real time)", "virtual": " (simulated, virtual time)"}


def plain_table(*headings: str) -> Table:
    """The first column holds names and the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    return table


def print_table(table: "page.Table") -> None:
    """A page's table on the terminal. One without rows is left out."""
    shown = plain_table(*table.headings)
    for row in table.rows:
        shown.add_row(*row)
    if table.rows:
        out.print(shown)


def print_summary(summary: dict[str, Any]) -> None:
    what = ", ".join([summary["rig"], *dict.fromkeys(summary["trajectories"])])
    colour = "green" if summary["status"] == "completed" else "red"
    out.print(f"{what}: {summary['status']}{_SITES[summary['site']]}", style=f"bold {colour}")
    if summary["fault"] or summary["left"]:
        out.print(summary["fault"]["message"] if summary["fault"] else summary["left"])
    if summary["status"] == "incomplete":
        out.print("The log stops short of the end of the run. These figures cover what it holds.")
    if summary["trajectories"]:
        _print_errors(summary)
    if homing := summary["homing_error"]:
        out.print(f"Homing's own error (simulated): {describe_pose(tuple(homing), list(homing.values()), 2)}")
    out.print()
    out.print(_timing(summary))
    out.print(f"\nLog: {summary['log']}")


def _print_errors(summary: dict[str, Any]) -> None:
    errors = {kind: axes for kind, axes in summary["error"].items() if axes}
    if errors:
        table = plain_table("Error", *(f"{kind} {figure}" for kind in errors for figure in ("RMS", "max")))
        for axis in dict.fromkeys(axis for axes in errors.values() for axis in axes):
            cells = [
                show(axis, axes[axis][figure], 3) if axis in axes else "not measured"
                for axes in errors.values()
                for figure in ("rms", "max")
            ]
            table.add_row(axis, *cells)
        out.print()
        out.print(table)
    if summary["measured_by"] is None:
        out.print("This rig has no position sensor, so there is no measured error.")
    elif "measured" in errors:
        out.print(f"Measured by {summary['measured_by']}.")


def _timing(summary: dict[str, Any]) -> Table:
    def microseconds(figures: dict[str, float | None]) -> str:
        return ", ".join(
            f"{name} {value * 1e6:.0f} µs" for name, value in figures.items() if value is not None
        )

    table = Table.grid(padding=(0, 2))
    table.add_row(
        "Ticks", f"{summary['ticks']} at {summary['rate_hz']:g} Hz, {summary['missed_ticks']} missed"
    )
    if summary["site"] != "virtual":
        table.add_row("Woke late", microseconds(summary["wake_late_s"]))
        granted = [name for name, given in summary["realtime"].items() if given]
        table.add_row("Real-time grants", ", ".join(granted) or "none")
    table.add_row("CPU a tick", microseconds(summary["tick_cpu_s"]))
    notable = {
        "Bad packets": sum(summary["bad_packets"].values()),
        "Ticks at a limit": summary["limited_ticks"],
        "Ticks not logged": summary["dropped_records"],
    }
    for name, count in notable.items():
        if count:
            table.add_row(name, str(count))
    return table
