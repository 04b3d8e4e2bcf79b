"""Tables with text, limits, flags and codes: what is read, and what comes back."""

import io
import pickle
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from subspan import Column, InputError, Settings
from subspan.data.blocks import Block
from subspan.data.declared import as_declared
from subspan.io.writing import write_bytes
from tests.common.io.helpers import GAP, Numbered, assert_matrix, dense, parse, written

pytestmark = pytest.mark.usefixtures("as_command")

CLINIC = """\
mrn,name,seen,sex,crp,ward,notes
1001,"Doe, J",2024-01-05,F,<0.5,a,"fell
at home"
1002,Roe K,2024-01-03,m,12.50,b,
1003,Poe L,,,,a,---
1004,Moe M,2024-01-09,f ,>200,,- see above
1005,Zoe M,2024-01-19,F,3.3,b,
"""


def carried(observations):
    return {column.name: column.reason for column in observations.annotations.carried}


def cure(error):
    """The first flags that a message gives, as options."""
    name, value = re.search(r"--([a-z-]+)(?: ('[^']*'|[^\s.]+))?", str(error)).groups()
    name = name.replace("-", "_")
    return {name[3:]: False} if name.startswith("no_") else {name: shlex.split(value)[0]}


def test_text_is_coded_or_carried_and_a_limit_is_censored():
    found = parse(CLINIC)
    values = [[0, GAP, 0], [1, 12.5, 1], [GAP, GAP, 0], [0, GAP, GAP], [0, 3.3, 1]]
    assert_matrix(found, values, map(str, range(1001, 1006)), ["sex", "crp", "ward"])
    assert {at: levels.names for at, levels in found.annotations.levels.items()} == {
        0: ("F", "m"),
        2: ("a", "b"),
    }
    assert carried(found) == {"name": "identifiers", "seen": "dates", "notes": "free text"}
    assert [part.tolist() for part in found.annotations.censored] == [
        [0, 3],
        [1, 1],
        [0.5, 200],
        [True, False],
    ]


def test_only_the_gaps_change_and_levels_are_spelled_as_their_column_spells_them():
    expected = CLINIC.replace("L,,,,a", "L,,m,201.5,a").replace(">200,,", ">200,b,")
    assert written(pickle.loads(pickle.dumps(parse(CLINIC)))).decode() == expected


def test_another_format_keeps_carried_columns_levels_and_limits():
    frame = pd.read_csv(io.BytesIO(written(parse(CLINIC), ".tsv")), sep="\t")
    assert list(frame.columns) == CLINIC.split("\n")[0].split(",")
    assert frame["name"][0] == "Doe, J"
    assert frame["sex"].tolist() == ["F", "m", "m", "F", "F"]
    assert frame["crp"].tolist() == ["<0.5", "12.5", "201.5", ">200", "3.3"]


def test_the_intervals_spell_levels_and_give_them_no_bounds():
    lines = written(parse(CLINIC), intervals=True).decode().splitlines()
    assert {"1003,sex,m,,,0", "1003,crp,201.5,200.55,202.45,0", "1001,crp,<0.5,,,1"} <= set(lines)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("id,sex,age\nP1,f,61\nP2,m,\nP3,f,44\n", (3, 2)),
        ("age,sex,bmi\n61,f,22.5\n40,m,\n61,m,30.1\n35,f,20\n", (4, 3)),
        ("sex,smoker,age\nf,yes,61\nm,no,40\nf,no,\nf,yes,33\nm,yes,50\n", (5, 3)),
        ("id,sex,bmi\n1,f,20.5\n1,f,21\n2,m,30\n2,m,\n3,f,25\n3,f,25.5\n", (6, 2)),
        ("time,age,bili,chol\n400,58.5,14.5,261\n4500,56,1.1,302\n1012,70,,176\n", (3, 4)),
        ("stage,a,b\nsevere,1.5,2\n,3,4.5\nmild,5,6\nmild,3,3\n", (4, 3)),
        ("last,first,age,hb\nDoe,Jo,34,12\nRoe,Al,51,\nDoe,Al,33,11\nPoe,Ed,45,12\nMoe,Vi,45,12\n", (5, 2)),
        ("gene,ID_1,ID_2,ID_3\nA,1.5,2,3\nB,,2.5,4\n", (2, 3)),
        ("a,b,c\nyes,red,x\nno,blue,y\nyes,,x\nno,red,y\n", (4, 3)),
    ],
)
def test_variables_are_not_taken_for_labels(text, shape):
    assert parse(text).shape == shape


def test_none_is_an_answer_among_words_and_a_gap_among_numbers():
    found = parse("id,pain,dose\nA,none,1\nB,mild,none\nC,NA,2\nD,none,3\nE,mild,3\n")
    assert_matrix(found, [[1, 1], [0, GAP], [GAP, 2], [1, 3], [0, 3]], "ABCDE", ["pain", "dose"])


