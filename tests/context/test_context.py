from reference import data, matern

from gpytorch_adasap import adasap


def test_contexts_nest_and_decorate():
    x, y = data(200)

    @adasap(tolerance=1e-7)
    def solve():
        return matern().double()(x).add_jitter(0.1).solve(y)

    with adasap(min_size=0) as outer:
        solve()
        with adasap(min_size=201) as inner:
            solve()
    assert [report.residual < 1e-7 for report in outer.reports] == [True] and not inner.reports
