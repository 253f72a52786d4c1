"""The recycling of working memory, which only a program of its own can count."""

import shutil
import subprocess
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
CORE = TESTS.parents[1] / "cpp"


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_small_blocks_are_recycled_after_a_large_problem(tmp_path):
    sources = [TESTS / "working_memory.cpp", CORE / "runtime/buffer.cpp"]
    program = tmp_path / "program"
    subprocess.run(["c++", "-std=c++17", "-I", CORE, *sources, "-o", program], check=True)
    allocations, held = map(int, subprocess.check_output([program]).split())
    assert allocations == 2
    assert held <= 40 * 2**20
