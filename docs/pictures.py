"""Draws the manual's pictures of ideas. The others come from its examples and from `paper`."""

from pathlib import Path

import numpy as np
import phasebalance as pb
from phasebalance.palette import BLUE, GREY, RED, SKY, line_style
from phasebalance.plot.style import new_figure

HERE = Path(__file__).parent
START = np.radians([0, 30, 60])


def slots():
    figure = new_figure(8, 3.2)
    for ax, gains in zip(figure.subplots(1, 2), ([6, 3, 1], [1, 7, 3]), strict=True):
        group = pb.simulate(START, gains, times=np.linspace(0, 8, 200))
        pb.plot.headings(group, ax=ax).get_legend().remove()
        ends = group["final_heading"].values[0]
        for agent, end in enumerate(ends):
            slot = round((end - ends[0]) * 3 / (2 * np.pi))
            words = f"agent {agent + 1}: slot {slot}".replace("-", "−")
            ax.text(8, np.degrees(end) + 8, words, ha="right", color=line_style(agent)["color"])
        ax.set(title=f"gains {', '.join(map(str, gains))}", ylim=(-160, 160))
    return figure


def reachable_set():
    figure = new_figure(8, 1.9)
    ax = figure.add_subplot(ylim=(-1, 1.2), xlim=(-200, 30), yticks=[], xlabel="degrees")
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.plot([-180, 0], [0, 0], color=SKY, linewidth=10, solid_capstyle="butt")
    for agent, shifted in enumerate(np.degrees(START) - [0, 120, 240], 1):
        ax.plot(shifted, 0, "k|", markersize=20)
        ax.text(shifted, -0.75, rf"$\tilde\theta_{agent}$", ha="center")
    for gains, colour in (([6, 3, 1], BLUE), ([1, 3, 6], BLUE), ([1, 7, 3], RED)):
        direction = np.degrees(pb.simulate(START, gains)["reference_direction"].item())
        ax.plot(direction, 0.35, "v", color=colour)
        ax.text(direction, 0.6, f"gains {', '.join(map(str, gains))}", ha="center", color=colour)
    return figure


def chart(boxes, arrows, height):
    """Boxes by name, each with its place and its words; and arrows, each with any label."""
    figure = new_figure(9, height)
    ax = figure.add_subplot()
    ax.set_axis_off()
    drawn = {}
    for name, (x, y, words, colour) in boxes.items():
        box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": colour}
        drawn[name] = ax.text(x, y, words, ha="center", va="center", bbox=box)
    for start, end, label in arrows:
        tail, head = drawn[start], drawn[end]
        arrow = {"arrowstyle": "-|>", "color": GREY}
        arrow |= {"patchA": tail.get_bbox_patch(), "patchB": head.get_bbox_patch()}
        ax.annotate("", head.get_position(), tail.get_position(), arrowprops=arrow)
        middle = np.mean([tail.get_position(), head.get_position()], axis=0)
        ax.annotate(label, middle, (4, 3), textcoords="offset points", color=GREY, size="small")
    return figure


def law_to_result():
    boxes = {
        "text": (0.06, 0.8, "the law,\nas text", BLUE),
        "code": (0.27, 0.8, "checked, and\ncompiled to\nvector code", GREY),
        "run": (0.5, 0.8, "integrated,\nwith measures\ntaken on the way", GREY),
        "result": (0.72, 0.8, "a dataset", BLUE),
        "verdict": (0.92, 0.8, "verdicts and\nfigures", BLUE),
        "study": (0.27, 0.15, "the study's axes\nand distributions", BLUE),
        "members": (0.5, 0.15, "members", GREY),
        "claims": (0.92, 0.15, "requirements", BLUE),
    }
    path = ["text code", "code run", "run result", "result verdict", "study members"]
    path += ["members run", "claims verdict"]
    return chart(boxes, [(*pair.split(), "") for pair in path], 2.1)