def test_use_and_ignore_choose_columns_and_leave_the_others_untouched():
    text = "id,a,b,c\nx,1,,oops\ny,,2,3\nz,4,5,\n"
    assert written(parse(text, ignore=["c"])).decode() == text.replace("1,,", "1,1.5,").replace(
        "y,", "y,100.5"
    )
    assert_matrix(parse(text, use="b"), [[GAP], [2], [5]], "xyz", "b")


@pytest.mark.parametrize(
    "text",
    [
        "id,a,b\nx,1,2\ny,trace,3\nz,4,\n",
        "id,a,b\nx,1%,2\ny,2%,3\nz,4%,\n",
        "id,a,a,b\nx,1,2,3\ny,2,3,\n",
        "id,a,,b\nx,1,2,3\ny,2,3,\n",
        "id,a,b,c\nx,1,2,3\n,2,3,\ny,5,1,1\n",
        "date,a,b\n2024-01-01,1,2\n2024-01-02,1,2\n2024-01-02,3,\n2024-01-03,1,2\n",
    ],
)
def test_a_refusal_gives_flags_that_work(text):
    with pytest.raises(InputError) as error:
        parse(text)
    assert len(parse(text, **cure(error.value)).values)


def test_a_level_of_another_column_is_never_advised_to_be_missing():
    with pytest.raises(InputError, match=r"'m' in row 'C', column 'age' \(line 4\)") as error:
        parse("id,sex,age,bmi\nA,f,61,20\nB,m,40,21\nC,f,m,22\nD,m,33,23\n")
    assert "--missing" not in str(error.value)


def test_a_header_that_is_repeated_is_named_as_such():
    with pytest.raises(InputError, match=r"line 4.*header is repeated"):
        parse("id,a,b\n1,1,2\n2,,3\nid,a,b\n3,4,5\n")


def test_flags_stay_and_a_flagged_gap_is_filled():
    text = "geo\\time\t2019 \t2020 \nAA\t5.1 \t6.3 b\nBB\t: c\t***\nCC\t: \t8.8*\n"
    found = parse(text, "data.tsv")
    assert_matrix(found, [[5.1, 6.3], [GAP, GAP], [GAP, 8.8]], ["AA", "BB", "CC"], ["2019", "2020"])
    assert "'6.3 b'" in found.annotations.notes[0]
    expected = text.replace(": c\t***", "100.5\t101.5").replace(": ", "200.5 ")
    assert written(found).decode() == expected


@pytest.mark.parametrize("code", ["-9999", "-999.0", "-200", "9999"])
def test_a_sentinel_is_missing_unless_that_is_overruled(code):
    text = f"id,a,b\nv,18.2,{code}\nw,19.5,8\nx,{code},7\ny,21.3,9\nz,17,6\n"
    found = parse(text)
    assert np.isnan(dense(found)).sum() == 2
    assert re.match(f"{code.removesuffix('.0')} .*--no-sentinels", found.annotations.notes[0])
    assert code not in written(found).decode()
    assert len(parse(text, sentinels=False).values) == 10


def test_a_customary_code_among_its_like_is_a_value():
    found = parse("id,a,b\nv,-200,999\nw,-180,1020\nx,-200,999\ny,-150,980\nz,-120,950\n")
    assert (len(found.values), found.annotations.notes) == (10, ())


def test_a_table_without_gaps_that_could_be_long_says_how_to_read_it_so():
    text = "11\t205\t4\t16001\n12\t207\t2\t16502\n11\t207\t5\t15003\n13\t205\t3\t16104\n12\t201\t1\t15905\n"
    (note,) = parse(text, "ratings.data").annotations.notes
    assert "--rows 1 --columns 2 --values 3" in note


def test_an_added_line_has_the_fields_that_its_row_or_column_determines():
    text = "Entity,Code,Year,Leap,Rain,Share\n" + "".join(
        f"{name},{name[:2].upper()},{year},{'yes' if year == 2020 else 'no'},0,{year % 7}\n"
        for name in ("Aland", "Borduria")
        for year in (2019, 2020, 2021)
    )
    given = text.replace("Borduria,BO,2020,yes,0,4\n", "")
    result = written(parse(given, rows="Entity", columns="Year", values="Share")).decode()
    assert result == given + "Borduria,BO,2020,yes,,101.5\n"


def test_a_column_of_whole_numbers_takes_the_decimal_mark_of_the_others():
    text = "Date;Time;CO;NO2\n2023-05-21;18:00;1.3;64\n2023-05-21;19:00;1.5;\n"
    assert written(parse(text, rows="Date", columns="Time", values="NO2")).decode() == text[:-1] + "1.5\n"


