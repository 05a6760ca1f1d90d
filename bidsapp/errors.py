"""Faults that a user can fix. Each carries its exit code from the BIDS execution proposal."""

import difflib
from collections.abc import Iterable


class VoxtractError(Exception):
    """A fault whose text names the file, the cause and the remedy."""

    exit_code = 1


class InvalidDatasetError(VoxtractError):
    exit_code = 16


class UnknownLevelError(VoxtractError):
    exit_code = 17


class NothingMatchedError(VoxtractError):
    exit_code = 18


class UsageError(VoxtractError):
    exit_code = 64


class BadDataError(VoxtractError):
    exit_code = 65


class MissingInputError(VoxtractError):
    exit_code = 66


class CannotCreateError(VoxtractError):
    exit_code = 73


class InputOutputError(VoxtractError):
    exit_code = 74


def explained(error: BaseException) -> VoxtractError:
    """Any exception as one sentence with an exit code."""
    if isinstance(error, VoxtractError):
        return error
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return InputOutputError(
            f"{place}{error.strerror or error}. Check the disk's free space and permissions, "
            "then run the same command again; finished steps are kept."
        )
    if isinstance(error, MemoryError):
        return VoxtractError("Memory ran out. Allow more, or lower --nprocs, and run again.")
    if isinstance(error, KeyboardInterrupt):
        return VoxtractError("Interrupted. Run the same command again to resume.")
    return VoxtractError(
        f"Unexpected {type(error).__name__}: {error}. This is a fault in voxtract; "
        "set VOXTRACT_DEBUG=1 to see where, and please report it."
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean …?' with the nearest known word, or nothing."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""
