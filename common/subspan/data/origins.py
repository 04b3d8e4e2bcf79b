"""What an input's origin, a frame or a file's layout, says of its names. `Observations` holds it unread."""

from subspan.data.observations import Observations


def row_names(observations: Observations) -> list[str]:
    """The names of the fields that label the rows. One without a name is empty."""
    return list(observations.annotations.row_names)


def field_names(observations: Observations) -> list[str]:
    """The names of all the input's columns, the carried ones too, in order. Empty if they are not known."""
    return list(observations.annotations.field_names)
