import graphlib

import grimp


def test_no_import_circle():
    """Imports inside functions count too."""
    package = grimp.build_graph("mcts_gym", cache_dir=None)
    imports = {name: package.find_modules_directly_imported_by(name) for name in package.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("mcts_gym.jit") < order.index("mcts_gym.jit.compiler")
