"""The pictures of those experiments that have many curves."""

import numpy as np


def in_space(figure, curves):
    """``curves`` has the cells along an axis and the errors, by the cell's name and the degree."""
    cells = list(dict.fromkeys(cell for cell, _ in curves))
    figure.set_size_inches(9, 6)
    axes = figure.subplots(2, 3).ravel()
    for (cell, degree), (counts, errors) in curves.items():
        ax, colour, counts = axes[cells.index(cell)], f"C{degree - 1}", np.array(counts)
        ax.loglog(counts, errors, "o-", color=colour)
        ax.loglog(counts, errors[-1] * (counts / counts[-1]) ** -(degree + 1.0), "k:")
        ax.set(title=f"{cell}s".replace("hedrons", "hedra"), xlabel="cells along an axis")
        ax.set_xticks(counts, map(str, counts))
        ax.set_yticks(10.0 ** np.arange(-8, 2))
        ax.minorticks_off()
    for ax in axes[: len(cells)]:
        shown = np.concatenate([line.get_ydata() for line in ax.lines])
        ax.set(ylim=(shown.min() / 3, 3 * shown.max()), ylabel="error")
    for ax in axes[len(cells) :]:
        ax.axis("off")
    for degree in (1, 2, 3):
        axes[-1].plot([], "o-", label=f"degree k = {degree}")
    axes[-1].plot([], "k:", label="order k + 1")
    axes[-1].legend(loc="center", frameon=False, fontsize="large")


def small_steps(figure, dts, errors_by_degree):
    for ax, (degree, errors) in zip(figure.subplots(1, 2), errors_by_degree.items()):
        ax.loglog(
            dts, errors[0] * np.sqrt(dts[0] / dts), "k:", label="growth that the bound allows"
        )
        ax.loglog(dts, errors, "o-", label="measured")
        ax.set(xlabel="time step, shrinking to the right", ylabel="error in space")
        ax.set(title=f"degree {degree}", ylim=(errors[0] / 2, 100 * errors[0]))
        ax.invert_xaxis()
        ax.legend(loc="upper left")


def rough_noise(figure, orders):
    """``orders`` has, by γ, the order and its interval in time and then in space."""
    gammas, line = list(orders), np.linspace(0, max(orders), 101)
    panels = [
        ("time", np.minimum(line / 3, 1), "min(γ/3, 1)"),
        ("space", np.minimum(line, 3), "min(γ, 3)"),
    ]
    found = np.array(list(orders.values())).transpose(1, 2, 0)
    for ax, (name, guide, label), (order, *interval) in zip(figure.subplots(1, 2), panels, found):
        ax.plot(line, guide, "k:", label=label)
        ax.errorbar(gammas, order, abs(interval - order), fmt="o", capsize=3, label="measured")
        ax.set(xlabel="smoothness γ of the noise", ylabel=f"order of convergence in {name}")
        ax.legend(loc="lower right")
