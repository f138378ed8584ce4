"""One line of `parcg doctor`, and how it travels from the ranks of the trial run to the command."""

import contextlib
import json
import textwrap
from dataclasses import astuple, dataclass
from typing import Literal

_MARK = "parcg-finding "


@dataclass
class Finding:
    topic: str
    verdict: Literal["ok", "warning", "FAILED"]
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        body = self.text + (f"\nTo mend: {self.remedy}" if self.remedy else "")
        return f"{self.verdict:8} {self.topic:13} {textwrap.indent(body, ' ' * 23).lstrip()}"

    def send(self) -> None:
        print(_MARK + json.dumps(astuple(self)), flush=True)


def findings_in(output: str) -> dict[str, Finding]:
    """By topic; of repeats, the first."""
    findings: dict[str, Finding] = {}
    for piece in output.split(_MARK)[1:]:
        with contextlib.suppress(ValueError):  # torn by another task's output
            finding = Finding(*json.JSONDecoder().raw_decode(piece)[0])
            findings.setdefault(finding.topic, finding)
    return findings
