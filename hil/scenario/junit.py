"""Verdicts as JUnit XML: a failure for a rig that failed, and an error for a test that could not run."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from flexhost.hil.scenario.verdict import Verdict

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # in XML, even escaped


def junit_xml(verdicts: Sequence[Verdict]) -> str:
    outcomes = [verdict.outcome for verdict in verdicts]
    totals = {
        "name": "flexhost hil",
        "tests": str(len(verdicts)),
        "failures": str(outcomes.count("failed")),
        "errors": str(outcomes.count("could-not-run")),
        "time": f"{sum(verdict.seconds for verdict in verdicts):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals)
    for verdict in verdicts:
        name = verdict.name if verdict.seed is None else f"{verdict.name}[seed {verdict.seed}]"
        case = ElementTree.SubElement(
            suite, "testcase", classname="flexhost.hil", name=name, time=f"{verdict.seconds:.3f}"
        )
        properties = ElementTree.SubElement(case, "properties")
        for key, value in verdict.measurements.items():
            ElementTree.SubElement(properties, "property", name=key, value=f"{value:.6g}")
        if not verdict.passed:
            tag = "failure" if verdict.outcome == "failed" else "error"
            lines = [*verdict.problems, *([f"Log: {verdict.log}"] if verdict.log else [])]
            ElementTree.SubElement(case, tag, message=verdict.problems[0]).text = "\n".join(lines)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{_FORBIDDEN.sub("?", text)}\n'
