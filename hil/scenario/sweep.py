"""From scenarios to verdicts: check each before anything moves, group them, and spread them over cores."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from flexhost.calibration.file import load_calibration
from flexhost.controller.errors import InputError
from flexhost.controller.loop.controller import compile_kernels
from flexhost.controller.plan import find_trajectory, make_plan, require_safe
from flexhost.controller.precompute import build_machine, build_program
from flexhost.controller.rig.load import load_rig
from flexhost.controller.rig.tables import Rig
from flexhost.drivers.errors import DeviceError
from flexhost.hil.scenario.family import Family, Options, run_family
from flexhost.hil.scenario.forks import Forks
from flexhost.hil.scenario.injection import Probe
from flexhost.hil.scenario.schema import Scenario, ScenarioTable, load_scenario
from flexhost.hil.scenario.verdict import Verdict
from flexhost.hil.simulation import Simulation, Variant
from flexhost.models.base import ModelError

_OWN = {"description", "seeds", "fault", "expect"}  # what members of a family may differ in


def run_scenarios(
    sources: Sequence[Path | Scenario], options: Options, done: Callable[[int, int], None] | None = None
) -> list[Verdict]:
    """One verdict for each scenario and seed, in order. `done` hears how many of how many are ready."""
    if options.real and options.unguarded:
        raise InputError("Guards cannot be switched off while any device is real.")
    names: list[tuple[str, int | None]] = []
    verdicts: dict[int, Verdict] = {}
    families: dict[object, Family] = {}
    for source in sources:
        name = source.stem if isinstance(source, Path) else source.name
        try:
            scenario = load_scenario(source) if isinstance(source, Path) else source
            for family in list(_families_of(scenario, options, families)):
                family.members[len(names)] = scenario
                names.append((name, family.machine.rig.simulation.seed))
        except (InputError, ModelError, DeviceError) as error:
            verdicts[len(names)] = Verdict(name, None, "could-not-run", [str(error)])
            names.append((name, None))
    for found in _run_all([family for family in families.values() if family.members], options):
        verdicts |= found
        if done:
            done(len(verdicts), len(names))
    lost = ["The process that ran it died."]
    return [verdicts.get(key) or Verdict(*name, "could-not-run", lost) for key, name in enumerate(names)]


def _families_of(scenario: Scenario, options: Options, families: dict[object, Family]) -> Iterator[Family]:
    table = scenario.table
    shared = repr(table.model_dump(exclude=_OWN))
    rig = _rig(table, options)
    for count, seed in enumerate(options.seeds or table.seeds or [rig.simulation.seed]):
        key = (shared, seed) if options.stepped else len(families)
        if key not in families:
            simulation = rig.simulation.model_copy(update={"seed": seed})
            families[key] = _family(table, replace(rig, simulation=simulation))
        if not count:
            _rehearse(table, families[key], options)
        yield families[key]


def _rig(table: ScenarioTable, options: Options) -> Rig:
    feedback = {"control.mode": "feedback"} if options.law else {}
    rig = load_rig(table.rig, {**table.set, **options.overrides, **feedback})
    if "sensor" in options.real and rig.sensor is None:
        raise InputError(f"Rig {table.rig} has no sensor that could be real.")
    needed = {"actuators": rig.actuators.port_count(rig.mechanism.actuator_count), "sensor": 1}
    for device, ports in options.real.items():
        if len(ports) != needed[device]:
            raise InputError(
                f"Rig {table.rig} takes {needed[device]} port(s) for its {device}, not {len(ports)}."
            )
    calibration = options.calibration or table.calibration
    return load_calibration(Path(calibration), rig) if calibration else rig


def _family(table: ScenarioTable, rig: Rig) -> Family:
    machine, bench = build_machine(rig), table.bench
    trajectory = find_trajectory(machine, table.trajectory).slowed(1 / table.speed_factor)
    trajectory = replace(
        trajectory, duration=min(trajectory.duration, table.duration_s or trajectory.duration)
    )
    plan = make_plan(machine, trajectory)
    require_safe(machine, plan)
    compile_kernels(build_program(machine))  # once, and not in every fork
    variant = Variant(bench.plant, bench.actuators, bench.sensor, bench.latency_ms / 1e3, echo=bench.echo)
    return Family(machine, plan, variant, {})


def _rehearse(table: ScenarioTable, family: Family, options: Options) -> None:
    """Try every option and fault on a spare simulation: only the emulators know what they take."""
    where = "bench"
    try:
        spare = Simulation(family.machine.rig, replace(family.variant, mirrored="actuators" in options.real))
        spare.timeline.run_until(0.02)
        probe = Probe(spare, lambda seconds: None, tuple(options.real))
        for number, fault in enumerate(table.fault, 1):
            where = f"fault {number}"
            probe.action(fault)()
    except (TypeError, ValueError, LookupError) as error:
        problem = str(error).replace("got an unexpected keyword argument", "has no option")
        raise InputError(f"{where}: {problem}") from None


def _run_all(families: list[Family], options: Options) -> Iterator[dict[int, Verdict]]:
    """Real time gets the cores to itself."""
    if not options.stepped or options.jobs == 1 or len(families) == 1:
        for family in families:
            yield run_family(family, options)
        return
    forks, each = Forks(options.jobs), replace(options, jobs=max(1, options.jobs // max(len(families), 1)))
    try:
        for key, family in enumerate(sorted(families, key=lambda family: -len(family.members))):
            if forks.fork(key):
                verdicts = None
                try:
                    verdicts = run_family(family, each)
                finally:
                    forks.leave(verdicts)
            forks.collect(options.jobs - 1 if key + 1 < len(families) else 0)
            while forks.results:
                yield forks.results.popitem()[1] or {}
    finally:
        forks.abandon()
