"""A cell that has two readings, and nothing to settle them."""


class Doubt(Exception):
    """The cell at `position` in a batch's `column` has no sure reading. `cause` follows its text in the message."""

    def __init__(self, column: int, position: int, cause: str) -> None:
        super().__init__(column, position, cause)
        self.column = column
        self.position = position
        self.cause = cause
