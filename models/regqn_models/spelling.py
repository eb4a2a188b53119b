"""Errors for a name that is not in a list."""

import difflib
from collections.abc import Iterable

from regqn_backend.errors import InputError


def unknown_name(kind: str, name: str, known: Iterable[str], advice: str) -> InputError:
    """An error that suggests the nearest known name, or else gives `advice`."""
    by_lowercase = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lowercase, n=1)
    hint = f"Did you mean {by_lowercase[nearest[0]]!r}?" if nearest else advice
    return InputError(f"Unknown {kind} {name!r}. {hint}")
