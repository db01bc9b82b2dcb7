"""What the forward solve asks of switches. As a contract, they are compiled only for models that have some."""

from abc import abstractmethod

from ..records import Record


class Switching(Record):
    """Keeps each switch in the mode that the solution asks for."""

    pending: bool  # the last step was cut short, and its crossings are still to be made
    last_before: float  # if so, outputs up to this elapsed time come before them
    readings: int  # of the margins in the last scan, which may be thousands
    missed_event: int  # one more than an event whose function met zero in a way that cannot fire it; else zero

    @abstractmethod
    def begin(self) -> None:
        """Put each switch in the mode that the initial state asks for."""

    @abstractmethod
    def scan(self) -> None:
        """Look through the last step, and cut it short just past the first crossing."""

    @abstractmethod
    def cross(self) -> None:
        """Make one of the pending crossings, which adds an entry to the trajectory, or restart after the last."""

    @abstractmethod
    def resets(self, event: int) -> bool: ...

    @abstractmethod
    def next_new_crossing(self, since: float) -> float:
        """An elapsed time by which, if STATE stays, a switch is crossed that has not been `since` then; or zero."""
