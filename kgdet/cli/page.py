"""A study's report as one HTML file, which needs no network."""

import base64
import os
import re
from collections import defaultdict
from datetime import date
from io import BytesIO
from pathlib import Path
from typing import Any

import jinja2

from kgdet import __version__
from kgdet.cli.summary import folder_name, short
from kgdet.loop.result import Result, history_of
from kgdet.loop.uncertainty import Uncertainty
from kgdet.plots.canvas import Canvas
from kgdet.plots.page import Section, reviewed
from kgdet.records.margins import governing
from kgdet.records.record import Record
from kgdet.space.variables import Choice, Real
from kgdet.support.arguments import shortened

_WIDTH, _DPI = 10, 150  # inches, so that its texts can be read on paper
_MOST_CAUSES, _MOST_ROWS, _LONGEST_CAUSE = 20, 12, 600
# What differs between failures of one kind: their numbers, and all from where to look.
_PARTICULARS = re.compile(r"[-+]?\d[\d.e+-]*|\. See .*|\n.*", re.DOTALL)
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("kgdet.cli", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["short"] = short


def page_of(result: Result, study: Path, journal: Path, budget: int | None, progress: bool) -> str:
    history, problem = history_of(result), history_of(result).problem
    rows = {id(record): row for row, record in enumerate(history.rows)}

    def run(record: Record) -> dict[str, Any]:
        folder = folder_name(result, journal, record)
        return {
            "row": rows[id(record)],
            "x": history.space.cells(record.point),
            "y": (record.values or ())[: problem.n_objectives],
            "excess": max((record.values or ())[problem.n_objectives :], default=None),
            "folder": folder and os.path.relpath(folder, journal.resolve().parent),
            "confirmed": record.confirmed,
        }

    with reviewed(result, progress) as review:
        margins, found = review.result.margins, review.intervals
        return _TEMPLATES.get_template("page.html").render(
            study=study.name,
            today=date.today(),
            version=__version__,
            result=result,
            review=review,
            budget=budget,
            objectives=problem.sources[0] if problem.sources else [],
            rules=history.space.input_constraints,
            variables=_variables(result),
            runs=[*map(run, problem.goal.runs_to_review(history))],
            has_cases=history.space.cases is not None,
            front=[*map(run, history.unbeaten())] if problem.n_objectives > 1 else [],
            margins=margins,
            governing=governing(history, margins) if result.x is not None else [],
            wanted=problem.goal.arguments.get("reliability"),
            intervals=found if isinstance(found, Uncertainty) else None,
            failures=_failures(result, run),
            aside=sum(record.aside is not None for record in history.rows),
            pictures=[(section.title, _picture(section)) for section in review.sections],
        )


def _variables(result: Result) -> list[dict[str, Any]]:
    """Describe each at the answer, or else at the least violation."""
    history, found = history_of(result), []
    space = history.space.designs
    for run in history.problem.goal.runs_to_review(history)[:1]:
        row = space.encode([history.space.design_of(run.point)])[0]
        for index, (name, variable) in enumerate(zip(space.names, space.variables, strict=True)):
            entry: dict[str, Any] = {"name": name, "place": None}
            value = variable.label(run.point[index])
            if space.idle(row[None])[0, space.groups == index].any():
                entry["note"] = "idle at this design"
            elif isinstance(variable, Choice):
                entry["note"] = f"of {shortened(', '.join(map(str, variable.options)), 200)}"
            elif variable.levels > 1:
                ends = {
                    "low": variable.label(variable.value(0)),
                    "high": variable.label(variable.high),
                }
                is_at_an_end = bool(variable.end_at(run.point[index]))
                place = float(row[space.groups == index].clip(0, 1)[0])
                entry |= ends | {"place": place, "note": "at its bound" * is_at_an_end}
            else:
                entry["note"] = "held"
            scatter = variable.scatter if isinstance(variable, Real) else None
            found.append(entry | {"value": value, "scatter": scatter})
    return found


def _failures(result: Result, run: Any) -> list[dict[str, Any]]:
    """Group them by cause, the commonest first. The last group has all the rarer ones."""
    causes = defaultdict[str, list[Record]](list)
    for record in history_of(result).rows:
        if record.values is None:
            causes[_PARTICULARS.sub("", str(record.error))].append(record)
    groups = sorted(causes.values(), key=len, reverse=True)
    texts = [shortened(str(group[0].error), _LONGEST_CAUSE) for group in groups[:_MOST_CAUSES]]
    if rest := [record for group in groups[_MOST_CAUSES:] for record in group]:
        groups, texts = [*groups[:_MOST_CAUSES], rest], [*texts, "Other causes"]
    return [
        {"count": len(group), "cause": text, "runs": [*map(run, group[:_MOST_ROWS])]}
        for group, text in zip(groups, texts, strict=True)
    ]


def _picture(section: Section) -> str:
    section.draw(figure := Canvas(_WIDTH, section.height))
    figure.savefig(picture := BytesIO(), format="png", dpi=_DPI)
    return base64.b64encode(picture.getvalue()).decode()
