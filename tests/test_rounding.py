import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drugjax.rounding import amount, as_text, estimate, in_full, rounded_to

WORDS = {"": 1, "million": 1e6, "billion": 1e9, "trillion": 1e12}


@pytest.mark.parametrize(
    ("found", "text"),
    [
        (amount(4.83471e6), "4.83 million"),
        (amount(999_999), "1 million"),
        (amount(0.01552), "0.0155"),
        (in_full(4.834712e6), "4,834,712"),
        (estimate(2013.04, 2012.35, 2013.71), "2013.04 (2012.35 to 2013.71)"),
        (estimate(1.3312, 0.1341, 3.52, "95% interval"), "1.3 (95% interval 0.13 to 3.5)"),
    ],
)
def test_numbers_read_as_a_person_would_write_them(found, text):
    assert found == text


@given(st.floats(-1e18, 1e18).filter(lambda v: abs(v) > 1e-12), st.floats(1e-4, 1e3))
def test_rounding_never_moves_a_number_by_much_of_its_uncertainty(value, share):
    figures, _, word = rounded_to(value, share * abs(value)).partition(" ")
    read = float(figures.replace(",", "")) * WORDS[word]
    assert read == pytest.approx(value, rel=0.0501 * min(share, 1), abs=0)


def test_each_row_of_a_table_is_rounded_to_its_own_interval():
    rows = [["a", 2025.0, 4.83471e6, 4.61e6, 5.07e6], ["b", 2025.5, 0.19283, 0.151, math.nan]]
    table = pd.DataFrame(rows, columns=["name", "time", "median", "lower", "upper"])
    assert as_text(table).to_numpy().tolist() == [
        ["a", "2025", "4.83 million", "4.61 million", "5.07 million"],
        ["b", "2025.5", "0.193", "0.151", "-"],
    ]
