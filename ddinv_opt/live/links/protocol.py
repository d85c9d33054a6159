"""What a protocol gives to a link."""

from __future__ import annotations

import importlib.util
import logging
import ssl
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ...errors import DataError
from ..wiring import Address, Wiring


class Client(Protocol):
    """A connection to a plant. When the connection fails, each method raises an `OSError`."""

    def open(self) -> None: ...

    def close(self) -> None: ...

    def read(self, points: Sequence[Address]) -> list[float]:
        """Return the number at each address, or NaN where the plant calls it bad."""

    def write(self, values: Mapping[Address, float]) -> None: ...

    def check(self, point: Address, written: bool) -> None:
        """Raise a `DataError` unless the address is there, and can be written if it must be."""

    def number_type(self, point: Address) -> np.dtype:
        """Return how a number is stored at a checked address."""


def require_library(module: str, package: str, extra: str) -> None:
    """Say which extra to install if a protocol's library is missing."""
    if importlib.util.find_spec(module) is None:
        raise DataError(
            f"This link needs the {package} package. Install it with: "
            f'pip install "ddinv-opt[{extra}]"'
        )
    # The link reports a lost connection once. Unhandled, the library would print each attempt.
    if not (logger := logging.getLogger(module)).handlers:
        logger.addHandler(logging.NullHandler())


def tls_context(wiring: Wiring) -> ssl.SSLContext:
    """Return TLS settings that check the server's certificate and its name."""
    try:
        context = ssl.create_default_context(cafile=wiring.server_certificate)
        if wiring.certificate is not None:
            context.load_cert_chain(wiring.certificate, wiring.private_key, password="")
    except OSError as error:
        raise DataError(
            f"Cannot load server_certificate, certificate or private_key: {error}"
        ) from None
    return context


def refuse_certificates(wiring: Wiring, secure_scheme: str) -> None:
    """Raise if certificates are given for a plain connection, which would not use them."""
    if wiring.server_certificate or wiring.certificate:
        raise DataError(f"A certificate is given, so url must start with {secure_scheme}://.")
