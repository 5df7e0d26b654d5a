"""Summaries as text that also reads well at a prompt and in a notebook."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd


class Text(str):
    """A string that shows itself without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


class Overview(NamedTuple):
    """What a result says about itself, in plain words.

    Attributes:
        title: The name of the model or method.
        facts: Short statements by label, such as the size of the data and whether the fit converged.
        table: The main table, with its cells already formatted. It may be empty.
        notes: Sentences on how to read the table, and on what was left out.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]

    def text(self) -> Text:
        """Lay the overview out for a terminal.

        Returns:
            The title, the facts, the table in aligned columns, and the notes.
        """
        width = max(map(len, self.facts)) + 2
        lines = [self.title, ""]
        lines += [_wrap(value, f"{label}:".ljust(width)) for label, value in self.facts.items()]
        if len(self.table):
            lines += ["", *_aligned([list(self.table.columns), *self.table.to_numpy().tolist()])]
        if self.notes:
            lines += ["", *(_wrap(note, "* ") for note in self.notes)]
        return Text("\n".join(lines))

    def html(self) -> str:
        """Lay the overview out for a notebook or a web page.

        Returns:
            One `div` element, in which all text is escaped.
        """
        facts = "".join(
            f"<tr><th>{html.escape(label)}</th><td style='text-align:left'>{html.escape(value)}</td></tr>"
            for label, value in self.facts.items()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        table = self.table.to_html(index=False, border=0) if len(self.table) else ""
        return f"<div><p><b>{html.escape(self.title)}</b></p><table>{facts}</table>{table}<ul>{notes}</ul></div>"


class Summarised(ABC):
    """A result that describes itself at a prompt and in a notebook."""

    @abstractmethod
    def overview(self) -> Overview:
        """Collect what `summary` shows, for a program to read or lay out.

        Returns:
            The title, labelled facts, a formatted table and notes.
        """

    def summary(self) -> Text:
        """Describe what was done, what was found and what was left out.

        Returns:
            A string that shows itself without quotes at a prompt.
        """
        return self.overview().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.overview().html()


def probability_text(value: float) -> str:
    """Three decimals, without rounding a probability to certainty."""
    return "<0.001" if 0 < value < 0.0005 else ">0.999" if 0.9995 <= value < 1 else f"{value:.3f}"


def factor_text(value: float) -> str:
    """A Bayes factor, with no more digits than it deserves."""
    return ">1000" if value > 1000 else "<0.001" if value < 0.001 else f"{value:.0f}" if value > 10 else f"{value:.2g}"


def aligned_numbers(values: Iterable[float], width: float) -> list[str]:
    """Numbers to one decimal place: that of the second digit of an interval's width."""
    values = list(values)
    largest = max(map(abs, values))
    if not (math.isfinite(width) and width > 1e-9 * largest):
        return [f"{value:.3g}" for value in values]
    digits = 1 - math.floor(math.log10(width))
    if digits > 6 or largest >= 1e7:
        places = max(math.floor(math.log10(max(largest, width))) + digits, 1)
        return [f"{value:.{places}e}" if value else "0" for value in values]
    return [f"{round(value, max(digits, 0)) + 0.0:.{max(digits, 0)}f}" for value in values]


def with_error(mean: float, error: float) -> str:
    """An estimate, with its standard error in brackets and to the same decimal place."""
    if not (math.isfinite(mean) and error > 1e-9 * abs(mean)):
        return "" if math.isnan(mean) else f"{mean:.4g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{mean:.{digits}f} ({error:.{digits}f})" if digits < 7 and mean < 1e6 else f"{mean:.3g} ({error:.2g})"


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, 100, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)


def _aligned(rows: list[list[str]]) -> Iterable[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = (str(cell).rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  ".join([str(first).ljust(widths[0]), *cells]).rstrip()
