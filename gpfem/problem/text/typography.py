"""ASCII for the signs that come with text pasted from a paper or a word processor."""

import re
import unicodedata

_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−‐‑‒–—﹣－", "-"),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", ""),
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
    }
)
_UNUSUAL_SPACE = re.compile(r"[^\S\n]")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def plain_signs(text: str) -> str:
    """Replaces dashes, operators and spaces, and drops invisible characters."""
    return _UNUSUAL_SPACE.sub(" ", text.translate(_SIGNS))


def plain_mathematics(text: str) -> str:
    """One line in which x² is x^2 and π is pi."""
    text = _SUPERSCRIPT.sub(lambda match: "^" + unicodedata.normalize("NFKC", match[0]), text)
    return " ".join(plain_signs(text).replace("π", "pi").split())


def bare_word(text: str) -> str:
    """What is left to compare once case, separators and superscripts (H¹, ⁸⁷Rb) are set aside."""
    return re.sub(r"[\s_-]", "", plain_signs(unicodedata.normalize("NFKC", text))).lower()
