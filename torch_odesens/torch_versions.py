"""The releases of torch that the library is known to work with. `./run versions` tests the two ends."""

import re

import torch

OLDEST = (2, 8)
NEWEST = (2, 16)


def is_tested(version: str) -> bool:
    release = tuple(int(part) for part in re.findall(r"\d+", version)[:2])
    return OLDEST <= release <= NEWEST


def unsupported_torch(cause: str) -> ImportError:
    """The error for a torch whose private names are missing, or behave in a way that the library does not expect."""
    return ImportError(
        f"torch_odesens cannot give trustworthy derivatives with torch {torch.__version__}: {cause}. It works with "
        f"torch {OLDEST[0]}.{OLDEST[1]} to {NEWEST[0]}.{NEWEST[1]}. Install one of those "
        f'(pip install "torch<{NEWEST[0]}.{NEWEST[1] + 1}"), or a newer torch_odesens.'
    )
