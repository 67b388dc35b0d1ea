"""Two public scans beside their owners' figures, with the owners' boundary conditions.

Usage: public_scans.py electrode electrode.tiff | public_scans.py fiberform 100_fiberform.tif

The files are docs/notebooks/electrode.tiff of tldr-group/taufactor, and
python/pumapy/data/100_fiberform.tif of nasa/puma. Both owners hold two opposite faces at fixed
values and insulate the rest, which is the periodic problem of the mirrored image. Both use
cell-centred finite volumes, so a plain scheme of that kind is run on the same voxels.
"""

import sys
import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import dolfinx_let as let


def finite_volumes(k: np.ndarray) -> float:
    """Return the conductivity along the first axis; ``k`` has each voxel's xx, yy and zz first."""
    shape, faces = k.shape[1:], []
    for axis, values in enumerate(k):
        a, b = (np.moveaxis(values, axis, 0)[part] for part in (slice(-1), slice(1, None)))
        faces.append(2 * a * b / (a + b + 1e-30))

    def product(flat: np.ndarray, sign: float = -1) -> np.ndarray:
        T, out = flat.reshape(shape), np.zeros(shape)
        for axis, face in enumerate(faces):
            along, into = np.moveaxis(T, axis, 0), np.moveaxis(out, axis, 0)
            flux = face * (along[1:] + sign * along[:-1])
            into[1:] += flux
            into[:-1] += sign * flux
        out[[0, -1]] += 2 * k[0][[0, -1]] * T[[0, -1]]
        return out.ravel()

    source, n = np.zeros(shape), k[0].size
    source[-1] = 2 * k[0][-1]
    diagonal = product(np.ones(n), 1) + 1e-30
    start = np.repeat((np.arange(shape[0]) + 0.5) / shape[0], n // shape[0])
    operators = [LinearOperator((n, n), f, dtype=float) for f in (product, lambda r: r / diagonal)]
    T, failed = cg(operators[0], source.ravel(), start, rtol=1e-6, M=operators[1])
    assert not failed
    return (2 * k[0][0] * T.reshape(shape)[0]).mean() * shape[0]


def periodic(labels: np.ndarray, phases: dict, coarsen: int = 1) -> float:
    """Return the periodic conductivity along the first axis, and print any warning."""
    image = let.Image(labels, axes="xyz")
    cell = let.UnitCell(image.grid(coarsen), let.Composite.from_labels(image, phases), rtol=1e-4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flux = cell.load(gradient=(1, 0, 0))[0].flux[0]
    for warning in caught:
        print("  warning:", warning.message)
    return -flux


def between_plates(labels: np.ndarray, phases: dict) -> float:
    """Mirror the image along its first axis, and put a layer of void between the other faces."""
    mirrored = np.concatenate([labels, labels[::-1]]).astype(np.int16)
    padded = np.pad(mirrored, [(0, 0), (0, 4), (0, 4)], constant_values=-1)
    return periodic(padded, phases | {-1: let.Void()}) * padded.size / mirrored.size


def electrode(file: str) -> None:
    """Diffusion in the pores along the stack; TauFactor gives 0.2166."""
    pores = let.read_image(file).to_array().T == 0
    phases = {0: let.Void(), 1: let.Conductor(k=1)}
    for coarsen in (4, 2, 1):
        print(f"periodic, coarsen {coarsen}: {periodic(pores, phases, coarsen):.4f}", flush=True)
    corner = pores[:48, :48, :48]
    for split in (1, 2, 3):
        fine = np.kron(corner, np.ones((split,) * 3, bool))
        ours, theirs = between_plates(fine, phases), finite_volumes(np.array([1.0 * fine] * 3))
        print(f"48³ corner, voxels split {split}×: ours {ours:.4f}, finite volumes {theirs:.4f}")
    print(f"between plates: {between_plates(pores, phases):.4f}", flush=True)
    print(f"finite volumes: {finite_volumes(np.array([1.0 * pores] * 3)):.4f}")


def fiberform(file: str) -> None:
    """Diffusion in the pores along x; PuMA's test of its tortuosity expects 0.63415."""
    pores = let.read_image(file, voxel_size=1.3e-6).to_array() <= 89
    phases = {0: let.Void(), 1: let.Conductor(k=1)}
    print(f"periodic: {periodic(pores, phases):.4f}", flush=True)
    print(f"between plates: {between_plates(pores, phases):.4f}", flush=True)
    print(f"finite volumes: {finite_volumes(np.array([1.0 * pores] * 3)):.4f}")


{"electrode": electrode, "fiberform": fiberform}[sys.argv[1]](sys.argv[2])
