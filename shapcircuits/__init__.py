"""Exact SHAP values, robustness and reasons for binarized neural networks.

The public names are listed in `__init__.pyi`. Each loads on first use, so that every process starts quickly.
"""

import lazy_loader

from shapcircuits import _compat

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_compat.install()
