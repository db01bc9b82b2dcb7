"""The limit on memory, which is checked before allocating."""

from ..errors import MemoryLimitError


def check_memory(entries: int, limit: int, what: str, way_out: str) -> None:
    if 8 * entries > limit:
        raise MemoryLimitError(
            f"{what} would take {8 * entries / 2**30:.3g} GiB of memory, more than max_memory = {limit / 2**30:.3g} "
            f"GiB. {way_out}, or raise max_memory."
        )


def check_jacobian_memory(entries: int, limit: int, size: int) -> None:
    check_memory(entries, limit, f"The Jacobian of {size} states", "Use an explicit method, make a batch with vmap")
