"""Finding a number by a user's regular expression, and never a piece of one or a stale one."""

import difflib
import re
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import regex

from kgdet.execution.text import MARGIN, end_of, number, windows
from kgdet.support.arguments import shortened

# A search may take so many seconds, and so many more for each character.
_SECONDS, _SECONDS_EACH = 2.0, 1e-6
_LONGEST_NUMBER, _LINES_COMPARED = 400, 1000

# One piece of an expression: a character or a class, the opening of a group, or a repeat.
_PIECE = re.compile(
    r"\\(?:x\w\w|u\w{4}|U\w{8}|N\{[^}]*\}|\d+|.)|\[\^?\]?(?:\\.|[^\]\\])*\]"
    r"|\(\?(?:\#[^)]*\)|[aiLmsux]+\)|P=\w+\)|P<\w+>|<?[=!]|>|[-aiLmsux]*:)"
    r"|(?:[*+?]|\{\d*,?\d*\})[?+]?|.",
    re.S,
)
_REPEAT = re.compile(r"[*+?]|\{[\d,]")
_CLASS = re.compile(r"\.|\\[dDsSwW]|\[.+", re.S)
_ANYTHING = re.compile(r"\.|\\[DSWb]|\[\^.+", re.S)

# All that belongs to one printed number, whether or not it can be read.
_PRINTED = re.compile(
    r"""(?:(?<![\d.+-])(?<![\d.][ed])[-+−])?
    (?: (?<![\d,]) (?: [1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d+)?    # 12,345.6
                     | [1-9]\d{0,2}(?:\.\d{3})+,\d+ | \d+,\d+ )     # 1.234,5 and 1,5
        (?:[edq][-+]?\d+)? (?![.,]?\d)
      | \d\.\d+[-+][1-9]\d\d(?![\d.])                               # 1.5-102
      | (?: \d+(?:['’_\xa0\u2009\u202f]\d{3})*(?:\.\d*)? | (?<![\w.])\.\d+ )
        (?: [edq][-+−]?\d+ | \#(?:IN[DF]|[QS]NAN|IO|J)\w* | [ ]?[×x*][ ]?(?:10\^|\^)[-+−]?\d+ )?
        (?:\.\d+)*
    )""",
    re.I | re.X,
)
_VALUE = r"[ \t]*(?i:[-+−]?(?:\.?\d|(?:nan[qs]?|inf(?:inity)?)\b)|\*\*|\*[ \t]*$)"


class NoMatch(ValueError):
    """A pattern matches nothing, as one with a typing mistake would."""


