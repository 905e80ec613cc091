"""Learn a distribution feeder's topology and impedances from smart-meter readings.

The names in `__all__` are the public API. Every submodule is private and may change.
"""

from gridpipe.api import learn
from gridpipe.errors import FeederError, GridpipeError, InputError
from gridpipe.network.model import GridModel

__all__ = ["FeederError", "GridModel", "GridpipeError", "InputError", "learn"]
