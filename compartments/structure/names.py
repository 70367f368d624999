"""Which names a symbol may have, and how each is written in Unicode and in LaTeX."""

import re
from functools import lru_cache

from compartments.errors import ModelError

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(zip(f"{_SMALL} {_CAPITAL}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_SPELT = {letter: word for word, letter in GREEK.items()} | {"µ": "mu", "ϕ": "phi", "ϵ": "epsilon"}
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_TO_SUBSCRIPT = str.maketrans("0123456789", _SUBSCRIPTS)
_FROM_SUBSCRIPT = str.maketrans(_SUBSCRIPTS, "0123456789")
_ACCENTS = ("tilde", "hat", "bar")

# Superscript digits count as word characters, but in a formula they are powers.
NAME = re.compile(r"[^\W\d⁰¹²³⁴⁵⁶⁷⁸⁹₀-₉][^\W⁰¹²³⁴⁵⁶⁷⁸⁹]*")


def checked_name(name: object, kind: str) -> str:
    """`name`, if it can stand in a formula."""
    if not isinstance(name, str):
        raise ModelError(f'A {kind}\'s name comes first and is text, such as "x", not {name!r}.')
    if not NAME.fullmatch(name):
        raise ModelError(
            f"{name!r} cannot name a {kind}, because it could not stand in a formula. Start with a letter, "
            f"go on with letters, digits or _, such as {as_name(name)!r}, and put the rest in a description."
        )
    return name


def checked_label(name: object, kind: str) -> str:
    """`name`, if it is text. Models, populations and flows stand in no formula, so any text will do."""
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"A {kind}'s name must be text that is not empty, not {name!r}. Give it a name.")
    return name


def as_name(label: str, prefix: str = "") -> str:
    """The nearest valid symbol name to free text."""
    word = prefix + re.sub(r"[\W⁰¹²³⁴⁵⁶⁷⁸⁹]+", "_", label).strip("_")
    return word if NAME.fullmatch(word) else f"x{word}"


def spelt_out(text: str) -> str:
    """Undo `unicode_name`: β₁ becomes beta_1."""
    text = re.sub(f"[{_SUBSCRIPTS}]+", lambda digits: "_" + digits[0].translate(_FROM_SUBSCRIPT), text)
    return "".join(_SPELT.get(character, character) for character in text)


@lru_cache(maxsize=4096)
def unicode_name(name: str) -> str:
    """beta_1 as β₁ and mu_h as μ_h. Unicode lacks many subscript letters, so letters keep their _."""
    stem, *parts = name.split("_")
    word = stem.rstrip("0123456789")
    stem = GREEK.get(word, word) + stem[len(word) :]
    if len(parts) == 1 and parts[0].isascii() and parts[0].isdigit():
        return stem + parts[0].translate(_TO_SUBSCRIPT)
    return "_".join([stem, *parts])


@lru_cache(maxsize=4096)
def latex_name(name: str) -> str:
    r"""beta_vh_tilde as \tilde{\beta}_{vh}, in the LaTeX that pdflatex, MathJax and Matplotlib all read."""
    name = re.sub(f"[{_SUBSCRIPTS}]+", lambda digits: spelt_out(digits[0]), name)
    stem, *parts = name.split("_")
    if not stem or "" in parts:
        return _latex_word(name, 0)
    word = stem.rstrip("0123456789")
    if word != stem:
        parts.insert(0, stem[len(word) :])
    body = _latex_word(word, 1)
    if parts and parts[-1] in _ACCENTS:
        body = rf"\{parts.pop()}{{{body}}}"
    return f"{body}_{{{','.join(_latex_word(part, 2) for part in parts)}}}" if parts else body


def _latex_word(word: str, italic_up_to: int) -> str:
    if word in GREEK:
        return f"\\{word}"
    if any(character in _SPELT for character in word):
        pieces = re.split(f"([{''.join(_SPELT)}])", word)
        return " ".join(_latex_word(_SPELT.get(piece, piece), italic_up_to) for piece in pieces if piece)
    if word.isascii() and "_" not in word and sum(map(str.isalpha, word)) <= italic_up_to:
        return word
    command = "mathrm" if word.isascii() else "text"
    return r"\_".join(rf"\{command}{{{piece}}}" if piece else "" for piece in word.split("_"))
