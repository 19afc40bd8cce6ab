"""What we declare, and the undocumented behaviour we rely on whose loss would be silent."""

import ast
import json
import multiprocessing.pool
import re
import runpy
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

from gibbskit import _compile
from gibbskit.runtime import inline
from gibbskit.runtime.checkpoint.snapshot import Reader, Writer
from gibbskit.runtime.workers.foreign import _size

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def imported_packages():
    """Top-level names in the package's import statements and literal `import_module` calls."""
    names = set()
    for path in (ROOT / "gibbskit").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        names.update(re.findall(r'import_module\("(\w+)', source))
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"gibbskit"}


def test_what_is_imported_is_declared_and_the_reverse():
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in PROJECT["dependencies"]}
    imported = imported_packages()
    # These come with the dask, bilby and excel extras, and with a notebook.
    assert imported - declared <= {"distributed", "bilby", "openpyxl", "IPython"}
    assert declared <= imported


def test_every_dependency_has_a_floor_to_test():
    pin = runpy.run_path(str(ROOT / ".ci" / "lowest.py"))["pin"]
    assert pin("dask[distributed]>=2024.11.2,<3000") == "dask==2024.11.2"
    assert all("==" in pin(line) for line in PROJECT["dependencies"])
    with pytest.raises(SystemExit, match="floor"):
        pin("numpy<3")


def test_a_compiled_function_is_called_by_its_address():
    # Without an address the call would go through Python: correct, but many times slower.
    assert inline.find_native(numba.njit(lambda x: x[0]), ()).mode == inline.NATIVE
    with_data = inline.find_native(numba.njit(lambda x, data: x[0] * data[0]), (np.ones(1),))
    assert with_data.mode == inline.NATIVE_WITH_DATA


def test_kernels_count_no_references():
    def first(x):
        return x[0]

    for options, counts in ({}, True), (_compile.OPTIONS, False):
        compiled = numba.njit(**options)(first)
        compiled(np.ones(1))
        assert ("NRT_decref" in compiled.inspect_llvm(compiled.signatures[0])) == counts


def test_kernels_are_cached_in_the_folder_named_after_their_source(tmp_path, monkeypatch):
    def one():
        return 1

    monkeypatch.setattr(_compile, "_cache_folder", lambda: str(tmp_path))
    users_folder = numba.config.CACHE_DIR
    compiled = _compile.kernel(one)
    assert users_folder == numba.config.CACHE_DIR
    assert compiled() == 1
    assert list(tmp_path.rglob("*.nbi"))


def test_a_restored_generator_draws_and_spawns_as_the_original_would():
    rng = np.random.default_rng(1).spawn(2)[1]
    rng.spawn(3)
    rng.random(dtype=np.float32)  # leaves half a word in the state
    writer = Writer({})
    code = writer.encode(rng)
    restored = Reader(json.loads(json.dumps(writer.nodes)), writer.buffers, {}).decode(code)
    assert restored.random(dtype=np.float32) == rng.random(dtype=np.float32)
    assert restored.spawn(1)[0].random() == rng.spawn(1)[0].random()


@pytest.mark.parametrize(
    "kind", [ThreadPoolExecutor, ProcessPoolExecutor, multiprocessing.pool.ThreadPool]
)
def test_the_standard_pools_give_away_their_size(kind):
    with kind(3) as pool:
        assert _size(pool) == 3
