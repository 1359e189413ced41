"""Learn long-run treatment rules from logged visits."""

import lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, so that the command line
# starts without pandas or numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