class Pattern:
    """A regular expression with one group, round a number."""

    def __init__(self, text: str, flags: int) -> None:
        self.text = text
        pieces = _pieces(text, flags)
        opening, closing = _group_of(pieces)
        head, group, tail = pieces[:opening], pieces[opening + 1 : closing], pieces[closing + 1 :]
        self._words = "".join(p[-1] if _is_literal(p) else " " for p in head + tail).split()
        self._expression = _compiled(_with_guard(pieces) or text, flags)
        self._label = _label(head, self._expression.flags)
        # The pattern's author may mean to cut a number: by columns, or at a character of their own.
        by_columns = len(group) == 2 and bool(re.fullmatch(r"\{\d+\}", group[1]))
        self._may_grow_left = not by_columns and _is_open(head)
        self._may_grow_right = not by_columns and "(?=" not in tail

    def last_in(self, path: Path) -> float:
        """Return the number of the last match, or raise a ValueError that quotes what is amiss."""
        with self._in_time(path):
            if (value := self._last(path)) is not None:
                return value
        raise self._no_match(path)

    def all_in(self, text: str, path: Path) -> list[float]:
        """Return the number of every match in a file's text, in order."""
        with self._in_time(path):
            matches = _matches(self._expression, text)
            if numbers := [self.number_of(match, path.name) for match in matches]:
                return numbers
        raise self._no_match(path)

    def lines_in(self, text: str) -> list[tuple[int, str]]:
        """Return the number and the text of the lines of the first and the last match."""
        starts = [max(match.start(1), match.start()) for match in _matches(self._expression, text)]
        numbers = [text.count("\n", 0, start) for start in (*starts[:1], *starts[-1:])]
        return [(number + 1, text.split("\n")[number]) for number in numbers]

    @contextmanager
    def _in_time(self, path: Path) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise ValueError(
                f"the pattern '{self.text}' takes too long on {path.name}: begin it with the words "
                "before the number, or with ^"
            ) from None

    def _no_match(self, path: Path) -> NoMatch:
        nearest = self._nearest_line(path)
        hint = f", whose nearest line is {shortened(nearest, 200)!r}" if nearest else ""
        return NoMatch(f"the pattern '{self.text}' matches nothing in {path.name}{hint}")

    def number_of(self, match: regex.Match[str], where: str) -> float:
        """Return the whole number that a match has found."""
        word = (match[1] or "").strip()
        if word:
            start = match.start(1) + match[1].index(word)
            word = self._whole(match, start, start + len(word))
        value = number(word)
        if value is None and word.endswith((".", ",", ";")):  # the sentence's own
            value = number(word[:-1])
        if value is None:
            raise ValueError(
                f"the pattern '{self.text}' finds {word!r:.80} in {where}, which is no number, on "
                f"the line {_line_at(match.string, max(match.start(1), match.start()))}"
            )
        return value

    def _whole(self, match: regex.Match[str], start: int, end: int) -> str:
        text, left = match.string, self._may_grow_left
        right = self._may_grow_right and match.end() == end
        first = max(start - _LONGEST_NUMBER, 0) if left else start
        for printed in _PRINTED.finditer(text[first : end + _LONGEST_NUMBER]):
            begins, ends = first + printed.start(), first + printed.end()
            if begins < end and ends > start:
                start, end = min(start, begins), max(end, ends) if right else end
        return text[start:end]

    def _last(self, path: Path) -> float | None:
        later = None  # a line after the last match, which should have matched too
        for text, inner in windows(path):
            last = None
            for match in _matches(self._expression, text):
                if match.start() in inner:
                    last = match
            if self._label is not None and later is None:
                labels = _matches(self._label, text, 0 if last is None else last.end())
                # In a margin that is still to be searched, it may be a match.
                starts = (label.start() for label in labels if label.start() in inner)
                later = next((_line_at(text, start) for start in starts), None)
            if last is not None and later is not None:
                raise ValueError(
                    f"the pattern '{self.text}' misses the later line {later} in {path.name}, so "
                    "its last match is not the last value"
                )
            if last is not None:
                return self.number_of(last, path.name)
        return None

    def _nearest_line(self, path: Path) -> str:
        words, lines = " ".join(self._words).casefold(), end_of(path, MARGIN).split("\n")
        # A log repeats a few kinds of line, with other numbers.
        kinds = {re.sub(r"[\d\s]+", " ", line[:200]).casefold(): line for line in lines}

        def likeness(kind: str) -> int:
            blocks = difflib.SequenceMatcher(None, words, kind, False).get_matching_blocks()
            return sum(block.size**2 for block in blocks)

        latest = [*kinds][::-1]
        having = [kind for kind in latest if any(w in kind for w in words.split() if len(w) > 2)]
        return kinds[max(having[:_LINES_COMPARED] + latest[:_LINES_COMPARED], key=likeness)].strip()


def text_and_flags(pattern: str | re.Pattern[str]) -> tuple[str, int]:
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError, TypeError) as error:
        raise ValueError(f"The pattern '{pattern}' is no regular expression: {error}.") from None
    if not isinstance(compiled.pattern, str):
        raise TypeError(f"The pattern {compiled.pattern!r} is bytes: give a text.")
    if compiled.groups != 1:
        raise ValueError(
            f"The pattern '{compiled.pattern}' has {compiled.groups} groups: put one group, such "
            r"as (\S+), round the number, and write any other as (?:…)."
        )
    return compiled.pattern, int(compiled.flags | re.MULTILINE)


def line_of_last(text: str, pattern: str, flags: int) -> int:
    """Return the number of the line on which a pattern last begins to match."""
    try:
        last = deque(_matches(_compiled(pattern, flags), text), maxlen=1)
    except TimeoutError:
        raise ValueError(f"after = '{pattern}' takes too long: give a few plain words") from None
    if not last:
        raise ValueError(f"after = '{pattern}' matches nothing")
    return text.count("\n", 0, last[0].start()) + 1


def _compiled(text: str, flags: int) -> regex.Pattern[str]:
    return regex.compile(text, sum(regex.RegexFlag[f.name] for f in re.RegexFlag(flags) if f.name))


