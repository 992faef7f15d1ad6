import numpy as np

class Stage:
    """Compiled code can feed a stage without the interpreter."""

    @property
    def remaining(self) -> int: ...
    def expect(self, samples: int) -> None:
        """Set how many more samples fill the open bin."""

    def add(self, block: np.ndarray, start: int) -> int:
        """Add rows from `start` on. Returns the first unread row if the bin filled, else -1."""
