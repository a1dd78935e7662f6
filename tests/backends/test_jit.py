import shutil

from processes import python

from gpytorch_adasap.backends.cpu.vector import _jit, _pipelines
from gpytorch_adasap.support import _progress


def test_compiled_loops_follow_every_source_that_they_include(tmp_path):
    (loops := tmp_path / "package/backends/cpu/loops").mkdir(parents=True)
    (support := tmp_path / "package/support").mkdir()
    (formulas := loops.with_name("formulas")).mkdir()
    for module, folder in ((_jit, loops), (_pipelines, loops), (_progress, support)):
        shutil.copy(module.__file__, folder)
    (loops / "outer.py").write_text(
        "from ._jit import compiled\nfrom .middle import one\n@compiled()\ndef loop(): return one()"
    )
    (loops / "middle.py").write_text(
        "from ..formulas.inner import ONE\nfrom ._jit import inlined\n@inlined\ndef one(): return ONE"
    )
    script = (
        "import sys; sys.stderr = sys.stdout; from package.support._progress import notices;"
        "notices.follow(True); from package.backends.cpu.loops.outer import loop;"
        "print(loop(), sum(loop.stats.cache_hits.values()))"
    )
    for value, cache_hits in ((1, 0), (1, 1), (22, 0)):
        (formulas / "inner.py").write_text(f"ONE = {value}")
        output = python("-B", "-c", script, folder=tmp_path)
        assert output.split()[-2:] == [str(value), str(cache_hits)]
        assert output.count("adasap: compiling CPU loops") == 1 - cache_hits
