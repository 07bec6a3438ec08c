"""Random tables among titles, pages and logs: the reader gives the true column, or refuses."""

import random

import pytest

from kgdet.tables.reader import TableReader

LOGS = ["Solver 4.2 starting", "iteration 3 residual 1.5e-3", "nodes: 45", "Mesh read, no errors"]
TITLES = [
    "stresses for set EALL and time 0.1E+01",
    "Load case {}",
    "step {}",
    "Results",
    "# run {}",
]
REMARKS = ["Warning: the step size was reduced here", "# checkpoint written", "-" * 30]
PARTS = ["web", "rib", "top plate", "flange", "lower left boss", "N12", "strut", "skin"]
DAMAGES = [
    lambda cells: [*cells[:-1], "*" * 9],
    lambda cells: [*cells[:-2], cells[-2] + "*" * 9],
    lambda cells: [*cells[:-1], cells[-1] + "x7"],
    lambda cells: [*cells, "4.5"],
    lambda cells: [*cells[:-1], "failed"],
    lambda cells: cells[:-1],
]


def random_file(rng, damaged):
    """Return a text, the ways to ask for one table's last column, and its values."""
    count, width, wanted = rng.randint(1, 3), rng.randint(2, 5), None
    delimiter = rng.choice([" ", "    ", "\t", ",", ", ", ";", " | "])
    form, title = rng.choice(["{:.4f}", "{:.6e}", "{:12.5E}"]), rng.choice(TITLES)
    has_header, has_labels = rng.random() < 0.7, rng.random() < 0.3
    header = [delimiter.join(["item", *"abc"[: width - 2], "value"])] * has_header
    lines, chosen = [*rng.sample(LOGS, rng.randint(0, 3)), ""], rng.randrange(count)
    for index in range(count):
        size = rng.randint(2, 8)
        firsts = PARTS[:size] if has_labels else [*map(str, range(1, size + 1))]
        rows = [
            [first, *(form.format(rng.uniform(-900, 900)) for _ in range(width - 1))]
            for first in firsts
        ]
        if index == chosen:
            wanted = [float(row[-1]) for row in rows]
            if damaged:
                # Nothing tells a first or a lone row of words alone from a title or a header.
                place = rng.randrange(has_labels and not has_header, size)
                rows[place] = rng.choice(DAMAGES[: 4 if has_labels and width == 2 else 6])(
                    rows[place]
                )
        lines += [title.format(index + 1), *[""] * (rng.random() < 0.5 or not has_header), *header]
        for number, row in enumerate(rows):
            if number and rng.random() < 0.15:
                lines += rng.choice([[rng.choice(REMARKS)], [""], ["\f", *header]])
            lines.append(delimiter.join(row))
        total = [delimiter.join(["Total", *rows[0][1:]])] * (not has_labels and rng.random() < 0.2)
        lines += [*total, "", *rng.sample(LOGS, rng.randint(0, 1)), ""]
    which = {} if count == 1 else {"table": rng.choice([chosen + 1, chosen - count])}
    keys = [width, "value"] if has_header else [width]
    return rng.choice(["\n", "\r\n"]).join(lines), keys, which, wanted


@pytest.mark.parametrize("seed", range(4))
def test_every_undamaged_table_is_read(seed):
    rng = random.Random(seed)
    for _ in range(250):
        text, keys, which, wanted = random_file(rng, damaged=False)
        for key in keys:
            assert TableReader(text).columns(key, **which)[0].tolist() == wanted, text


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_row_is_never_dropped_or_misread(seed):
    rng, refused = random.Random(seed), 0
    for _ in range(250):
        text, keys, which, wanted = random_file(rng, damaged=True)
        for key in keys:
            try:
                assert TableReader(text).columns(key, **which)[0].tolist() == wanted, text
            except ValueError:
                refused += 1
    assert refused > 250
