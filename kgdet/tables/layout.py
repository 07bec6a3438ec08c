"""Which lines are rows, and where each table ends. docs/reference/files.md has the rule."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise, takewhile

from kgdet.tables.decimals import number
from kgdet.tables.lines import Line, split, uncommented
from kgdet.tables.table import Table

_ABOVE = 6  # lines that may hold a table's title and header
_LONGEST_BREAK = 1000  # lines of remarks, after which a table has ended
_STARTS_A_NUMBER = re.compile(r"[\s\"|(\[]*[-+]?\.?\d(?!\d*+(?:[^\W\d]|/))")
_GARBLED = re.compile(r"[-+]?\.?\d(?!/).*|.*\*\*+")
_SUMMARY = re.compile(
    r"\W*(?:(?:sub)?totals?|sum|mean|average|avg|m(?:ax|in)(?:imum)?|rms)\b", re.I
)
_PAGE = re.compile(r".*\bpage\W+\d", re.I)
_UNITS = re.compile(r"(?>\s*+(?:[(\[][^()\[\]]*[)\]]|-++|[,;|]))++\s*")


def tables_in(lines: list[Line]) -> list[Table]:
    """Return the tables in order. Those that are likelier a title or a log are marked so."""
    tables, between = list[Table](), list[Line]()
    table: Table | None = None
    start = end = 0  # of the last doubtful rows, in `between`
    for is_rows, run in _runs(lines):
        if not is_rows:
            between += run
            continue
        new = Table(run, between[-_ABOVE:])
        if 0 < end - start < 3 and _is_promoted(tables[-1], between[end : end + _ABOVE], new):
            earlier = tables.pop()
            new = Table(earlier.rows + _rows_among(between[end:], earlier) + run, earlier.above)
            del between[start:]
        start = end = len(between)
        if table and len(between) < _LONGEST_BREAK and _goes_on(table, between, new):
            table.extend(_rows_among(between, table) + new.rows)
            between = []
        elif not (_is_doubtful(new) and _is_doubtful(_opened(new.rows, new.above))):
            above = _closed(table, between) if table else between
            table, between = _opened(new.rows, above), []
            tables.append(table)
        else:
            tables.append(Table(new.rows, new.above, is_doubtful=True))
            between += new.rows
            end = len(between)
    if table:
        _closed(table, between)
    numbers = [line.number for line in lines] if any(t.is_doubtful for t in tables) else []
    for each in tables:
        if each.is_doubtful and not _has_whole_numbers(each.model):
            below = lines[(place := bisect(numbers, each.rows[-1].number)) : place + 1]
            each.rows += [line for line in below if not line.shape and _is_a_row(line, each)]
    tables = sorted((part for each in tables for part in _parts(each)), key=lambda each: each.line)
    labels = {_first(t.model) for t in tables if t.shape.words and not t.is_doubtful}
    latest: dict[tuple[str, int], Table] = {}
    for table in tables:
        table.is_doubtful &= labels.isdisjoint(map(_first, table.rows[:_ABOVE]))
        if not table.is_doubtful:
            before, latest[table.shape.form] = latest.get(table.shape.form), table
            has_own_header = table.headers and (len(table.above) > 1 or not table.shape.words)
            if before and len(table.rows) > 1 and not has_own_header:
                before.sequel = None if _restarts(before.rows, table.rows[0]) else table
    return tables


def _is_promoted(doubtful: Table, between: list[Line], new: Table) -> bool:
    """Say whether later rows show that one or two were a table's first, and no title."""
    is_alike = _has_whole_numbers(doubtful.model) == _has_whole_numbers(new.model)
    is_table = (doubtful.shape.is_clean or not doubtful.shape.words) and not _first(
        doubtful.model
    ).endswith((":", "="))
    return is_alike and is_table and len(between) < _ABOVE and _goes_on(doubtful, between, new)


def _rows_among(lines: Iterable[Line], table: Table) -> list[Line]:
    return [line for line in lines if _is_a_row(line, table)]


def _is_doubtful(table: Table) -> bool:
    """Rows with labels need a header, or else two labels that differ and no sign of a log."""
    shape, rows = table.shape, table.rows[:_ABOVE]
    has_header = bool(table.above and table.labels(table.above[-1]))
    if shape.delimiter != " " and not _has_whole_numbers(rows[0]):
        return False
    if not shape.words:
        return len(rows) == 1 and not shape.is_clean and not has_header
    alike = [r for r in rows if r.shape and (r.shape.form == shape.form or r.shape.form[0])]
    labels = {_first(row) for row in alike if not _first(row).endswith((":", "="))}
    is_prose = shape.delimiter == " " and not shape.is_clean and len(labels) < 3
    return (
        len(labels) < 2 - (has_header and not (rows[0].gap and _has_whole_numbers(rows[0])))
        or is_prose
    )


