"""Totals and means under a list are no spheres."""

import numpy as np
import pytest
from support import write

import dolfinx_let as let

pytestmark = pytest.mark.serial

ROWS = [[0.2, 0.5, 0.1, 0.1], [0.7, 0.3, 0.6, 0.2], [0.4, 0.9, 0.8, 0.05]]
PLAIN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
SUMS, MEANS = "1.3,1.7,1.5,0.35", "0.433,0.567,0.5,0.117"


def table(header, template, labels="123"):
    lines = zip(labels, PLAIN.split(), strict=True)
    return header + "\n" + "".join(template.format(*pair) + "\n" for pair in lines)


NUMBERED = table("id,x,y,z,r", "{},{}")
NAMED = table("name,x,y,z,r", "{},{}", ["left", "right", "top"])
NOTED = table("x,y,z,r,phase", "{1},{0}", ["glass"] * 3)


@pytest.mark.parametrize(
    "content",
    [
        f"{NUMBERED}Total,{SUMS}",
        f"{NUMBERED}TOTAL:,9,9,9,9",
        f"{NUMBERED}Total,,,,0.35",
        f"{NUMBERED}\nSum,{SUMS}\nMean,{MEANS}\nMax,0.7,0.9,0.8,0.2\nCount,3",
        f"{NUMBERED},,,Average radius,0.117",
        f"{NUMBERED},{SUMS}",
        f"{NUMBERED}Jumla,{SUMS}",
        f"{NUMBERED}Keskiarvo,{MEANS}",
        f"{NUMBERED}Grand total,{SUMS}".replace(",", " "),
        f"{NUMBERED}Średnia,{MEANS}".replace(",", ";").replace(".", ","),
        f"{NAMED}合计,{SUMS}",
        f"{NAMED}Jumla,{SUMS}",
        f"{NOTED}{MEANS},mean",
        f"{PLAIN}{SUMS},Total",
        f"{PLAIN}Jumla,{SUMS}",
        f"{PLAIN}Total,1.7,1.5,0.35",
        f"{NAMED}",
        table("id,x,y,z,r", "{},{}", ["1", "2", "2a"]),
        table("x,y,z,r,size", "{1},{0}", ["average", "large", "average"]),
    ],
    ids=range(19),
)
def test_a_summary_is_not_a_sphere_and_a_sphere_is_not_a_summary(folder, content):
    spheres = let.read_spheres(write(folder / "a.csv", content))
    np.testing.assert_array_equal(np.column_stack([spheres.centers, spheres.radii]), ROWS)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (f"{NUMBERED}Jumla,9,9,9,9", 5),
        (f"{NAMED}centre,{MEANS}", 5),
        (f"{PLAIN}{SUMS}", 4),
        (f"{NUMBERED}Total,{SUMS}\n4,1,1,1,0.1", 6),
        (f"{NUMBERED}Subtotal,{SUMS}\n" + "4,1,1,1,0.1\n" * 20, 5),
    ],
    ids=range(5),
)
def test_a_row_that_may_be_a_summary_is_refused_by_its_line(folder, content, line):
    with pytest.raises(let.InputError, match=f"line {line}: cannot tell whether"):
        let.read_spheres(write(folder / "a.csv", content))


def test_a_total_is_not_a_fibre(folder):
    fibres = let.read_fibers(write(folder / "a.csv", f"{NUMBERED}Total,{SUMS}"))
    assert fibres([[1.3], [1.7], [1.5]]) > 0
