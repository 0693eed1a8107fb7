import pytest


def table(separator, remarks):
    rows = [("x", "remark", "y"), *((n, remarks.get(n, "none given"), n * 1.5) for n in range(12))]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("separator", ["\t", ",", ";", "|"])
@pytest.mark.parametrize(
    "remarks",
    [
        {3: '"see the form', 9: 'screen 24"'},
        {0: '"a', 11: 'b"'},
        {4: '"', 5: '"'},
        {3: '"never closed'},
        {3: '"one', 7: '"two'},
        {2: '"a', 3: 'b"', 6: '"c', 8: 'd"'},
    ],
)
def test_a_stray_quote_swallows_no_row(read, separator, remarks):
    stored = read(table(separator, remarks))
    assert stored.values["y"] == [n * 1.5 for n in range(12)]
    assert stored.values["remark"][min(remarks)] == remarks[min(remarks)]
    assert "stray quote" in stored.notes


def test_a_quote_that_does_not_close_and_leaves_doubt(read, refusal):
    remarks = {3: '"one', 4: '"two'}
    assert read(table("\t", remarks)).result.table.rows == 12
    assert "set the option quote to none" in refusal(table(",", remarks))
    assert read(table(",", remarks), quote="none").values["remark"][3:5] == ['"one', '"two']


def test_a_stray_quote_may_close_in_another_column_or_stand_in_the_header(read):
    assert read('a,b,n\n"x,y,1\np,q,2\nr,5",3\n').values["n"] == [1, 2, 3]
    assert read('n,"size,m\n1,a,2\n3,b,4\n5,c",6\n').values["n"] == [1, 3, 5]


def test_a_stray_quote_beside_proper_ones(read):
    stored = read('name,remark,n\n"Doe, J","open,1\nRoe,ok,2\nPoe,shut",3\n')
    assert stored.values == {
        "name": ["Doe, J", "Roe", "Poe"],
        "remark": ['"open', "ok", 'shut"'],
        "n": [1, 2, 3],
    }


def test_a_value_with_line_breaks_stays_one(read):
    stored = read('n,address,y\n1,"Main St, 4\nLeeds, UK",2\n3,here,4\n5,there,6\n')
    assert stored.values["address"][0] == "Main St, 4\nLeeds, UK"
    assert "runs over several lines, first from line 2" in stored.notes
    assert read('n,list\n1,"a\n2,b"\n3,c\n', quote="double").values == {"n": [1, 3], "list": ["a\n2,b", "c"]}
