"""A fingerprint changes with what the code does, and with nothing else."""

import importlib
import runpy
import site
import sys

import pytest

from sarl.support.digest import fingerprint, is_in_site_packages


def defined(tmp_path, source):
    (tmp_path / "script.py").write_text(source)
    return runpy.run_path(str(tmp_path / "script.py"), run_name="script")["f"]


@pytest.mark.parametrize(
    "source",
    [
        "def f(n): return n * @",
        "def f(n, by=@): return n * by",
        "def f(n, *, by=@): return n * by",
        "BY = {'by': [@]}\ndef f(n): return [n * BY['by'][0] for _ in 'a']",
        "def g(): return @\ndef f(n): return f(n - 1) if n else g()",
        "f = (lambda by: lambda n: n * by)(@)",
        "import functools, operator\nf = functools.partial(operator.mul, @)",
        "import functools\n@functools.cache\ndef f(n): return n * @",
        "import numba\n@numba.njit\ndef g(n): return n * @\ndef f(n): return g(n)",
        "import numpy as np\nT = np.zeros(5000)\nT[2500] = @\ndef f(n): return T[n]",
        "class A:\n  @property\n  def by(self): return @\nclass B(A): pass\nf = B()",
        "import dataclasses\n@dataclasses.dataclass\nclass A:\n  by: int\n"
        "  def rate(self, n): return n * self.by\nf = A(@).rate",
        "import enum\nclass A(enum.Enum):\n  BY = @\ndef f(n): return n in {A.BY.value, 'a', 'b'}",
    ],
)
def test_a_fingerprint_follows_what_the_code_does(source, tmp_path):
    def of(value, before=""):
        text = before + source.replace("\n@", "\n!").replace("  @p", "  !p").replace("@", value)
        return fingerprint(defined(tmp_path, text.replace("!", "@")))

    assert of("1") == of("1", before="# a comment\n\nUNUSED = 5\n") != of("2")


@pytest.mark.parametrize(
    "source",
    ["import rates\ndef f(n): return rates.g()", "def f(n):\n  from rates import g\n  return g()"],
)
def test_a_fingerprint_follows_a_users_other_modules(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for value in ("1", "1", "22"):
        (tmp_path / "rates.py").write_text(f"def g(): return h()\ndef h(): return {value}")
        importlib.invalidate_caches()
        found.append(fingerprint(defined(tmp_path, source)))
        del sys.modules["rates"]
    assert found[0] == found[1] != found[2]


def test_a_file_beside_python_is_the_users_though_windows_lists_that_folder(monkeypatch):
    listed = [sys.prefix, *site.getsitepackages()]
    monkeypatch.setattr(site, "getsitepackages", lambda: listed)
    assert not is_in_site_packages(f"{sys.prefix}/homework.py")
    assert is_in_site_packages(f"{listed[-1]}/library.py")
