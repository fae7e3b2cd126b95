"""Rows of strings as text, CSV or LaTeX. The first row is the header."""

import csv
import io
import re

Rows = list[list[str]]


def plain_table(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


def csv_table(rows: Rows) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def latex_table(rows: Rows) -> str:
    def cell(text: str) -> str:
        return re.sub(r"^(-?[\d.]+)e\+?(-?)0*(\d+)$", r"$\1 \\times 10^{\2\3}$", text)

    header, *body = (" & ".join(map(cell, row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{'r' * len(rows[0])}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