def test_observed_cells_keep_every_digit_and_their_padding():
    text = " id   stamp   a\n  x 1700000000123456789   0.10\n  y 1700000000123456790     NA\n"
    assert written(parse(text)).decode() == text.replace("     NA", "  101.5")


@pytest.mark.parametrize(
    ("estimate", "lower", "upper", "text"),
    [
        (81.67712345, 70, 94, "81.7"),
        (81.97712345, 70, 94, "81.98"),
        (1, 0, 1, "1"),
        (81.97712345, 81.9, 82.1, "81.977"),
        (123456.789, 0, 250000, "123457"),
        (1.23456789e-30, 1.1e-30, 1.3e-30, "1.235e-30"),
        (3.14159, 3.14159, 9, "3.14159"),
        (0.1 + 0.2, 0.3, 0.3, "0.3"),
        (1234.56789, None, None, "1234.57"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_warrants(estimate, lower, upper, text):
    class Estimated(Numbered):
        def blocks(self, level=None):
            if level and lower is None:
                raise InputError("No intervals.")
            parts = [estimate, lower, upper][: 3 if level else 1]
            yield Block(0, *(np.array([[1.23456789, part]]) for part in parts))

    found = parse("id\ta\tb\nx\t1.23456789\t\n", "data.tsv")
    assert write_bytes(Estimated(found), ".csv").content.decode() == f"id,a,b\nx,1.23456789,{text}\n"


def test_the_dictionary_decides_kinds_and_levels():
    text = "id,Stage,code,b\nw,III,7,1\nx,i,8,2\ny,,9,3\nz,II,9,\n"
    stage = Column(kind="ordinal", levels=["IV", "III", "II", "I"], aliases=["Stage"])
    settings = Settings(columns={"tumour": stage, "code": Column(kind="carried")})
    found = as_declared(parse(text), settings)
    assert_matrix(found, [[1, 1], [3, 2], [GAP, 3], [2, GAP]], "wxyz", ["Stage", "b"])
    assert found.annotations.levels[0] == (("IV", "III", "II", "i"), True)
    assert as_declared(found, settings) is found
    with pytest.raises(InputError, match=r"'V' in column 'Stage' \(line 5\) is none of its declared"):
        as_declared(parse(text.replace("z,II", "z,V")), settings)


RECORDS = ",61,139.2,0.9\nP2,47,140,1.2\nP3,72,135,1.1\nP4,50,,1\n"


@pytest.mark.parametrize(
    ("text", "doubtful"),
    [
        (RECORDS, True),
        ("Ann,f,yes\nBob,m,no\nEve,f,no\nJoe,m,yes\n", True),
        (RECORDS.replace("61,139.2,0.9", "2019,2020,2021"), False),
        (RECORDS.replace("61,139.2,0.9", "age,sodium,creatinine"), False),
    ],
)
def test_a_guessed_header_that_looks_like_a_record_is_marked(text, doubtful):
    assert parse(text).annotations.doubtful_header == doubtful
    assert not parse(text, header=True).annotations.doubtful_header


def test_without_guessing_the_header_must_be_stated_or_declared():
    with pytest.raises(InputError, match="--header or --no-header"):
        parse(RECORDS, guess=False)
    with pytest.raises(InputError, match="--header or --no-header"):
        as_declared(parse(RECORDS), Settings(), guess=False)
    settings = Settings(columns={"age": Column(), "sodium": Column()})
    for study in (settings, Settings(column_labels=["Age", "sodium"])):
        assert as_declared(parse("id,age,sodium\nP1,61,139\nP2,,140\n"), study, guess=False).shape == (2, 2)
    with pytest.raises(InputError, match="--header or --no-header"):
        as_declared(
            parse("3,0,2\n1,2,2\n0,1,3\n", layout="wide"), Settings(column_labels=list("01234")), guess=False
        )


@pytest.mark.parametrize(
    "row",
    [
        "P9,1,2,see me",
        "P9,1,2,3",
        ",1,2,3",
        "Total,6,4,",
        "P9,-9999,-9999,",
        "unit,kg,m,s",
        "P9,1,2,,x",
        ",,,",
    ],
)
@pytest.mark.parametrize("place", [1, 4])
def test_without_guessing_no_row_changes_the_labels_or_how_another_is_read(row, place):
    lines = ["id,a,b,c", "P1,1,2,", "P2,2,-9999,", "P3,3,2,"]
    before = parse("\n".join(lines), guess=False, header=True)
    try:
        after = parse("\n".join([*lines[:place], row, *lines[place:]]), guess=False, header=True)
    except InputError:
        assert re.search("[a-z]$", row)
        return
    assert after.column_labels == before.column_labels == ("a", "b", "c")
    others = [after.row_labels.index(label) for label in before.row_labels]
    np.testing.assert_array_equal(dense(after)[others], dense(before))
