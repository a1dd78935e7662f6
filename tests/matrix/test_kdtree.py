import numpy as np

from gpytorch_adasap.matrix._kdtree import KdTree


def test_tree_locates_its_own_points():
    points = np.random.default_rng(0).normal(size=(1000, 3))
    tree = KdTree.build(points, 64)
    assert (tree.locate(points[tree.order]) == np.arange(1000) // 64).all()
