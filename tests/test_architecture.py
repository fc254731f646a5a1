import ast

from support import ROOT, shell

PACKAGE = ROOT / "fsb_likelihood"
# A module imports only from its own group and from those before it.
LAYERS = [
    {"arrays", "errors", "files", "cache", "resources", "statistic", "triangles", "pixel_window", "redshifts"},
    {"markdown", "gaussian", "chains", "ensemble"},
    {"estimator"},
    {"inputs"},
    {"dataset"},
    {"theory"},
    {"likelihood", "mask_correction", "survey", "measurement"},
    {"components"},
    {"plots", "simulation"},
    {"commands"},
    {"cli", "__main__", "__init__"},
]
FORBIDDEN = {
    "estimator": {"pyccl", "cobaya", "sacc"},
    "theory": {"healpy", "ducc0", "cobaya", "estimator"},
    "likelihood": {"healpy", "ducc0", "cobaya", "estimator"},
}


def imports(path):
    """Top-level names of the libraries, and of the package's own parts, that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, len(path.relative_to(PACKAGE).parts)):
            yield (node.module or node.names[0].name).split(".")[0]


def test_imports_point_one_way():
    height = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in PACKAGE.rglob("*.py"):
        part, found = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), set(imports(path))
        assert not {name for name in found if height.get(name, 0) > height[part]}, path
        assert not found & FORBIDDEN.get(part, set()), path


def test_a_chain_loads_no_map_library():
    script = (
        "import sys, cobaya; cobaya.get_model('yaml/cl_bihalofit.yaml').logpost([0.3, 0.8, 1.6]); "
        "print('loaded', sorted({'healpy', 'ducc0', 'pymaster', 'pyccl'} & set(sys.modules)))"
    )
    assert "loaded ['pyccl']" in shell(f'python -c "{script}"', ROOT)
