"""VAMPnets for deeptime and PyEMMA: from trajectory files to a validated kinetic model."""

from vampnet_plugin import datasets, plots
from vampnet_plugin.comparison import compare
from vampnet_plugin.data.loading import load
from vampnet_plugin.ensemble import VAMPNetEnsemble
from vampnet_plugin.estimator import VAMPNet
from vampnet_plugin.exceptions import VAMPNetWarning
from vampnet_plugin.model import VAMPNetModel, load_model
from vampnet_plugin.report import write_report
from vampnet_plugin.scanning import scan
from vampnet_plugin.version import __version__

__all__ = [
    "VAMPNet",
    "VAMPNetEnsemble",
    "VAMPNetModel",
    "VAMPNetWarning",
    "__version__",
    "compare",
    "datasets",
    "load",
    "load_model",
    "plots",
    "scan",
    "write_report",
]
