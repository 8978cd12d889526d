"""Plot speed and bytes against catalog size, with a line for each folder of `benchmarks.growth`.

python -m benchmarks.plot OUTPUT.png FOLDER...
"""

import argparse
from itertools import groupby
from math import ceil
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from benchmarks.growth import Row, rate, read_rows

# Each panel's title, and the paper's best at 91.25 million entries.
_PANELS = {
    "insert": ("Inserted and sealed, a second", 2965),
    "lookup": ("Verified lookups, a second", 3321),
    "bytes": ("Bytes an entry", 274),
}
_POINTS = 40


def _groups(rows: list[Row]) -> list[list[Row]]:
    """The rows of each point. A run may have left gaps."""
    width = rows[-1]["entries"] / _POINTS
    return [list(group) for _, group in groupby(rows, lambda row: ceil(row["entries"] / width))]


def plot(output: Path, folders: list[Path]) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    runs = [read_rows(folder) for folder in folders]
    for axes, (field, (title, paper)) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for rows in runs:
            groups = _groups(rows)
            sizes = [fmean(row["entries"] for row in group) / 1e6 for group in groups]
            values = [1 / rate(g, field) if field == "bytes" else rate(g, field) for g in groups]
            label = f"{rows[0]['code']}, skip {rows[0]['skip']}"
            [line] = axes.plot(sizes, values, ".-", label=label)
            if field != "bytes":
                by_processor = [rate(group, f"{field}_cpu") for group in groups]
                label = "the same, in processor time"
                axes.plot(sizes, by_processor, "--", color=line.get_color(), label=label)
        axes.axhline(paper, color="grey", linestyle=":", label="the paper's best, at 91.25 million")
        axes.set(title=title, xlabel="Million entries")
        axes.set(ylim=(0, None))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), ncols=3, loc="outside lower center")
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    plot(**vars(parser.parse_args()))
