"""The contracts through which the drivers call the model. Times here are the model's own."""

from abc import abstractmethod

from .records import Floats, Record

# As `model.directed.QUESTIONS` lists them.
GRAZING_SHARE, ROUGHNESS_BEFORE, ROUGHNESS_AFTER, POLES_PASSED, FOLDS_PASSED, LANDMARK, NOISE_BAND, WAIT = range(8)


class Programs(Record):
    """The model's programs for the forward run. `model.directed` says what each computes."""

    controls: Floats  # laid out as `model.controls` says

    @abstractmethod
    def slope(self, time: float, state: int, out: int) -> None: ...

    @abstractmethod
    def plain_slope(self, time: float, state: int, out: int) -> None:
        """In at least the first row."""

    @abstractmethod
    def start(self, time: float) -> None:
        """Add the initial state that the model computes to STATE. It overwrites SPARE."""

    @abstractmethod
    def read_guards(self, time: float, state: int, reading: Floats) -> None:
        """Each switch's margin, then the mode that each asks for."""

    @abstractmethod
    def may_hide_crossing(self, time: float) -> bool:
        """From the state in ARG at `time`, and its slopes in ERROR, SPARE and EXTRA at three times round it."""

    @abstractmethod
    def jump(self, time: float, out: int) -> None:
        """What one crossing makes of STATE. TRIAL is the state before the first crossing of this instant."""

    @abstractmethod
    def report(self, time: float, number: int, grazes: bool) -> None:
        """Write down the time and the state of that occurrence of an event. If it `grazes`, their tangents are NaN."""

    @abstractmethod
    def resolve_thresholds(self, time: float) -> None:
        """Multiply each row of ATOL by `model.resolution.atol_factors`."""

    @abstractmethod
    def ask(self, question: int, time: float, first: int, second: int) -> float:
        """About the first rows of two vectors."""


class AdjointPrograms(Record):
    """The transposes of `Programs.slope`, `start` and `jump`, at vectors of the forward run."""

    @abstractmethod
    def pull_slope(self, time: float, state: int, cotangent: int, out: int) -> None: ...

    @abstractmethod
    def pull_start(self, time: float, out: int) -> None:
        """What the cotangents in STATE add to the gradient by the inputs."""

    @abstractmethod
    def pull_jump(self, time: float, state: int, before: int) -> None:
        """Replace the cotangents in STATE, add to the gradient there, and add the cotangent of `before` to CARRY."""
