"""Ticks along x, where Matplotlib's own choice would print one label over the next."""

from typing import Any


def space_linear_ticks(axes: Any) -> None:
    """Keep to five intervals, which leaves room for the long numbers of a small window."""
    axes.locator_params(axis="x", nbins=5)


def space_logarithmic_ticks(axes: Any) -> None:
    """Label a few round numbers, whatever the range. Call this once the data have set the limits."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    low, high = axes.get_xlim()
    if high < 7 * low:
        locator: Any = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3)
    else:
        locator = LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,))
    axes.xaxis.set(major_locator=locator, major_formatter="{x:g}", minor_formatter=NullFormatter())