def verdict():
    boxes = {
        "margin": (0.1, 0.85, "Is a member's margin\nlarger than its\nnumerical error?", GREY),
        "finer": (0.1, 0.15, "Run it again,\nwith a finer step", GREY),
        "any": (0.43, 0.85, "Does any\nmember fail?", GREY),
        "confirm": (0.7, 0.85, "Does another\nintegrator agree?", GREY),
        "refuted": (0.94, 0.85, "refuted", RED),
        "few": (0.43, 0.45, "Are 99 % decided?", GREY),
        "holds": (0.43, 0.07, "holds", BLUE),
        "open": (0.7, 0.45, "inconclusive", GREY),
    }
    arrows = [
        ("margin", "any", "yes"),
        ("margin", "finer", "no"),
        ("finer", "margin", ""),
        ("any", "confirm", "yes"),
        ("any", "few", "no"),
        ("confirm", "refuted", "yes"),
        ("confirm", "open", "no"),
        ("few", "holds", "yes"),
        ("few", "open", "no"),
    ]
    return chart(boxes, arrows, 2.9)


def cluster():
    boxes = {
        "you": (0.08, 0.85, "your process", BLUE),
        "scheduler": (0.46, 0.85, "dask's scheduler", GREY),
        "workers": (0.88, 0.85, "workers: draw, integrate\nand judge a chunk", GREY),
        "file": (0.08, 0.1, "study.nc", BLUE),
        "back": (0.46, 0.4, "members, or a\nsummary's tallies", GREY),
        "store": (0.88, 0.1, "study.zarr, in a\nshared folder", BLUE),
    }
    arrows = [
        ("you", "scheduler", "the study"),
        ("scheduler", "workers", "chunks"),
        ("workers", "store", "members"),
        ("workers", "back", ""),
        ("back", "you", ""),
        ("you", "file", ""),
    ]
    return chart(boxes, arrows, 2.4)


def large_runs():
    figure = new_figure(8, 2.8)
    failing, holding = figure.subplots(1, 2, sharex=True)
    for samples in 10 ** np.arange(3, 7):
        verdicts = pb.check(run(f"samples = {samples}\nkeep = 'summary'", "loguniform = [0.5, 5]"))
        order = verdicts["order-kept"]
        failing.plot([samples] * 2, 100 * np.array(order.interval), color=RED)
        failing.plot(samples, 100 * order.rate, "o", color=RED)
        holding.plot(samples, verdicts["balancing"].excluded_rate, "v", color=BLUE)
    failing.set(title="order-kept: refuted", xlabel="members", ylabel="failure rate (%)")
    holding.set(title="balancing: holds", xlabel="members", ylabel="failure rate is below")
    holding.set(xscale="log", yscale="log")
    return figure


def regression():
    figure = new_figure(8, 2.8)
    before = run("samples = 1000", "uniform = [1, 2]")
    others = {
        "another seed": run("samples = 1000\nseed = 7", "uniform = [1, 2]"),
        "lower gains": run("samples = 1000\nseed = 7", "uniform = [0.9, 2]"),
    }
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, (name, after) in zip(axes, others.items(), strict=True):
        ax.ecdf(before["settling_time"], color=GREY, label="before")
        ax.ecdf(after["settling_time"], color=BLUE, label=name)
        word = "agree" if pb.compare(before, after) else "differ"
        ax.set(title=f"the results {word}", xlabel="settling time (s)")
        ax.legend(loc="lower right")
    axes[0].set_ylabel("share of the members")
    return figure


def run(keys, gains):
    study = f"{keys}\n[agents]\nheadings_deg = [0, 30, 60]\ngains = {{ {gains} }}"
    return pb.run(study, workers=1, progress=False)


if __name__ == "__main__":
    for draw in (slots, reachable_set, law_to_result, verdict, cluster, large_runs, regression):
        draw().savefig(HERE / f"idea_{draw.__name__}.png", dpi=110)
