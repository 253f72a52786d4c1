"""Build rayleigh.pyx, and minimise it over a threaded batch without the GIL."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Distribution, Extension

import rprox as rp


def build(folder: str) -> None:
    """Compile the module `rayleigh` into a folder, and make it importable."""
    source = Path(folder, "rayleigh.pyx")
    source.write_text(Path(__file__).with_name("rayleigh.pyx").read_text())
    extension = Extension("rayleigh", [str(source)], include_dirs=[rp.get_include()])
    distribution = Distribution({"ext_modules": cythonize(extension, quiet=True)})
    command = distribution.get_command_obj("build_ext")
    command.build_lib = command.build_temp = folder
    distribution.run_command("build_ext")
    sys.path.insert(0, folder)


def main() -> None:
    M, matrices = rp.Sphere(8), rp.datasets.make_spd(8, 1000, rng=0)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        build(folder)
        f = rp.Function.compiled("rayleigh:value", egrad="rayleigh:egrad", data=matrices)
        result = rp.gradient_descent(M, f, M.random_point(len(matrices), rng=1))
    print(result.message)
    np.testing.assert_allclose(result.fun, np.linalg.eigvalsh(matrices)[:, 0], atol=1e-9)


if __name__ == "__main__":
    main()
