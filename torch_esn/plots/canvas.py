"""What all plots draw on. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREY = "0.35"


def require_matplotlib() -> None:
    try:
        import matplotlib.axes  # noqa: F401
    except ImportError as error:
        raise ImportError("torch_esn.plots needs matplotlib: pip install 'torch-esn[plot]'") from error


def figure(width: float, height: float) -> "Figure":
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: "Axes | None", projection: str | None = None) -> "Axes":
    if ax is None:
        return figure(7, 4).add_subplot(projection=projection)
    require_matplotlib()
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes, got {type(ax).__name__}")
    return ax


def legend(ax: "Axes", columns: int = 3) -> None:
    """Above the axes, where it hides nothing."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )
