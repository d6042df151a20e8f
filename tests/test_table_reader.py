"""The text of a gradient table, in every spelling: the same numbers, or a refusal."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import SAMPLE

from dtifit_psd import InputError
from dtifit_psd.io.tables.choice import read_fsl_table, read_mrtrix_table
from dtifit_psd.io.tables.text_table import parse_rows, read_matrix

styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from(
            [(".", s) for s in (" ", "\t", ",", ", ", ";", "  ", " | ")]
            + [(",", s) for s in (" ", "\t", ";", "; ")]
        ),
        "number": st.sampled_from(
            ["{:.6f}", "{:.8e}", "{:+.6f}", "{:.8E}", '"{:.6f}"', "{:12.6f}"]
        ),
        "newline": st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]),
        "encoding": st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
        ),
        "head": st.sampled_from(
            ["", "# b in s/mm²", "% 1 2 3", "Subject 12, run 2", "32 directions", "sep=;"]
        ),
        "tail": st.sampled_from(["", "# done", "Exported 2020-01-02"]),
    }
)


def spelled(table, marks, number, newline, encoding, head, tail):
    rows = [marks[1].join(number.format(v).replace(".", marks[0]) for v in row) for row in table]
    return newline.join([head, *rows, tail]).encode(encoding)


@settings(max_examples=300)
@given(st.data(), st.integers(7, 12), styles, st.booleans(), st.sampled_from(["b", "xyz", "xyzb"]))
def test_every_spelling_gives_the_same_numbers(tmp_path_factory, data, count, style, turned, kind):
    scale = [3000.0 if letter == "b" else 1.0 for letter in kind]
    table = data.draw(arrays(float, (count, len(kind)), elements=st.floats(-1, 1))) * scale
    table = table.T if turned else table
    path = tmp_path_factory.getbasetemp() / "table"
    path.write_bytes(spelled(table, **style))
    np.testing.assert_allclose(read_matrix(path, kind), table, atol=1e-6, rtol=1e-8)


@settings(max_examples=300)
@given(
    st.text("0123456789.,;-+e \t\n#xyznaINF()'\"\u00a0²٣") | st.text(),
    st.sampled_from(["", "b", "xyz"]),
)
def test_any_text_is_read_or_refused_by_name(text, kind):
    try:
        outcome = all(isinstance(v, float) for row in parse_rows(text, "f", kind) for v in row)
    except InputError as error:
        outcome = str(error).startswith("f: ")
    assert outcome


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("[0, 1000, 2000]", "b", [[0, 1000, 2000]]),
        ("bvals: 0 1000 2000 # three", "b", [[0, 1000, 2000]]),
        ("0,1000,2000,", "b", [[0, 1000, 2000]]),
        ("0 1.0D+03 1e3 .5", "b", [[0, 1000, 1000, 0.5]]),
        ("0;1\u202f000;2'000", "b", [[0, 1000, 2000]]),
        ("0 995.5 1,000", "b", [[0, 995.5, 1000]]),
        ("0 995,5 1.000", "b", [[0, 995.5, 1000]]),
        ("0 1,000.5", "b", [[0, 1000.5]]),
        ("index,bval\n0,0\n1,1000", "b", [[0], [1000]]),
        ('"0,5","−0,25","1"', "xyz", [[0.5, -0.25, 1]]),
        ("z,y,x\n1,2,3", "xyz", [[3, 2, 1]]),
        (",bvec_x,bvec_y,bvec_z,note\n0,1,2,3,ok", "xyz", [[1, 2, 3]]),
        ("y 1 2 3 4\nx 5 6 7 8\nz 0 0 0 0", "xyz", [[5, 6, 7, 8], [1, 2, 3, 4], [0, 0, 0, 0]]),
        ("b\tx\ty\tz\n1000\t1\t0\t0", "xyzb", [[1, 0, 0, 1000]]),
        ("nan -nan NaN\n-nan(ind) 1.#QNAN -1.#IND", "xyz", np.full((2, 3), np.nan)),
    ],
)
def test_other_ordinary_forms(text, kind, expected):
    np.testing.assert_array_equal(parse_rows(text, "f", kind), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 500 1,000", "decimal mark or a separator"),
        ("0 1000 1O00", "line 1 has '1O00'"),
        ("0\n#N/A\n1000", "line 2"),
        ("n/a\n0\n1000", "line 1"),
        ("0 (1000) 1000", "not a plain number"),
        ("0 1_000", "not a plain number"),
        ("".join(f"{n},1000\n" for n in range(8)), "number the rows"),
        ("# nothing\n", "no rows of numbers"),
        ("0 " * 500_000, "limit of 400,000"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_ambiguous_or_wrong_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_rows(text, "f", "b")


def test_wrapped_and_compressed_b_values(tmp_path):
    (tmp_path / "b").write_bytes(gzip.compress(b"0 1000 1000\n1000 1000 1000\n2000\n"))
    assert read_fsl_table(tmp_path / "b", SAMPLE / "dwi.bvec").bvals.tolist() == [
        0,
        *[1000] * 5,
        2000,
    ]


def test_an_mrtrix_table_may_lead_with_its_count(tmp_path):
    (tmp_path / "b").write_text("2\n0 0 0 0\n1 0 0 700\n")
    assert read_mrtrix_table(tmp_path / "b", np.eye(4)).bvals.tolist() == [0, 700]
