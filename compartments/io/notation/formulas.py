"""A formula of LaTeX or plain text as the grammar's tokens, with every product and bracket written."""

import re
from dataclasses import dataclass

from compartments.io.notation.clauses import STRAY, is_word, word_of
from compartments.io.notation.latex import UPRIGHT, group_at
from compartments.io.notation.names import ACCENTS, Vocabulary, is_name, label_of, plain_name, script_at
from compartments.io.notation.tokens import (
    NO_ARRAYS,
    NO_DELAYS,
    OPENING,
    Reading,
    Token,
    Tokens,
    Unreadable,
    bracketed,
    closing_index,
    split_at,
)
from compartments.io.odes.system import is_total_name
from compartments.structure.names import GREEK
from compartments.structure.parsing import CALLS, NUMBER, SUPERSCRIPT

NO_PDES = "partial differential equations are not read. Divide age or space into classes, with an equation for each."
GARBLED = "the text seems garbled, as it is when copied from a PDF. Type it again, as in dS/dt = -beta*S*I/N."
_REFUSED = {
    **dict.fromkeys(("\\sum", "\\prod", "∏"), NO_ARRAYS),
    **dict.fromkeys(("\\partial", "\\nabla", "∇"), NO_PDES),
    **dict.fromkeys(("\ufffd", "¼", "þ", "ð", "Þ"), GARBLED),
    "\\int": "integrals are not read. Write the integral as a compartment with its own equation.",
    "\n": "this line has no = and begins with no sign. If a PDF broke up the equation before it, type that again.",
    STRAY: "a punctuation mark cuts this off from its equation. If it is a ?, a Greek letter was lost: save as UTF-8.",
    "'": "a derivative or a prime on the right side is not read. Write it out, or rename it.",
    "\\dot": "a derivative on the right side is not read. Write it out.",
    "=": "this = was not expected. Put each equation on a line of its own.",
}
_WORDS = {"if": "if", "else": "else", "and": "and", "or": "or", "\\wedge": "and", "\\land": "and", "\\vee": "or"}
_SIGNS = ("+", "-", "*", "/", ",", "<", ">", "<=", ">=", "==", "!=", "%")
_FENCES = {"|": ("|", "abs"), "\\lfloor": ("\\rfloor", "floor"), "\\lceil": ("\\rceil", "ceiling")}
_PARTNERS = {"(": ")", "[": "]", "{": "}", "\\{": "\\}"}

_NUMBER = re.compile(NUMBER)
_SMALL_WHOLE_POWER = re.compile(r"\^\([2-9]\)|[²³]")  # cos^2 x is a square, but cos^-1 x is no reciprocal
_LETTER_BEFORE_CAPITALS = re.compile(rf"(?:{'|'.join(GREEK)}|[a-z])(?P<capitals>[A-Z]\w*)")  # betaSI, kE
_BRACES_AND_TIME = re.compile(r"[{}]|\(t\)")


def _token_at(tokens: Tokens, index: int) -> str:
    """The token at `index`, or "" past the end."""
    return tokens[index] if index < len(tokens) else ""


def _is_number(token: str) -> bool:
    return _NUMBER.fullmatch(token) is not None


def _is_garbled(token: str) -> bool:
    """Whether a token is unprintable, or in Unicode's private use area, where PDFs keep their fonts' symbols."""
    return "\ue000" <= token[0] <= "\uf8ff" or not token.isprintable()


def _starts_a_power(token: str) -> bool:
    """Whether what follows a ^ can only be a power: a bracket, a minus sign or a number such as 0.5."""
    return token in ("(", "-") or (_is_number(token) and len(token) > 1)


