"""A picture of one solve: its convergence, and when each worker replied."""

import importlib.util
import os
from pathlib import Path

import numpy as np

from polylin.result import Result
from polylin_common.errors import FileError, InvalidInput
from polylin_common.records import Plan

ENDINGS = (".png", ".svg", ".pdf")


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in ENDINGS:
        raise FileError(f"{path}: a plot must end in {', '.join(ENDINGS)}")
    if not os.access(path.parent, os.W_OK):
        raise FileError(f"{path}: its folder is missing or cannot be written")
    if importlib.util.find_spec("matplotlib") is None:
        raise InvalidInput("plots need Matplotlib: pip install matplotlib")


def plot_solve(result: Result, plan: Plan, path: Path) -> None:
    """Draw a result that was solved with `trace=True`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    rounds_in_words = "1 round" if result.rounds == 1 else f"{result.rounds} rounds"
    figure.suptitle(f"{result.outcome.replace('_', ' ')} in {rounds_in_words}\n{plan}")
    judged = len(result.history) > 0
    axes = figure.subplots(1 + judged, 1, sharex=True, squeeze=False)[:, 0]
    if judged:
        axes[0].semilogy(np.where(result.history > 0, result.history, np.nan), marker=".")
        axes[0].set_ylabel("relative residual")
    rounds = np.arange(1, len(result.reply_seconds) + 1)
    for slot, seconds in enumerate(result.reply_seconds.T):
        silent = " (not asked, or silent)" if np.isnan(seconds).all() else ""
        axes[-1].plot(rounds, 1e3 * seconds, ".", label=f"slot {slot}{silent}")
    axes[-1].set(xlabel="round", ylabel="reply time (ms)")
    axes[-1].set_ylim(bottom=0)
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    if plan.workers <= 16:
        axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for each in axes:
        each.grid(alpha=0.3)
        each.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from None
