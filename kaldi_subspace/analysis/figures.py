"""The report's figures, as SVG whose labels are text."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure as Canvas
from matplotlib.rcsetup import cycler

from kaldi_subspace.analysis.page import Figure, printable
from kaldi_subspace.analysis.results import Excerpt

_WIDE, _NARROW = 10.4, 4.9  # inches, which a browser shows at 96 pixels each: the widths of the page's cards
_COLOURS = ("#1f63a8", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # safe for colour-blind readers
_GREY, _INK = "#7d8794", "#1c2430"
_LONGEST_NAME = 44
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "kaldi_subspace",  # the same directories give the same page
    "text.parse_math": False,  # a name may hold dollar signs
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
} | dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), _INK)

Arguments = ParamSpec("Arguments")


def _as_svg(draw: Callable[Arguments, Canvas]) -> Callable[Arguments, Figure]:
    """Draws in our style, whatever the user's matplotlibrc says."""

    @wraps(draw)
    def figure(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(_STYLE)
            canvas, out = draw(*arguments, **keywords), io.StringIO()
            canvas.savefig(out, format="svg", dpi=96, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        labels = [label for axes in canvas.axes for label in (axes.get_xlabel(), axes.get_ylabel()) if label]
        return Figure(out.getvalue()[out.getvalue().index("<svg") :], "Figure: " + "; ".join(dict.fromkeys(labels)))

    return figure


def _short(name: str, most: int = _LONGEST_NAME) -> str:
    """The tables have the whole name."""
    return printable(name if len(name) <= most else f"{name[: most // 3]}…{name[-(most * 2 // 3 - 1) :]}")


def _list_down(axes: Axes, names: Sequence[str], label: str) -> None:
    axes.set_yticks(range(len(names)), [_short(name) for name in names])
    axes.set(ylim=(len(names) - 0.4, -0.6), ylabel=label)


def _rows_canvas(count: int, panels: int) -> tuple[Canvas, np.ndarray]:
    canvas = Canvas((_WIDE, 0.85 + 0.26 * max(count, 2)))
    return canvas, canvas.subplots(1, panels, sharey=True, squeeze=False)[0]


COLOUR_KEY = "A change is green where it is clearly for the better, and orange where clearly for the worse."


class Estimates(NamedTuple):
    label: str
    rows: np.ndarray  # [N, 3]: the value and the ends of its interval; NaN where there is none
    changes: bool = False  # then zero is marked, and an interval that leaves it out gets a colour
    higher_is_better: bool = False


@_as_svg
def intervals(names: Sequence[str], what: str, panels: Sequence[Estimates]) -> Canvas:
    canvas, row = _rows_canvas(len(names), len(panels))
    for axes, (label, estimates, changes, higher_is_better) in zip(row, panels, strict=True):
        value, low, high = estimates.T
        down, up = (_COLOURS[1], _COLOURS[2]) if higher_is_better else (_COLOURS[2], _COLOURS[1])
        colours = np.where(high < 0, down, np.where(low > 0, up, _GREY)) if changes else _COLOURS[0]
        places = np.arange(len(names))
        axes.hlines(places, low, high, colors=colours, linewidth=2)
        axes.scatter(value, places, c=colours, s=34, zorder=3)
        if changes:
            axes.axvline(0, color=_INK, linewidth=0.8)
        axes.set_xlabel(label)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))  # long names leave little room
        axes.grid()
        axes.tick_params(left=False)
    _list_down(row[0], names, what)
    return canvas


@_as_svg
def parameter_counts(names: Sequence[str], counts: Sequence[int]) -> Canvas:
    canvas, (axes,) = _rows_canvas(len(names), 1)
    unit, word = (1e6, "millions") if max(counts) >= 1e6 else (1e3, "thousands")
    bars = axes.barh(range(len(names)), np.array(counts) / unit, height=0.62)
    axes.bar_label(bars, [f"{count:,}" for count in counts], padding=4)
    axes.set_xlabel(f"parameters ({word})")
    axes.margins(x=0.1)
    axes.grid(axis="x")
    axes.tick_params(left=False)
    _list_down(axes, names, "model")
    return canvas


class Curves(NamedTuple):
    step: str
    quantity: str
    lines: Mapping[str, Sequence[tuple[float, float]]]


@_as_svg
def curves(history: Curves) -> Canvas:
    canvas = Canvas((_NARROW, 2.7))
    axes = canvas.subplots()
    for name, points in history.lines.items():
        axes.plot(*np.array(points).T, marker="o" if len(points) < 50 else "", markersize=3.5, label=_short(name, 24))
    axes.set(xlabel=history.step, ylabel=_short(history.quantity, 32))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid()
    canvas.legend(loc="outside upper right", ncols=3, handlelength=1.4, columnspacing=1)
    return canvas