@dataclass
class Translator:
    """Turns the formulas of one text into tokens."""

    vocabulary: Vocabulary
    reading: Reading
    is_latex: bool

    def translate(self, source: Tokens) -> Tokens:
        """The tokens of a formula, or of a bracket's content."""
        over = split_at(source, ("\\over",))
        if len(over) == 2:
            return self._fraction(over[0], over[1], source[0])
        tokens, done, index = list(source), [], 0
        previous: Tokens = []  # the factor just read
        is_divisor = False
        while index < len(tokens):
            token = tokens[index]
            if token in _SIGNS or word_of(token) in _WORDS:
                done.append(token.respelt(_WORDS.get(word_of(token), token)))
                previous, is_divisor, index = [], token == "/", index + 1
                continue
            factors, index = self._factors(tokens, index)
            for factor in factors:
                if previous:
                    self._check_product(previous, factor, is_divisor, done)
                    done.append(token.respelt("*"))
                    is_divisor = False
                done += factor
                previous = factor
        return done

    def _check_product(self, first: Tokens, second: Tokens, is_divisor: bool, done: Tokens) -> None:
        """Refuse two factors side by side that may not be meant as a product, as in S 2 or a/b c."""
        if first[-1] == ")":
            return
        if _is_number(second[0]) and "^" not in second:
            raise Unreadable(
                "a number follows with no sign before it. For a subscript write _, for a power ^, and for a product *.",
                second[0],
            )
        numerator = done[-3:-2]
        is_numeric = all(map(_is_number, (*numerator, *first)))  # 1/2 S
        if is_divisor and not is_numeric and not is_total_name(first[0]):
            raise Unreadable(
                "it is unclear whether this is above or below the line. Write a/(b*c) or (a/b)*c.", second[0]
            )

    def _fraction(self, above: Tokens, below: Tokens, place: Token) -> Tokens:
        is_by_time = any("".join(below) == f"d{name}" for name in self.reading.time_names)
        if is_by_time and _token_at(above, 0).startswith("d"):
            raise Unreadable(_REFUSED["\\dot"], place)
        top, bottom = (bracketed(self.translate(side), place) for side in (above, below))
        return bracketed([*top, place.respelt("/"), *bottom], place)

    def _factors(self, tokens: Tokens, index: int) -> tuple[list[Tokens], int]:
        """The factors that the token at `index` begins, and the index after them."""
        token = tokens[index]
        if token in _REFUSED:
            raise Unreadable(_REFUSED[token], token)
        function = word_of(token).lstrip("\\").lower()
        if token == UPRIGHT + "H":
            function = "heaviside"
        if (function in CALLS or token == "√") and not self.vocabulary.knows(token):
            factor, index = self._call(token.respelt("sqrt" if token == "√" else function), tokens, index + 1)
        elif is_name(token) or token in ACCENTS:
            return self._names(tokens, index)
        elif _is_number(token):
            factor, index = [token], index + 1
        elif token == "\\frac":
            above, index = script_at(tokens, index + 1)
            below, index = script_at(tokens, index)
            factor = self._fraction(above, below, token)
        elif token == "{" and _token_at(tokens, index + 2) == "}" and is_name(tokens[index + 1]):
            tokens[index : index + 3] = [tokens[index + 1]]  # {S}_h
            return self._factors(tokens, index)
        elif token in OPENING:
            content, index = self._bracket(tokens, index)
            if token == "{" and self.is_latex and "\\over" not in content:  # braces that do not print
                self._doubt_braces(token, content, tokens)
                if _token_at(tokens, index) == "(" and is_name(_token_at(content, 0)):
                    start = index - len(content) - 2  # {S_h}(t)
                    tokens[start:index] = content
                    return self._factors(tokens, start)
            factor = bracketed(self.translate(content), token)
        elif token in _FENCES and _FENCES[token][0] in tokens[index + 1 :]:
            factor, index = self._fenced(tokens, index)
        else:
            raise Unreadable(GARBLED if _is_garbled(token) else f"{token} was not expected in a formula.", token)
        power, index = self._power(tokens, index)
        return [factor + power], index

    def _doubt_braces(self, brace: Token, content: Tokens, formula: Tokens) -> None:
        is_sum = len(split_at(content, ("+", "-"))) > 1
        is_whole_formula = len(content) + 2 >= len(formula)
        if is_sum and not is_whole_formula:
            self.reading.doubts.append(Unreadable("these braces do not print, but are read as brackets.", brace))

    def _fenced(self, tokens: Tokens, index: int) -> tuple[Tokens, int]:
        """|x|, or a floor or a ceiling, as a call of its function."""
        opening = tokens[index]
        closing, function = _FENCES[opening]
        end = tokens.index(opening.respelt(closing), index + 1)
        return [opening.respelt(function), *bracketed(self.translate(tokens[index + 1 : end]), opening)], end + 1

    def _bracket(self, tokens: Tokens, index: int) -> tuple[Tokens, int]:
        end = closing_index(tokens, index)
        if tokens[end] != _PARTNERS[tokens[index]]:
            raise Unreadable(f"this bracket is closed by {tokens[end]}. Check the brackets.", tokens[index])
        return tokens[index + 1 : end], end + 1

    def _call(self, name: Token, tokens: Tokens, index: int) -> tuple[Tokens, int]:
        power, index = self._power(tokens, index)  # \cos^2
        if power and not _SMALL_WHOLE_POWER.fullmatch("".join(power)):
            raise Unreadable("put this power after the function's bracket.", power[0])
        if name == "sqrt" and self.is_latex and _token_at(tokens, index) == "[":
            degree, index = self._bracket(tokens, index)
            content, index = script_at(tokens, index)
            root = bracketed(self._fraction(name.all_of("1"), degree, name), name)
            return [*bracketed(self.translate(content), name), name.respelt("^"), *root], index
        if _token_at(tokens, index) in OPENING:
            content, index = self._bracket(tokens, index)
            if content[:1] == ["("] and closing_index(content, 0) == len(content) - 1:
                content = content[1:-1]
        else:  # \cos 2\pi t
            end = next((i for i in range(index, len(tokens)) if tokens[i] in ("+", "-", ",")), len(tokens))
            content, index = tokens[index:end], end
            ends_in_time = bool(content) and content[-1][-1] in self.reading.time_names
            if len(content) != 1 and not ends_in_time:
                raise Unreadable(f"it is unclear how far {name} reaches. Put its argument in brackets.", name)
        return bracketed([name, *bracketed(self.translate(content), name), *power], name), index

    def _power(self, tokens: Tokens, index: int) -> tuple[Tokens, int]:
        """The power that is written at `index`, if there is one."""
        if index >= len(tokens):
            return [], index
        sign = tokens[index]
        if re.fullmatch(SUPERSCRIPT, sign):
            return [sign], index + 1
        if sign not in ("^", "**"):
            return [], index
        if index + 1 == len(tokens):
            raise Unreadable("the power is missing.", sign)
        following = tokens[index + 1]
        if following in ("-", "+"):
            unsigned = [*tokens[: index + 1], sign, *tokens[index + 2 :]]  # with the ^ moved onto the minus sign
            rest, index = self._power(unsigned, index + 1)
            if index < len(tokens) and (is_name(tokens[index]) or tokens[index] in OPENING):
                raise Unreadable("it is unclear how far this power reaches. Put it in brackets.", following)
            return [rest[0], following, *rest[1:]], index
        if following in OPENING:
            content, index = self._bracket(tokens, index + 1)
        elif self.is_latex and not _is_number(following):
            content, index = script_at(tokens, index + 1)
        else:
            content, index = [following], index + 2
        return [sign.respelt("^"), *bracketed(self.translate(content), sign)], index

    def _names(self, tokens: Tokens, index: int) -> tuple[list[Tokens], int]:
        """The factors in a run of letters. The last takes the scripts and arguments that follow."""
        accent = self._take_accent(tokens, index)
        run = tokens[index]
        subscript, superscript, raised_at, index = self._scripts(tokens, index + 1)
        vocabulary = self.vocabulary
        *others, stem = vocabulary.latex_factors(run, subscript) if self.is_latex else vocabulary.plain_factors(run)
        self._doubt_word(run, [*others, stem])
        name, power = stem + subscript + accent, []
        if superscript is not None:
            if label := self._label(name, superscript, tokens[raised_at]):
                name += f"_{label}"
            else:
                power = [tokens[raised_at], *bracketed(self.translate(superscript), run)]
        last, index = self._with_arguments(run.respelt(vocabulary.spelling(name)), tokens, index)
        if not power:
            power, index = self._power(tokens, index)
        if last == ["e"] and power[:1] == ["^"] and "e" not in vocabulary.states:
            last, power = [run.respelt("exp"), *bracketed(power[1:], run)], []
        leading = [[run.respelt(vocabulary.spelling(other))] for other in others]
        return [*leading, last + power], index

    def _take_accent(self, tokens: Tokens, index: int) -> str:
        """The suffix that an accent at `index` gives its name, such as _hat. Only the name is left in `tokens`."""
        accent = tokens[index]
        if accent not in ACCENTS:
            return ""
        content, end = script_at(tokens, index + 1)
        if not content or not is_name(content[0]):
            raise Unreadable("an accent belongs on a name.", accent)
        tokens[index:end] = content
        return "_" + accent[1:]

    def _scripts(self, tokens: Tokens, index: int) -> tuple[str, Tokens | None, int, int]:
        """A name's subscript, a superscript that may be a label, the index of its ^, and the index after both."""
        subscript, superscript, raised_at = "", None, index
        while _token_at(tokens, index) in ("_", "^"):
            if tokens[index] == "_":
                subscript, index = self._subscript(tokens, index, subscript)
                continue
            following = _token_at(tokens, index + 1)
            may_be_label = self.is_latex or following in ("*", "{")
            if superscript is not None or not may_be_label or _starts_a_power(following):
                break
            raised_at = index
            superscript, index = script_at(tokens, index + 1)
        return subscript, superscript, raised_at, index

    def _subscript(self, tokens: Tokens, index: int, so_far: str) -> tuple[str, int]:
        word = tokens[index + 1] if index + 1 < len(tokens) else tokens[index]
        if word == "(":
            script, end = group_at(tokens, index + 1)
        elif word.isdigit() or word in GREEK or self.vocabulary.knows(f"{plain_name(tokens[index - 1])}_{word}"):
            script, end = [word], index + 2
        else:
            script, end = script_at(tokens, index + 1)
            looks_like_a_word = word.isascii() and word.isalpha() and word[1:2].islower()
            if looks_like_a_word and word[1] not in self.vocabulary.states:
                cause = f"only {word[0]} is read as the subscript, as in LaTeX. For all of it, write _{{{word}}}."
                self.reading.doubts.append(Unreadable(cause, word))
        label = label_of(script)
        if label is None:
            raise Unreadable(NO_ARRAYS, tokens[index])
        return f"{so_far}_{label}", end

    def _doubt_word(self, run: Token, factors: list[str]) -> None:
        """Question a word that is read as a product, and a likely product that is read as one name."""
        vocabulary = self.vocabulary
        if self.is_latex and is_word(run) and len(factors) > 3:
            raise Unreadable(rf"{run} would be a product of its letters. For one name, write \mathrm{{{run}}}.", run)
        if self.is_latex:
            return
        for factor in factors:
            match = _LETTER_BEFORE_CAPITALS.fullmatch(factor)
            if match is None or vocabulary.knows(factor):
                continue
            # Among products that are written with *, betaI is a usual name, but betaSI is not.
            is_product = any(state in match["capitals"] for state in vocabulary.states)
            if is_product and (vocabulary.has_implicit_products or match["capitals"] not in vocabulary.states):
                self.reading.doubts.append(Unreadable(f"{factor} is read as one name. For a product, write *.", run))

    def _label(self, name: str, superscript: Tokens, place: Token) -> str | None:
        """The label that a superscript gives to a name, or None if it is a power."""
        vocabulary, label = self.vocabulary, label_of(superscript)
        if label is None or vocabulary.knows(f"{name}_{label}"):
            return label
        if name == "e":
            return None
        if not superscript[0][0].isalnum() and superscript[0] != "{":  # a star, an upright word or (1)
            return None if vocabulary.knows(label) else label
        if label[0].isdigit():
            is_label = label in ("0", "1") or any(state.endswith(f"_{label}") for state in vocabulary.raised)
            return label if is_label and name not in vocabulary.states else None
        if name in vocabulary.states or is_total_name(name) or "_" in superscript:
            return None
        is_shared_label = any(state.endswith(f"_{label}") for state in vocabulary.states)
        is_quantity = vocabulary.knows(label) or label in vocabulary.alone
        if is_quantity and not is_shared_label and label not in vocabulary.states:
            self.reading.notes.append(f"{name}^{label} is taken to be a power.")
            return None
        self.reading.notes.append(f"{name}^{label} is taken to be one name, {name}_{label}, and not a power.")
        return label

    def _with_arguments(self, name: Token, tokens: Tokens, index: int) -> tuple[Tokens, int]:
        """A name with the bracket after it, unless that is a factor as in mu(1 - S)."""
        vocabulary, times = self.vocabulary, self.reading.time_names
        if index == len(tokens) or tokens[index] not in ("(", "["):
            return [name], index
        content, end = self._bracket(tokens, index)
        inside = plain_name("".join(content))
        if name in vocabulary.functions:
            return [name, *bracketed(self.translate(content), name)], end
        if inside in times:
            return [name], end
        if inside == "0":
            return [name.respelt(f"{name}_at_0")], end
        self._require_factor(name, tokens[index], content)
        return [name], index

    def _require_factor(self, name: Token, bracket: Token, content: Tokens) -> None:
        """Refuse a bracket after a name that holds an index, a delay or the arguments of an unknown function."""
        vocabulary, times = self.vocabulary, self.reading.time_names
        if len(content) == 1 and bracket == "[":
            raise Unreadable(NO_ARRAYS, bracket)
        is_shifted = len(content) > 2 and plain_name(content[0]) in times and content[1] in ("-", "+")
        if is_shifted and (name in vocabulary.states or is_total_name(name) or name in vocabulary.varying):
            raise Unreadable(NO_DELAYS, bracket)
        has_commas = len(split_at(content, (",",))) > 1 and UPRIGHT + "if" not in content
        if has_commas and name in vocabulary.states:
            raise Unreadable(NO_PDES, bracket)
        argument = _BRACES_AND_TIME.sub("", plain_name("".join(content)))
        is_variable = argument in vocabulary.states or is_total_name(argument)
        if has_commas or (is_variable and name not in vocabulary.states):
            cause = f"{name} is used as a function, but is not defined. Define it, or for a product write {name}*(...)."
            raise Unreadable(cause, name)
        if not self.is_latex and is_word(name) and name.end == bracket.start and not vocabulary.knows(name):
            raise Unreadable(f"{name} is not a known function. For a product write {name}*(...).", name)
