from feedermarket_core.base.counting import listed


def test_a_list_names_each_item_once_and_counts_the_rest():
    assert listed(["a", "b", "a"], most=2) == "a, b"
    assert listed(map(str, range(1202)), most=2) == "0, 1 and 1,200 more"
