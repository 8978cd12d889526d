"""Plot cost against catalog size, with one line for each folder that `benchmarks.growth` filled.

python -m benchmarks.plot OUTPUT.png FOLDER...
"""

import argparse
from itertools import groupby
from math import log
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.growth import Row, read_rows

_PANELS = {"insert": "Insert and seal (H)", "lookup": "Lookup (H)", "bytes": "Bytes an entry"}
_STEP = 1.5


def plot(output: Path, folders: list[Path]) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    runs = [read_rows(folder) for folder in folders]
    for axes, (field, title) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for rows in runs:
            groups = [list(group) for _, group in groupby(rows, _size_class)]
            sizes = [median(row["entries"] for row in group) / 1e6 for group in groups]
            costs = [median(_cost(row, field) for row in group) for group in groups]
            axes.plot(sizes, costs, label=f"skip {rows[0]['skip']}")
        axes.set(title=title, xlabel="Million entries", xscale="log", ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    axes.legend(ncols=2, loc="upper left", fontsize="small")
    figure.savefig(output, dpi=110)


def _size_class(row: Row) -> int:
    return int(log(row["entries"], _STEP))


def _cost(row: Row, field: str) -> float:
    return row[field] if field == "bytes" else row[field] / row["h"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    plot(**vars(parser.parse_args()))
