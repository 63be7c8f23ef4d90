"""The figures of docs/paper.md. `python -m benchmarks.paper` draws them."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper import AVERAGED, CLASSIC, CTD, DEFAULTS, LSTD, TD

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = {"td": "#D55E00", "averaged_td": "#0072B2", "ctd": "#009E73"}
GREY = "#777777"
ERROR = "normalised value error"


def panels(title, *subtitles):
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    axes = figure.subplots(1, len(subtitles), sharey=True)
    for panel, subtitle in zip(axes, subtitles, strict=True):
        panel.set(xscale="log", yscale="log", xlabel="transitions", xmargin=0)
        panel.set_title(subtitle, loc="left", fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8")
        panel.set_axisbelow(True)
    axes[0].set_ylabel(ERROR)
    return figure, axes


def plot(panel, curves, label):
    """The root-mean-square error, with a band that holds the middle half of the seeds."""
    curve = curves[label]
    colour = GREY if label == CLASSIC else COLOURS[curve.config["algorithm"]]
    band = np.percentile(curve.errors, [25, 75], axis=0)
    panel.fill_between(curve.counts, *band, color=colour, alpha=0.16, linewidth=0)
    panel.plot(curve.counts, curve.rms, color=colour, linewidth=2, label=label)


def example_figure(name, curves):
    title = f"{name}, over {len(curves[TD].errors)} seeds"
    figure, axes = panels(title, "The paper's settings", "tdserve's defaults")
    for panel, labels in zip(axes, [(CLASSIC, TD, AVERAGED, CTD), DEFAULTS], strict=True):
        for label in labels:
            plot(panel, curves, label)
        best = curves[LSTD]
        panel.plot(best.counts, best.rms, "k--", linewidth=1.2, label=LSTD)
        panel.set_ylim(best.rms[-1] / 8, 1.5)
    return figure


def bounds_figure(curves, bounds):
    figure, (left, right) = panels(
        "The bounds, on Example 1 with its rewards and features halved",
        "Theorem 1 holds, loosely",
        "Theorem 3 misses the floor",
    )
    counts = curves[TD].counts
    plot(left, curves, TD)
    left.plot(counts, bounds.td, "k--", linewidth=1.2, label="bound in expectation")
    left.plot(counts, bounds.td_likely, "k:", linewidth=1.2, label="bound with probability 0.95")
    plot(right, curves, CTD)
    right.plot(counts, bounds.ctd, "k--", linewidth=1.2, label="bound in expectation")
    left.set_ylim(curves[TD].rms[-1] / 10, 2 * bounds.td_likely.max())
    return figure


def draw(examples, bounds, folder):
    figures = {
        "paper-example-1": example_figure("Example 1", examples["Example 1"]),
        "paper-example-2": example_figure("Example 2", examples["Example 2"]),
        "paper-bounds": bounds_figure(examples["Example 1, halved"], bounds),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        for panel in figure.axes:
            panel.legend(loc="lower left", frameon=False, fontsize=9)
        figure.savefig(folder / f"{name}.png", dpi=130)
