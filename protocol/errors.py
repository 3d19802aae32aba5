"""The root of every error that a codec raises."""


class ProtocolError(ValueError):
    """Bytes or values that a wire format does not allow."""