def _has_whole_numbers(line: Line) -> bool:
    """A title such as "step 2" counts, where rows mostly measure."""
    return not re.search(r"\d\.\d|\d[eE][-+]?\d|;.*\d,\d|\*\*", line.text)


def _runs(lines: list[Line]) -> Iterator[tuple[bool, list[Line]]]:
    """Yield the lines in turn: rows that belong together, and the text between."""
    titles, start = set[str](), 0
    while start < len(lines):
        end = start + 1
        while end < len(lines) and _adjoins(lines[end - 1], lines[end]):
            end += 1
        run = lines[start:end]
        if run[0].shape and run[0].shape.words:
            titles |= _titles(run, lines[max(start - 1, 0) : start], lines[end : end + 2])
        for are_rows, group in groupby(run, _row_test(run, titles)):
            part = [*group]
            yield are_rows and any(line.shape for line in part), part
        start = end


def _adjoins(line: Line, following: Line) -> bool:
    if not following.gap:
        return _may_be_row(line) and _may_be_row(following)
    ours, theirs = line.shape, following.shape
    if not (ours and theirs and ours.words and theirs.words and ours.is_clean and theirs.is_clean):
        return False
    is_alike = ours.form == theirs.form and _first(following)[-1:] not in ":="
    return is_alike and _has_whole_numbers(line) == _has_whole_numbers(following)


def _may_be_row(line: Line) -> bool:
    """A line of asterisks may be a drawn rule, which only its table can tell."""
    return bool(line.text.strip("* \t") if line.shape else _STARTS_A_NUMBER.match(line.text))


def _titles(run: list[Line], before: list[Line], after: list[Line]) -> set[str]:
    """Return the first line's label if its place or its return shows a title, as "step 1" is."""
    first, table = run[0], Table(run, before)
    if (table.headers and not first.gap) or not _has_whole_numbers(first):
        return set()
    if len(run) == 1:
        heads = len(after) == 2 and after[1].shape and Table(after[1:], after[:1]).headers
        return {_first(first)} if heads else set()
    returns = sum(_first(row) == _first(first) for row in run) > 1
    return {_first(first)} if returns and not table.shape.words else set()


def _row_test(run: list[Line], titles: set[str]) -> Callable[[Line], bool]:
    """Among rows with no labels, a line with one must have their form, and be no last total."""
    plain = Counter(row.shape.form for row in run if row.shape and not row.shape.words)
    last = next((row.number for row in reversed(run) if row.shape and not row.shape.words), 0)
    is_plain = plain.total() > 1 or (plain and len(run) < 4)

    def is_row(line: Line) -> bool:
        if (shape := line.shape) is None or not shape.words:
            return _may_be_row(line)
        if _first(line) in titles or _PAGE.match(line.text):
            return False
        fits = shape.form in plain and (shape.is_clean or shape.delimiter != " ")
        return not is_plain or (fits and not (line.number > last and _SUMMARY.match(line.text)))

    return is_row


def _goes_on(table: Table, between: list[Line], new: Table) -> bool:
    """Say whether rows carry a table on, after a page's header, an empty line or a remark."""
    head, ours, theirs = new.rows[0], table.shape, new.shape
    is_preamble = ours.words > theirs.words or (
        len(table.rows) == 1 and _has_whole_numbers(table.model)
    )
    has_header = new.headers and uncommented(new.above[-1].text) is None
    if is_preamble and has_header and not table.headers and not _is_repeated(new.above[-1], table):
        return False  # it was a count or a spreadsheet's notes, above the header
    is_lone_label = len(new.rows) == 1 and theirs.words > ours.words
    if (is_lone_label or _is_doubtful(new)) and not _is_a_row(head, table):
        return False
    is_lone = 1 in (len(table.rows), len(new.rows)) and bool(ours.words) == bool(theirs.words)
    if not (is_lone or _forms(table.rows[:_ABOVE]) & _forms(new.rows[:_ABOVE])):
        return False
    remarks = {line.number for line in takewhile(lambda line: not line.gap, between)}
    for line, below in pairwise([*between, head]):
        if _is_repeated(line, table) or _PAGE.match(line.text) or _is_a_row(line, table):
            continue
        if (labels := table.labels(line)) and any(labels[0] == h[0] for h in table.headers[:1]):
            return False
        heads_a_page = not below.gap and _is_repeated(below, table)
        if _is_repeated(line, table, but_for_numbers=True):
            return False
        if uncommented(line.text) is None and (heads_a_page or line.number not in remarks):
            return False
    return True


def _forms(rows: list[Line]) -> set[tuple[str, int]]:
    return {row.shape.form for row in rows if row.shape}


def _is_repeated(line: Line, table: Table, *, but_for_numbers: bool = False) -> bool:
    texts = (" ".join(each.text.split()) for each in (line, *table.above))
    own, *others = (re.sub(r"\d+", "0", text) if but_for_numbers else text for text in texts)
    return own in others


