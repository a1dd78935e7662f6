import numpy as np

from gpytorch_adasap.backends._kdtree import KdTree


def test_thresholds_separate_neighbouring_leaves():
    points = np.random.default_rng(0).normal(size=(1024, 3))
    tree = KdTree.build(points, 64)
    leaves = points[tree.order].reshape(16, 64, 3)
    assert sorted(tree.order) == list(range(1024))
    for leaf, (axis, threshold) in enumerate(zip(tree.axes[1:], tree.thresholds[1:], strict=True), 1):
        assert leaves[leaf - 1, :, axis].max() < threshold < leaves[leaf, :, axis].min()
