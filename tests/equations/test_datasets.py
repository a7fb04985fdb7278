"""Researchers' own data: public layouts of fields, an equation that knows its split, and folders of matrices."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from lightning import Trainer
from runs import train_here
from systems import diffusion, direct, laplacian, noise

import fns
from fns.equations import build_equation
from fns.equations.base import stream
from fns.errors import InputError
from fns.formats import folders
from fns.training import FNSModule, SystemData

FIELDS = np.exp(0.3 * noise(20, 14, 14)).astype("f")
SOLUTIONS = np.stack([direct(diffusion(a.astype(float)), np.ones(196)).reshape(14, 14) for a in FIELDS])


def hdf5(path, header=b"", **arrays):
    with h5py.File(path, "w", userblock_size=512 if header else None) as file:
        file.update(arrays)
    with path.open("r+b") as file:
        file.write(header)
    return path


def saved(path, array):
    np.save(path, array)
    return path


def matlab(folder):
    scipy.io.savemat(path := folder / "darcy.mat", {"coeff": FIELDS, "Kcoeff": 2 * FIELDS, "sol": SOLUTIONS})
    return path


def openfwi(folder):
    for number, part in zip((1, 2, 10), np.array_split(FIELDS, 3), strict=True):
        np.save(folder / f"model{number}.npy", part[:, None])
        np.save(folder / f"data{number}.npy", noise(len(part), 5, 30, 14))
    return folder


LAYOUTS = {
    "PDEBench": ("diffusion", lambda at: hdf5(at / "d.hdf5", nu=FIELDS, tensor=SOLUTIONS[:, None], x=np.ones(14))),
    "FNO": ("diffusion", matlab),
    "FNO, MATLAB 7.3": ("diffusion", lambda at: hdf5(at / "d.mat", b"MATLAB 7.3", coeff=FIELDS.T, sol=SOLUTIONS.T)),
    "OpenFWI": ("helmholtz", openfwi),
    "Wave-ADR-NS": ("helmholtz", lambda at: saved(at / "kappa128.npy", 1 / FIELDS[:, None])),
}


def dataset(path, **settings):
    return build_equation({"name": "dataset", "path": str(path), **settings})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_trains_and_is_evaluated(layout, tmp_path, capsys):
    kind, write = LAYOUTS[layout]
    equation = dataset(path := write(tmp_path), kind=kind)
    A, f = equation.test_system(equation.cases()[0], 1)
    np.testing.assert_allclose(A.field[0], FIELDS[19], rtol=1e-6)
    if kind == "diffusion":
        assert abs(A.tocsr() - diffusion(FIELDS[19].astype(float))).max() < 1e-12 and np.allclose(f, 1)
    settings = ["equation=dataset", f"equation.kind={kind}", f"equation.path={path}", "evaluation.enabled=true"]
    train_here(tmp_path / "run", *settings, "evaluation.maxiter=300", "hparams.steps=2", "evaluation.controls=[]")
    assert "train 0 to 15, validation 16 to 17, test 18 to 19" in capsys.readouterr().out
    assert json.loads((tmp_path / "run/evaluation/results.json").read_text())["results"][0]["status"] == "converged"


def test_the_splits_share_no_field(tmp_path):
    equation = dataset(saved(tmp_path / "a.npy", FIELDS))
    train, validation = (
        {float(equation.sample(split, 15, stream(split, k), k)[0].field.sum()) for k in range(150)}
        for split in ("train", "validation")
    )
    test = {float(equation.test_system(equation.cases()[0], k)[0].field.sum()) for k in range(9)}
    assert [len(train), len(validation), len(test), len(train | validation | test)] == [16, 2, 2, 20]


def spoilt(value):
    fields = FIELDS.copy()
    fields[7, 3, 3] = value
    return fields


@pytest.mark.parametrize(
    ("arrays", "settings", "said"),
    [
        ({"a": FIELDS, "b": FIELDS}, {}, r"several.*a \(20, 14, 14\), b \(20, 14, 14\)"),
        ({"a": FIELDS}, {"key": "nu"}, r"names no array.*a \(20"),
        ({"a": noise(20, 5, 6, 7)}, {}, r"a \(20, 5, 6, 7\).*equation.dim"),
        ({"a": spoilt(np.nan)}, {}, r"sample 7 of a.*not finite.*a \(20"),
        ({"a": spoilt(0), "b": FIELDS}, {"key": "a"}, r"sample 7 of a.*not positive.*b \(20"),
        ({"a": FIELDS[:2]}, {}, "each need a field"),
        ({"nu": FIELDS, "tensor": FIELDS[:5]}, {}, "a solution for each"),
    ],
)
def test_unusable_files_are_explained(arrays, settings, said, tmp_path):
    with pytest.raises(InputError, match=said):
        dataset(hdf5(tmp_path / "d.h5", **arrays), **settings)


@pytest.mark.parametrize("layout", ["PDEBench", "FNO", "Wave-ADR-NS"])
def test_a_truncated_file_is_named(layout, tmp_path):
    path = LAYOUTS[layout][1](tmp_path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=f"{path.name}.*truncated"):
        dataset(path)


def test_an_equation_knows_its_systems_and_a_loss_their_solutions():
    asked, errors = [], []

    class Own(fns.Equation):
        def operator(self, n, rng, parameters):
            asked.append((parameters.split, parameters.index))
            return fns.assemble((14, 14), alpha=FIELDS[parameters.index])[0]

        def solution(self, A, parameters):
            return SOLUTIONS[parameters.index]

    class Reading(fns.Corrector):
        batched = "all"

        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(1e-4))

        def setup(self, A, smoother):
            assert A.solution is None and A.field.shape == (A.batch, 14, 14)
            return lambda r: self.gain * r / A.field

    def loss(A, f, u):
        errors.append(float(A.residual(A.solution, f).abs().max()))
        return (u - A.solution).square().sum()

    module, data = (
        FNSModule(corrector=Reading(), loss=loss, warm_iterations=3, learning_rate=1e-5),
        SystemData(Own(train_rhs="own"), 2),
    )
    Trainer(max_steps=3, logger=False, enable_checkpointing=False).fit(module, data)
    assert {("train", 5), ("validation", 3)} <= set(asked) and len(errors) == 3 and max(errors) < 1e-10
    A, b = fns.assemble((14, 14), f=1, alpha=FIELDS[0])
    assert np.allclose(fns.solve(A, b, model=module).x, fns.solve_pde((14, 14), f=1, alpha=FIELDS[0]).x, atol=1e-6)


def test_a_folder_of_matrices_is_read_once_and_has_one_row(tmp_path, monkeypatch):
    for k in range(30):
        sp.save_npz(tmp_path / f"A_{k}.npz", laplacian((6, 7)) + k * sp.eye_array(42))
    read, real = [], folders.read_system
    monkeypatch.setattr(folders, "read_system", lambda path: read.append(path) or real(path))
    data = ["equation=matrices", f"equation.path={tmp_path}", "evaluation.enabled=true", "evaluation.controls=[]"]
    train_here(tmp_path / "run", *data)
    (row,) = json.loads((tmp_path / "run/evaluation/results.json").read_text())["results"]
    assert len(read) == 30 and (row["case"], row["systems"]) == ("5 files", 5)
