"""One self-contained HTML page, built from parts that may not apply. It says each thing once."""

import importlib.resources
import warnings
from collections.abc import Callable, Iterable, Mapping

import jinja2

from drugjax.checks.trust import listed
from drugjax.errors import DrugjaxWarning, InputError, NumericalError
from drugjax.reports.blocks import Section

Part = Callable[[Section], None]
Plan = Mapping[str, Mapping[str, Part]]  # each section's parts, by their names in a sentence


def sentence(text: str) -> str:
    """An error's message as a sentence. A name at its start, such as beta, keeps its case."""
    text = text.replace("`", "").rstrip(".")
    return f"{text[0].upper()}{text[1:]}." if text.startswith(("there ", "the ")) else f"{text}."


def _gist(reason: str) -> str:
    return reason.partition(", because")[0].rstrip(".").lower()


def _left_out(failures: Mapping[str, str], headlines: Iterable[str]) -> Section:
    """One sentence for each reason. What the findings explain is not explained again."""
    explained = set(map(_gist, headlines))
    groups: dict[str, tuple[str, list[str]]] = {}
    for name, reason in failures.items():
        brief = reason.partition(", because")[0] if _gist(reason) in explained else reason
        groups.setdefault(_gist(reason), (brief, []))[1].append(name)
    lines = [f"{listed(names)}: {reason}." for reason, names in groups.values()]
    return Section("Left out", [own[0].upper() + own[1:] for own in lines])


def build(plan: Plan, progress: Callable[[str, float], None]) -> list[Section]:
    sections, failures, warned = [], dict[str, str](), set[str]()
    for title, parts in plan.items():
        sections.append(section := Section(title))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DrugjaxWarning)
            for name, add in parts.items():
                progress(title, 1 / len(parts))
                try:
                    add(section)
                except (InputError, NumericalError) as error:
                    failures[name] = str(error).replace("`", "").rstrip(".")
        for own in caught:
            if (text := str(own.message)) not in warned:
                warned.add(text)
                section.blocks += [f"Note: {text}."] * issubclass(own.category, DrugjaxWarning)
                warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
    return [*sections, _left_out(failures, (line for own in sections for line in own.headlines))]


def page_html(title: str, subtitle: str, sections: list[Section]) -> str:
    findings = list(dict.fromkeys(line for section in sections for line in section.headlines))
    said, kept = set(findings), []
    for section in sections:
        kept.append(own := Section(section.title))
        for block in section.blocks:
            if not isinstance(block, str):
                own.blocks.append(block)
            elif block and block not in said:
                own.blocks.append(block)
                said.add(block)
    source = importlib.resources.files("drugjax.reports").joinpath("page.html")
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(source.read_text(encoding="utf-8"))
    filled = [section for section in kept if section.blocks]
    return template.render(title=title, subtitle=subtitle, findings=findings, sections=filled)
