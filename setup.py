"""The optional compiled loops. Everything else about the package is in pyproject.toml."""

import os
from glob import glob

from setuptools import Extension, setup

if os.environ.get("GLMSPARK_COMPILED") == "0":
    setup()
else:
    # Without fused multiply-adds, the cells are those of the NumPy loops to the last bit.
    # Where arithmetic may trap, the compiler will not vectorise a choice between two values.
    flags = [] if os.name == "nt" else ["-O3", "-ffp-contract=off", "-fno-trapping-math"]
    files = {"sources": ["glmspark/loops/_compiled.c"], "depends": sorted(glob("glmspark/loops/*.h"))}
    building = {"extra_compile_args": flags, "libraries": [] if os.name == "nt" else ["m"]}
    loops = Extension("glmspark.loops._compiled", **files, **building, optional=True, py_limited_api=True)
    setup(ext_modules=[loops], options={"bdist_wheel": {"py_limited_api": "cp311"}})
