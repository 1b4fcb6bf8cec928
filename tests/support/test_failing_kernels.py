"""A kernel that Numba cannot compile is refused quickly, however deep the call."""

import numba
import pytest

from sarl.support import jit


def test_the_attempts_do_not_grow_with_the_depth_of_the_call():
    def attempts(depth):
        seen = []

        def unknown(x):
            return x

        @numba.extending.overload(unknown)
        def refuse(x):
            seen.append(x)
            raise numba.TypingError("not for these types")

        def calling(inner):
            return jit.kernel(lambda x: inner(x, 1) + 1)

        def passing(inner):
            return jit.kernel(lambda x, y: inner(x) + y + depth)

        function = jit.kernel(lambda x: unknown(x) + depth)
        for _ in range(depth):
            function = calling(passing(function))
        with pytest.raises(jit.CannotCompile, match="unknown"):
            jit.compiled(function, (1.0,))
        return len(seen)

    assert 0 < attempts(2) == attempts(1)
