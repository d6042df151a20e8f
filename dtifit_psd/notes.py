"""Findings and repairs, collected as data so that every front end can show and record them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partialmethod
from typing import Any, Literal, NamedTuple

MOST_NAMED = 8
About = Literal["scan", "table", "run"]  # only the first two bear on a verdict


class Remedy(NamedTuple):
    """A clause of advice, such as "pass --exclude 3", with any option and value that it needs."""

    text: str
    option: str | None = None
    value: Any = None


Accepts = Callable[[Remedy], bool]


def exclusion(volumes: Iterable[int], verb: str = "pass") -> Remedy:
    return Remedy(f"{verb} --exclude {','.join(map(str, volumes))}", "--exclude")


def with_remedies(cause: str, remedies: Iterable[Remedy]) -> str:
    advice = ", or ".join(remedy.text for remedy in remedies)
    return f"{cause}. {advice[0].upper()}{advice[1:]}" if advice else cause


class Finding(NamedTuple):
    about: About
    code: str  # the kind of fault, such as "high-shells", for programs to go by
    subject: str  # the file or argument that has it; empty if there is none
    text: str  # without its full stop
    remedies: tuple[Remedy, ...] = ()

    @classmethod
    def of_scan(cls, code: str, text: str, *remedies: Remedy) -> "Finding":
        """For a check whose caller knows the scan's name, and fills in the subject."""
        return cls("scan", code, "", text, remedies)

    @property
    def advice(self) -> str:
        """What was found and what to do, without the subject."""
        return with_remedies(self.text, self.remedies)

    @property
    def message(self) -> str:
        return f"{self.subject}: {self.advice}" if self.subject else self.advice


@dataclass
class Notes:
    """`on_warning` hears of a finding at once. A remedy is kept only if all of `accept` do."""

    on_warning: Callable[[str], None] | None = None
    warnings: list[str] = field(default_factory=list)  # the findings' messages
    repairs: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    accept: list[Accepts] = field(default_factory=list)

    def accepts(self, remedy: Remedy) -> bool:
        return all(accepts(remedy) for accepts in self.accept)

    def has(self, code: str) -> bool:
        return any(finding.code == code for finding in self.findings)

    def add(self, finding: Finding, repaired: bool = False) -> None:
        """Warn of it, once. With `repaired`, the input was read otherwise than it stands."""
        finding = finding._replace(remedies=tuple(filter(self.accepts, finding.remedies)))
        if finding in self.findings:
            return
        self.findings.append(finding)
        self.warnings.append(finding.message)
        if repaired:
            self.repairs.append(finding.message)
        if self.on_warning:
            self.on_warning(finding.message)

    def _about(
        self, about: About, code: str, subject: object, text: str, *remedies: Remedy, **how: bool
    ) -> None:
        self.add(Finding(about, code, str(subject), text, remedies), **how)

    about_scan = partialmethod(_about, "scan")
    about_table = partialmethod(_about, "table")
    about_run = partialmethod(_about, "run")

    def warn(self, text: str) -> None:
        """For a caller's own warning, which has no code."""
        self.about_scan("other", "", text)

    def repair(self, text: str, warn: bool = True) -> None:
        """Note a repair. Without `warn` it is only recorded."""
        if warn:
            self.about_scan("other", "", text, repaired=True)
        else:
            self.repairs.append(text)


def name_volumes(numbers: Iterable[int]) -> str:
    """For messages: "volume 3", or "volumes 3, 16", cut short when there are many."""
    names = [str(number) for number in numbers]
    rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    noun = "volume" if len(names) == 1 else "volumes"
    return f"{noun} {', '.join(names[:MOST_NAMED])}{rest}"


def name_count(count: int, noun: str, plural: str = "") -> str:
    """For messages: "1 voxel", or "2,688 voxels". A phrase needs its `plural`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def name_shape(shape: Iterable[int]) -> str:
    """For messages: "96x96x60"."""
    return "x".join(str(size) for size in shape)
