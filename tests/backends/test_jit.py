import shutil

from processes import python

from gpytorch_adasap.backends.cpu import _jit


def test_compiled_loops_follow_every_source_that_they_include(tmp_path):
    (loops := tmp_path / "package/loops").mkdir(parents=True)
    (formulas := tmp_path / "package/formulas").mkdir()
    shutil.copy(_jit.__file__, loops)
    (loops / "outer.py").write_text(
        "from ._jit import compiled\nfrom .middle import one\n@compiled()\ndef loop(): return one()"
    )
    (loops / "middle.py").write_text(
        "from ..formulas.inner import ONE\nfrom ._jit import inlined\n@inlined\ndef one(): return ONE"
    )
    script = "from package.loops.outer import loop; print(loop(), sum(loop.stats.cache_hits.values()))"
    for value, cache_hits in ((1, 0), (1, 1), (22, 0)):
        (formulas / "inner.py").write_text(f"ONE = {value}")
        assert python("-B", "-c", script, folder=tmp_path).split() == [str(value), str(cache_hits)]
