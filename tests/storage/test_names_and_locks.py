"""Files under any name that the system allows, and files that other programs hold open."""

import subprocess
from xml.etree import ElementTree

import firedrake as fd
import h5py
import pytest
from helpers import advance, assert_same_result, line_problem, python_command

import sldg_fd as sl

STEMS = ["R&D", "Schrödinger", "波", "a <b> \"c\" 'd'", "ufs:x", "${HOME}%s", "n" * 251]


def run(problem, **options):
    return sl.run_ensemble(problem, 0.01, 0.02, 2, 1, **options)


@pytest.mark.parallel([1, 2])
def test_long_and_odd_names(shared_path):
    problem, deep = line_problem(), shared_path.joinpath(*["folder" * 20] * 3)
    result, stepper = run(problem), advance(sl.MidpointStepper(problem, 0.01, 1), 1)
    deep.mkdir(parents=True, exist_ok=True)
    for base in [deep / "plain", *(shared_path / stem for stem in STEMS)]:
        result.save(f"{base}.h5")
        assert_same_result(sl.load_result(f"{base}.h5"), result)
        for _ in range(2):
            assert_same_result(run(problem, checkpoint=f"{base}.run"), result)
        stepper.save(f"{base}.one")
        stepper.restore(f"{base}.one")
        result.write_vtk(f"{base}.pvd")
        (entry,) = ElementTree.parse(f"{base}.pvd").iter("DataSet")
        pieces = [base.parent / entry.get("file")]
        if fd.COMM_WORLD.size > 1:
            sources = [piece.get("Source") for piece in ElementTree.parse(pieces[0]).iter("Piece")]
            pieces = [pieces[0].parent / source for source in sources]
        assert len(pieces) == fd.COMM_WORLD.size and all(piece.exists() for piece in pieces)
    assert len(list(shared_path.glob("*.pvd"))) == len(STEMS) and not list(shared_path.glob(".*"))


@pytest.mark.parametrize("mode", ["r", "a"])
def test_files_that_another_program_holds_open(mode, tmp_path):
    problem, paths = line_problem(), [tmp_path / "result.h5", tmp_path / "run.h5"]
    result = run(problem, checkpoint=paths[1])
    result.save(paths[0])
    script = f"import h5py, sys; held = [h5py.File(p, '{mode}') for p in sys.argv[1:]]; input('?')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(python_command("-c", script, *paths), **pipes) as other:
        assert other.stdout.read(1) == b"?"
        assert_same_result(sl.load_result(paths[0]), result)
        try:
            assert_same_result(run(problem, checkpoint=paths[1]), result)
        except sl.StorageError as error:
            assert mode == "a" and "held open" in str(error) and "damaged" not in str(error)
        other.communicate(b"\n")
    assert_same_result(run(problem, checkpoint=paths[1]), result)


def test_a_result_that_this_script_holds_open(tmp_path):
    result = run(line_problem())
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5"):
        assert_same_result(sl.load_result(tmp_path / "result.h5"), result)
        result.save(tmp_path / "result.h5")
