"""The figures of the paper's experiments, from the table that paper.simulate returns."""

from matplotlib.figure import Figure

TITLES = {
    "l1": "(a) ℓ₁ norm",
    "quadratic": "(b) Quadratic",
    "cubic": "(c) Cubic",
    "sinusoidal": "(d) Sinusoidal",
    "ihdp": "(e) IHDP",
}
STYLES = {
    "No matching": ("#000000", ":", ""),
    "One-to-one": ("#E69F00", "--", "s"),
    "CEM": ("#CC79A7", "--", "^"),
    "Mahal. means": ("#8C8C8C", "--", "v"),
    "PSM": ("#56B4E9", "--", "x"),
    "Quad kernel weight": ("#009E73", "-", "D"),
    "Exp kernel weight": ("#D55E00", "-", "o"),
    "Gauss kernel weight": ("#0072B2", "-", "o"),
    "Exp kernel match": ("#D55E00", "-.", "+"),
    "Gauss kernel match": ("#0072B2", "-.", "+"),
}


def _curves(ax, table, panel, noise, styles):
    # A point needs at least half of the replicates: PSM is undefined under perfect separation.
    rows = table.loc[panel]
    rmse = rows.loc[rows["replicates"] >= rows["replicates"].max() / 2, noise].unstack("estimator").sort_index()
    for name, (colour, line, marker) in styles.items():
        if name in rmse:
            ax.plot(
                rmse[name],
                color=colour,
                linestyle=line,
                marker=marker,
                markersize=4,
                linewidth=1.2,
                label=name,
            )
    ax.set(title=TITLES[panel], yscale="log", xlabel="n")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_ylim()[0] < 1e-5:  # A correctly specified model has no bias but rounding.
        ax.set_ylim(1e-5, 2 * rmse.max().max())


def rmse_figure(table, noise):
    figure = Figure((11, 6.4), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    for ax, panel in zip(axes, TITLES, strict=False):
        if panel in table.index:
            _curves(ax, table, panel, noise, STYLES)
        else:
            ax.axis("off")
    for ax in axes[::3]:
        ax.set_ylabel("RMSE")
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False, title=f"Noise: {noise}")
    return figure


def consistency_figure(table):
    styles = {name: STYLES[name] for name in ("Exp kernel weight", "Gauss kernel weight")}
    figure = Figure((11, 3), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    for ax, panel in zip(axes, TITLES, strict=False):
        _curves(ax, table, panel, "no noise", {"Linear weight": ("#8C8C8C", "--", "v"), **styles})
        ax.set_xscale("log")
    axes[0].set_ylabel("Root mean squared bias")
    axes[0].legend(frameon=False, fontsize="small")
    return figure
