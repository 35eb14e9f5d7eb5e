"""Pictures of a result: plots on your own matplotlib axes, and a page that works offline."""

from nnverify.report.curves import plot_horizon, plot_trajectories
from nnverify.report.maps import plot_bounds, plot_regions
from nnverify.report.page import write_report

__all__ = ["plot_bounds", "plot_horizon", "plot_regions", "plot_trajectories", "write_report"]
