"""Checks that stop a command, unless the user has accepted what they found."""

from collections.abc import Collection, Iterable

from rtocl.errors import InputError, did_you_mean

CHECKS = ("frame", "patient", "contours", "body", "truncation", "parts", "prescription", "grid", "phases", "agreement")


def accepted_checks(names: Iterable[str] | str) -> frozenset[str]:
    """The names in their own spelling. A text may hold several, with commas between them."""
    texts = [names] if isinstance(names, str) else names
    checks = [word.strip().lower() for text in texts for word in text.split(",") if word.strip()]
    for check in checks:
        if check not in CHECKS:
            raise InputError(
                f"--accept {check} names no check{did_you_mean(check, CHECKS)}. The checks are: {', '.join(CHECKS)}."
            )
    return frozenset(checks)


def ask(check: str, accepted: Collection[str], finding: str, remedy: str) -> str:
    """Refuse the input because of a finding or, if the user accepts that check, return the finding as a warning.

    The warning reaches summaries, so a finding names no file and no patient.
    """
    if check not in accepted:
        raise InputError(f"{finding} {remedy} If you know that it is right as it is, add --accept {check}.")
    return f"{finding} This was accepted with --accept {check}."