def _is_a_row(line: Line, table: Table) -> bool:
    """Say whether text beside a table's rows is meant for one of them."""
    shape, text = table.shape, line.text
    if (
        uncommented(text) is not None
        or _is_repeated(line, table, but_for_numbers=True)
        or _PAGE.match(text)
    ):
        return False
    if _SUMMARY.match(text) and not shape.words:
        return False
    if not text.strip("* \t"):
        return len(text.rstrip()) == len(table.model.text.rstrip()) or shape.width == 1
    if _STARTS_A_NUMBER.match(text):
        return not line.gap or not re.search(r"[^\W\d]{2}.*\s[^\W\d]{2}", text)
    cells = [cell.strip() for cell in split(text, shape.delimiter)]
    words = next((i for i, cell in enumerate(cells) if _GARBLED.fullmatch(cell)), len(cells))
    has_numbers = words < len(cells) and words <= 3 and not cells[words - 1].endswith((":", "="))
    if not shape.words:
        ends_alike = has_numbers and words > 0 and len(cells) - words == shape.width - 1
        is_whole = all(map(_GARBLED.fullmatch, cells[words:]))
        return ends_alike and is_whole and not line.gap
    is_alike = re.sub(r"\d+", "0", cells[0]) == re.sub(r"\d+", "0", _first(table.model))
    if line.gap:
        is_prose = any(map(str.isalpha, cells[words : max(len(cells) - 1, words + 2)]))
        measures = _has_whole_numbers(line) == _has_whole_numbers(table.model)
        return has_numbers and measures and not is_prose
    is_short = len(text.split()) <= shape.width + 2 and not re.search(r"[:.!]( |$)", text)
    return has_numbers or is_alike or is_short or (len(cells) > 1 and shape.delimiter != " ")


def _closed(table: Table, below: list[Line]) -> list[Line]:
    """Add the damaged rows at a table's end, and return the other lines."""
    rows = [*takewhile(lambda line: _is_a_row(line, table) or _is_repeated(line, table), below)]
    touching = takewhile(lambda line: not line.gap, below[len(rows) :])
    table.rows += (rows := _rows_among([*rows, *touching], table))
    taken = {row.number for row in rows}
    return [line for line in below if line.number not in taken]


def _opened(run: list[Line], above: list[Line]) -> Table:
    """Return a table of these rows, and of any damaged first ones between them and their header."""
    table = Table(run, above := above[-_ABOVE:])
    headers = [place for place, line in enumerate(above) if table.labels(line)]
    # A comment may have as many words as a header by chance.
    headers = [place for place in headers if uncommented(above[place].text) is None] or headers
    if not headers:
        start = len(above) - bool(above and _is_a_row(above[-1]._replace(gap=1), Table(run, [])))
    else:
        start = 1 + next(p for p in headers if above[p].text == above[headers[-1]].text)
        # Rows with labels look like a header once their numbers are lost.
        is_second = table.shape.words and start - 2 in headers and not above[start - 1].gap
        start -= bool(is_second and not _UNITS.fullmatch(above[start - 1].text))
    headed = Table(run, above[:start])
    if any(line.gap and not _is_repeated(line, headed) for line in above[start + 1 :]):
        return table
    lost = [line for line in above[start:] if not _UNITS.fullmatch(line.text)]
    lost = [line._replace(shape=None) for line in _rows_among(lost, headed)]
    return Table(lost + run, headed.above) if lost else table


def _parts(table: Table) -> Iterator[Table]:
    """Split a table where its first column starts again after a break."""
    rows, start = table.rows, 0
    spacing = min((b.number - a.number for a, b in pairwise(rows)), default=0)
    for end, (last, row) in enumerate(pairwise(rows), 1):
        is_break = row.number - last.number > min(spacing, row.gap + 1)
        if is_break and _restarts([*rows[start : end : max((end - start) // 8, 1)], last], row):
            yield Table(rows[start:end], table.above)
            start = end
    yield Table(rows[start:], table.above) if start else table


def _restarts(rows: list[Line], following: Line) -> bool:
    if all(row.shape and row.shape.width == 1 for row in (rows[0], rows[-1], following)):
        return False
    firsts = [*map(_first, (*rows[:: max(len(rows) // 8, 1)], rows[-1]))]
    if (again := _first(following)) == firsts[0] and (len({*firsts}) > 1 or rows[0] is rows[-1]):
        return True
    values = [value for cell in (*firsts, again) if (value := number(cell)) is not None]
    *before, last = values or [0.0]
    return len(before) == len(firsts) and before == sorted(before) and before[0] < before[-1] > last


def _first(line: Line) -> str:
    return line.cells()[0] if line.shape else re.split(r"[\s,;|*]+", line.text.strip(" \t|"))[0]
