import pytest

from sarl import InputError
from sarl.files.policies import read_setting

pytestmark = pytest.mark.filterwarnings("error::sarl.Notice", "error::RuntimeWarning")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,0.25\n1,0\n",
        "0,5;0,25\r\n1;0\r\n;\r\n",
        "0,5\t0,25\n1\t0",
        '"0,5","0,25"\n1,0',
        "1/2 25%\n1 0",
    ],
)
def test_a_setting_is_read_as_the_clean_file(file, text):
    assert read_setting(file(text), "Q") == [[0.5, 0.25], [1, 0]]


@pytest.mark.parametrize("slip", ["n/a", "about 2"])
def test_a_first_row_with_a_slip_is_not_taken_for_a_header(file, slip):
    with pytest.raises(InputError, match="line 1"):
        read_setting(file(f"0.5,{slip}\n1.5,2.75\n"), "Q")


def test_a_header_may_name_an_action_in_two_words(file):
    assert read_setting(file("go left,go right\n0.5,1\n"), "Q").actions == ("go left", "go right")
