"""One load on the paper's sphere, as a whole process on one core, in units of an FFT pair."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import ours, seconds
from scipy import fft

CASE = """
cell = {{ size = [1, 1, 1], cells = {}, matrix = "resin" }}
materials.resin = {{ model = "linear-elastic", E = 1, nu = 0.2 }}
materials.glass = {{ model = "linear-elastic", E = 10, nu = 0.3 }}
shapes = [{{ type = "sphere", center = [0.5, 0.5, 0.5], radius = 0.4, material = "glass" }}]
solver.rtol = 1e-6
load = [{{ strain = {{ xx = 0.01 }} }}]
"""

n = int(sys.argv[1]) if len(sys.argv) > 1 else 128
with tempfile.TemporaryDirectory() as name:
    ours("run", CASE.format(4), Path(name))
    time, memory = np.median([ours("run", CASE.format(n), Path(name)) for _ in range(3)], axis=0)
values, axes = np.random.default_rng(0).random((3, n, n, n)), (1, 2, 3)
pair = seconds(lambda: fft.irfftn(fft.rfftn(values, axes=axes), (n, n, n), axes), 9)
print(f"{n}³: {time:.2f} s, {memory / 1e9:.2f} GB; {time / pair:.0f} FFT pairs of {pair:.3f} s")
