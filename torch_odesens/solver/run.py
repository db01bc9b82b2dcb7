from .progress import OUTPUTS, SUMMARY_SIZE

__all__ = ["OUTPUTS", "SUMMARY_SIZE"]