class Spread(NamedTuple):
    """For a histogram."""

    quantity: str
    counted: str
    values: np.ndarray
    logarithmic: bool = False


@_as_svg
def histograms(spreads: Sequence[Spread]) -> Canvas:
    canvas = Canvas((_NARROW, 2.3 if len(spreads) == 1 else 1.8 * len(spreads)))
    for axes, spread in zip(canvas.subplots(len(spreads), squeeze=False)[:, 0], spreads, strict=True):
        values = spread.values
        if spread.logarithmic:
            bins = np.geomspace(values.min() / 1.05, values.max() * 1.05, 41)
            axes.set_xscale("log")
            few_decades = values.max() < 100 * values.min()
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        elif values.dtype.kind in "iu":
            step = int(np.ptp(values)) // 50 + 1
            bins = np.arange(int(values.min()) - step, int(values.max()) + 2 * step + 1, step) - 0.5
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        else:
            bins = np.histogram_bin_edges(values, 40)
        counts = np.histogram(values, bins)[0]
        axes.hist(values, bins, edgecolor="white", linewidth=0.4)
        axes.set(xlabel=spread.quantity, ylabel=spread.counted)
        if counts.max() > max(len(values) / 2, 100 * counts[counts > 0].min()):  # one bar would hide the others
            axes.set(yscale="log", ylim=(0.5, None), ylabel=f"{spread.counted} (log scale)")
            axes.yaxis.set_major_formatter("{x:g}")
        else:
            axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
        axes.grid(axis="y")
    return canvas


@_as_svg
def source_weights(sources: Sequence[str], weights: np.ndarray) -> Canvas:
    """`weights` is [components, sources]."""
    canvas = Canvas((_NARROW, 2.4 + 0.2 * len(sources)))
    axes = canvas.subplots()
    for source, column in zip(sources, weights[np.argsort(-weights[:, 0], kind="stable")].T, strict=True):
        axes.plot(column, "o", markersize=3, label=f"{_short(source, 40)} (mean {column.mean():.2f})".lstrip("_"))
    axes.axhline(0, color=_GREY, linewidth=0.8)
    axes.set(xlabel="component, in the order of the first source's weight", ylabel="mixing weight")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.grid()
    canvas.legend(loc="outside upper right")
    return canvas


@_as_svg
def rank_boxes(forms: Mapping[str, np.ndarray], kinds: Sequence[str], variability: float) -> Canvas:
    """Each form's ranks are [senones, kinds]."""
    canvas = Canvas((_WIDE, 1.1 + 0.46 * len(forms)))
    axes = canvas.subplots()
    for number, (kind, colour) in enumerate(zip(kinds, _COLOURS, strict=False)):
        axes.boxplot(
            [ranks[:, number] for ranks in forms.values()],
            positions=np.arange(len(forms)) + 0.36 * number - 0.18,
            widths=0.28,
            whis=(0, 100),
            orientation="horizontal",
            patch_artist=True,
            label=f"{kind} frames",
            boxprops={"facecolor": colour, "edgecolor": colour},
            medianprops={"color": _INK, "linewidth": 2, "solid_capstyle": "butt"},
            whiskerprops={"color": colour},
            capprops={"color": colour},
        )
    axes.set(
        xlabel=f"rank at {variability:g}% of the variance: median, quartiles and range over senones", xlim=(0, None)
    )
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.grid(axis="x")
    _list_down(axes, list(forms), "posteriors")
    canvas.legend(loc="outside upper right", ncols=2)
    return canvas


@_as_svg
def posteriorgrams(excerpt: Excerpt) -> Canvas:
    columns = min(len(excerpt.forms), 3 if len(excerpt.forms) in (3, 5, 6) else 2)
    rows = -(-len(excerpt.forms) // columns)
    canvas = Canvas((_WIDE, 2.7 * rows))
    grid = canvas.subplots(rows, columns, squeeze=False).ravel()
    frames, places = np.nonzero(excerpt.aligned[:, None] == excerpt.pdfs)
    for axes, (name, posteriors) in zip(grid, excerpt.forms.items(), strict=False):
        shades = np.maximum(posteriors.T, 1e-3)
        image = axes.imshow(shades, "Blues", LogNorm(1e-3, 1), aspect="auto", origin="lower", interpolation="none")
        axes.scatter(frames, places, s=4, color="#ff8c1a", linewidths=0)
        axes.set_title(_short(name, 120 // max(columns, 2)))
        axes.set(xlabel="frame of the excerpt", ylabel="pdf, in order of its peak")
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    for axes in grid[len(excerpt.forms) :]:
        axes.remove()
    bar = canvas.colorbar(image, ax=canvas.axes, label="posterior", format="{x:g}", aspect=18 * rows, pad=0.015)
    bar.minorticks_off()
    return canvas