def _matches(
    expression: regex.Pattern[str], text: str, start: int = 0
) -> Iterator[regex.Match[str]]:
    """Python's own `re` has no time limit, and holds every thread up while it backtracks."""
    seconds, began = _SECONDS + _SECONDS_EACH * len(text), time.thread_time()
    for count, match in enumerate(expression.finditer(text, start, timeout=seconds)):
        if not count % 100 and time.thread_time() - began > seconds:
            raise TimeoutError
        yield match


def _line_at(text: str, index: int) -> str:
    before = text[max(index - 100, 0) : index].rpartition("\n")[2]
    return repr((before + text[index : index + 100].partition("\n")[0]).strip())


def _pieces(text: str, flags: int) -> list[str]:
    pieces, in_comment = [], False
    for piece in _PIECE.findall(text):
        if flags & re.VERBOSE:
            in_comment = piece == "#" or (in_comment and piece != "\n")
            if in_comment or piece.isspace():
                continue
        if not re.fullmatch(r"\(\?.*\)", piece, re.S):  # the flags are known, and comments are idle
            pieces.append(piece)
    return pieces


def _group_of(pieces: list[str]) -> tuple[int, int]:
    """Return where the one group that captures opens and closes."""
    opening = next((i for i, p in enumerate(pieces) if p == "(" or p.startswith("(?P<")), 0)
    closings = (i for i in range(opening, len(pieces)) if not _depth(pieces[opening : i + 1]))
    return opening, next(closings, opening)


def _depth(pieces: list[str]) -> int:
    return sum(piece.startswith("(") - (piece == ")") for piece in pieces)


def _is_literal(piece: str) -> bool:
    if len(piece) == 1:
        return piece not in "^$.|()*+?"
    return len(piece) == 2 and piece[0] == "\\" and not piece[1].isalnum()


def _is_space(piece: str) -> bool:
    return piece in (" ", "\t", r"\ ", r"\t", r"\s", "[ ]", r"[ \t]", r"[\t ]")


def _with_guard(pieces: list[str]) -> str | None:
    """Rewrite `(\\S+) kg` so that it is tried once in a long word, and not at each character."""
    first = int(pieces[0] == "(")
    run, repeat = [*pieces[first : first + 2], "", ""][:2]
    is_simple = not any(piece == "|" or re.fullmatch(r"\\\d+", piece) for piece in pieces)
    repeats_group = first and _REPEAT.match("".join(pieces[_group_of(pieces)[1] + 1 :]))
    if (
        _CLASS.fullmatch(run)
        and repeat in ("+", "*", "+?", "*?")
        and is_simple > bool(repeats_group)
    ):
        return rf"(?:\G|(?<!{run})){''.join(pieces)}"
    return None


def _is_open(head: list[str]) -> bool:
    """Tell whether the pattern leaves open what comes just before its group."""
    while len(head) > 1 and _is_space(head[-2]) and head[-1][0] in "*?":
        head = head[:-2]
    if head and _REPEAT.match(head[-1]):
        return head[-1][0] != "{" and bool(_ANYTHING.fullmatch(head[-2]))
    return not head or head[-1] == r"\b"


def _label(head: list[str], flags: int) -> regex.Pattern[str] | None:
    """Return what finds the words before the group, give or take spaces, before any value."""
    if not any(_is_literal(piece) and piece.isalpha() for piece in head):
        return None
    parts: list[str] = []
    for piece, following in zip(head, [*head[1:], ""], strict=True):
        is_repeated = bool(_REPEAT.match(following))
        if _is_space(piece):
            parts.append(r"\s*" if piece == r"\s" else r"[ \t]*")
        elif _REPEAT.match(piece) and parts[-1] in (r"\s*", r"[ \t]*"):
            continue
        elif _is_literal(piece) and not piece[-1].isalnum() and not is_repeated:
            parts += [r"[ \t]*", piece, r"[ \t]*"] if parts else [piece, r"[ \t]*"]
        else:
            parts.append("(?:" if piece == "(?<=" else piece)
    # The words are whole: y is not in energy=5, nor S in S11.
    start = r"(?<!\w)" if head[0].isalnum() else ""
    with suppress(regex.error):
        words = "".join(parts) + ")" * _depth(head)
        return regex.compile(rf"{start}(?:{words})(?!(?<=\w)\w|(?<=\d)\.){_VALUE}", flags)
    return None
