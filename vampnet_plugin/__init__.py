"""VAMPnets for deeptime and PyEMMA: from trajectory files to a validated kinetic model."""

from vampnet_plugin import datasets
from vampnet_plugin.data.loading import load
from vampnet_plugin.estimator import VAMPNet
from vampnet_plugin.exceptions import VAMPNetWarning
from vampnet_plugin.model import VAMPNetModel, load_model
