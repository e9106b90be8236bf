"""``python -m bench.plot rows.json picture.png``: draws what ``python -m bench --json`` wrote."""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure


def plot(rows: list[dict], output: Path) -> None:
    """One bar for each contest, against its strongest peer."""
    strongest: dict[str, dict] = {}
    for row in rows:
        best = strongest.setdefault(row["contest"], row)
        strongest[row["contest"]] = min(best, row, key=lambda own: own["peer_seconds"])
    rows = list(strongest.values())
    figure = Figure(figsize=(8, 0.24 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    ratios = [row["peer_seconds"] / row["our_seconds"] for row in rows]
    labels = [f"{row['contest']}: {row['peer']}" for row in rows]
    colours = ["#2a6fb0" if ratio >= 1 else "#c0504d" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.{int(ratio < 10)}f}" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.set(
        xscale="log",
        xlabel="the peer's time over ours",
        xlim=(min(0.7, min(ratios) / 2), 2 * max(ratios)),
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    plot(json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2]))
