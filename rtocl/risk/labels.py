"""Which of a classifier's two classes is the event. Libraries sort them by the alphabet, which says nothing of that."""

import re
from collections.abc import Sequence
from warnings import warn

from rtocl.errors import InputError
from rtocl.ocl.internal import Category, listed

_WITHOUT = (
    r"^(n|nein|nee|f|neg\w*|absent|controls?|healthy|normal|censored|low|mild"
    r"|false|unchecked|without|not|no|non|none)\b|^no[nt]?(tox|event|rp)|\bfree$|^<"
)
_WITH = r"^(y|yes|ja|oui|true|pos\w*|present|event|cases?|high|severe|toxic\w*|checked)\b|^[>≥]|\d ?\+$"


def event_of(classes: Sequence[Category]) -> Category:
    if not any(isinstance(label, str) for label in classes):
        if classes[1] != 1:
            warn(
                f"Of the classes {listed(classes)}, the second is taken as the event. Give event= to be sure.",
                stacklevel=3,
            )
        return classes[1]
    texts = [re.sub(r"[_\s]+", " ", str(label)).strip().casefold() for label in classes]
    votes = [bool(re.search(_WITH, text)) - bool(re.search(_WITHOUT, text)) for text in texts]
    if votes[0] != votes[1]:
        return classes[votes[1] > votes[0]]
    grades = [re.fullmatch(r"(?:g|grade|rp)? ?(\d)(?:\.0| ?- ?\d)?", text) for text in texts]
    if grades[0] and grades[1] and grades[0][1] != grades[1][1]:
        return classes[grades[1][1] > grades[0][1]]
    raise InputError(
        f"It is unclear which of the classes {listed(classes)} is the outcome. Say so, like "
        f"event={listed(classes[1:])}."
    )
