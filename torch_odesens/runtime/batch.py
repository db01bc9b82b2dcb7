from .inputs import Inputs as Batch

__all__ = ["Batch"]
