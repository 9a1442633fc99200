"""Turning messages into payloads and back. Everything that arrives is checked here, once."""

from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

import msgspec
from msgspec import Meta

from h2sync.common.errors import MessageError

FORMAT_VERSION: Literal[1] = 1
LARGEST_REQUEST = 65_536

# The bounds also keep NaN and the infinities out.
Number = Annotated[float, Meta(ge=-1e300, le=1e300)]
Positive = Annotated[float, Meta(gt=0, le=1e300)]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Token = Annotated[str, Meta(max_length=64)]
Text = Annotated[str, Meta(max_length=4000)]
Vector = list[Number]
Matrix = list[Vector]

DECODING_ERRORS = (msgspec.DecodeError, ValueError, RecursionError, OverflowError)


class Record(msgspec.Struct, frozen=True):
    """A part of a message. Readers skip keys that they do not know."""


class Message(msgspec.Struct, frozen=True, kw_only=True):
    """A whole payload, as JSON unless the subclass is `binary`, which means msgpack."""

    binary: ClassVar[bool] = False
    v: Literal[1] = FORMAT_VERSION

    def encode(self) -> bytes:
        """The payload of this message."""
        return msgspec.msgpack.encode(self) if self.binary else msgspec.json.encode(self)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Check a payload, and raise `MessageError` unless it is a message of this type."""
        try:
            message: Self = _decoder(cls, cls.binary).decode(payload)
        except DECODING_ERRORS as error:
            raise MessageError(f"not a {cls.__name__.lower()} message: {error}"[:300]) from None
        return message


@cache
def _decoder(kind: type, binary: bool) -> Any:
    return msgspec.msgpack.Decoder(kind) if binary else msgspec.json.Decoder(kind)


def decode_request(payload: bytes) -> Any:
    """Read what a user's own client sent, which may be JSON or msgpack."""
    if len(payload) > LARGEST_REQUEST:
        raise MessageError(f"the payload is larger than {LARGEST_REQUEST} bytes")
    text = payload.removeprefix(b"\xef\xbb\xbf")
    try:
        # Every msgpack map and array begins above 0x7f, and no JSON text does.
        return msgspec.msgpack.decode(text) if text[:1] >= b"\x80" else msgspec.json.decode(text)
    except DECODING_ERRORS as error:
        raise MessageError(f"the payload is neither JSON nor msgpack: {error}"[:300]) from None


def request_id(request: Any) -> str | int | None:
    """The `id` that a request carries so that its answer can be told from others."""
    token = request.get("id") if isinstance(request, dict) else None
    if token is None or (isinstance(token, str | int) and len(str(token)) <= 64):
        return token
    raise MessageError("id must be an integer or a text of at most 64 characters")
