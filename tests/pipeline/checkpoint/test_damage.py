"""Files that were harmed, and folders that cannot be written."""

import contextlib
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import smcframe as smc
from smcframe.errors import StorageError
from smcframe.storage import history, smooth
from support.saving import LONG, At, contents, flip, newest, output_of, python, same_result, small, stop, truncate
from support.walk import Y

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning")

PIPELINE = small().smoother("backward-simulation", trajectories=10)
HARMS = {
    "cut in half": truncate,
    "emptied": lambda path: truncate(path, 0),
    "one byte short": lambda path: truncate(path, -1),
    "flipped": flip,
    "flipped in the signature": lambda path: flip(path, 1),
    "flipped in the checksum": lambda path: flip(path, -3),
    "flipped in the checksum's label": lambda path: flip(path, -25),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Has checkpoints at steps 3 and 4, and a segment for each step."""
    folder = tmp_path_factory.mktemp("stopped")
    stop(PIPELINE.checkpoint(folder, every=1), Y, 4)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture(scope="module")
def expected():
    return PIPELINE.run(Y)


@pytest.mark.parametrize("kind", ["checkpoint", "shard"])
@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(kind, harm, folder, expected):
    path, watcher = newest(folder, f"{kind}-*"), At()
    HARMS[harm](path)
    with pytest.warns(smc.SmcWarning, match=f"{path.name} is damaged.* at step 3"):
        assert len(smc.load(folder)) == 3
    with pytest.warns(smc.SmcWarning, match=f"{path.name} is damaged.* at step 3"):
        same_result(PIPELINE.checkpoint(folder).observe(watcher).run(Y), expected)
    assert watcher.seen[0] == ("filter", 4)
    same_result(smc.load(folder), expected)


@pytest.mark.parametrize("kind", ["shard", "segment"])
def test_so_does_one_with_a_file_missing(kind, folder, expected):
    (path := newest(folder, f"{kind}-*")).unlink()
    with pytest.warns(smc.SmcWarning, match=f"{path.name} is missing.* at step 3"):
        same_result(PIPELINE.checkpoint(folder).run(Y), expected)


def test_a_shard_in_anothers_place_is_noticed(folder, expected):
    shutil.copy(*sorted(folder.rglob("shard-*")))
    with pytest.warns(smc.SmcWarning, match="holds another file"):
        same_result(PIPELINE.checkpoint(folder).run(Y), expected)


def test_with_no_good_checkpoint_nothing_starts_afresh_or_is_deleted(folder):
    for path in folder.glob("checkpoint-*"):
        flip(path)
    before = contents(folder)
    for call in (lambda: PIPELINE.checkpoint(folder).run(Y), lambda: smc.load(folder)):
        with pytest.raises(StorageError, match=r"No checkpoint .*000004\.h5 is damaged.*000003\.h5 is damaged"):
            call()
    assert contents(folder) == before


def test_no_flipped_bit_or_cut_in_a_result_gives_other_numbers(expected, tmp_path):
    expected.save(path := tmp_path / "result.h5")
    whole = path.read_bytes()
    for position in np.random.default_rng(0).integers(len(whole) - 40, size=100):
        for harm in (flip, truncate):
            path.write_bytes(whole)
            harm(path, position)
            with pytest.raises(StorageError, match=r"result\.h5 is damaged"):
                smc.load(path)


@pytest.mark.parametrize("harm", [flip, truncate, HARMS["zeroed"], Path.unlink], ids=["flip", "cut", "zeros", "gone"])
def test_a_damaged_segment_is_named_and_never_read(harm, folder, expected):
    path = newest(folder, "segment-*-t2-*")
    whole = path.read_bytes()
    harm(path)
    for read in (
        lambda: history(folder).particles(2),
        lambda: history(folder).ancestors(2),
        lambda: smc.load(folder).particles(2),
        lambda: smooth(folder, PIPELINE, "two-filter"),
        lambda: PIPELINE.checkpoint(folder).run(Y),
    ):
        with pytest.raises(StorageError, match=path.name):
            read()
    assert history(folder).particles(3).size == 203
    path.write_bytes(whole)
    same_result(PIPELINE.checkpoint(folder).run(Y), expected)


def test_a_newer_format_is_refused_and_not_fallen_back_from(folder, expected, tmp_path):
    expected.save(tmp_path / "result.h5")
    for path in (tmp_path / "result.h5", newest(folder, "checkpoint-*")):
        truncate(path, -35)
        with h5py.File(path, "r+") as file:
            file.attrs.update(smcframe_format=2, smcframe_version="7.1")
    before = contents(folder)
    for call in (
        lambda: smc.load(tmp_path / "result.h5"),
        lambda: smc.load(folder),
        lambda: PIPELINE.checkpoint(folder).run(Y),
        lambda: PIPELINE.checkpoint(folder).start(),
    ):
        with pytest.raises(StorageError, match=r"has format 2, written by smcframe 7\.1.*upgrade"):
            call()
    assert contents(folder) == before


@contextlib.contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(("kind", "particles"), [("segment", 203), ("shard", 203), ("checkpoint", 40)])
def test_a_write_that_fails_midway_leaves_the_last_checkpoint_good(kind, particles, tmp_path):
    """The files are written in this order, and each is larger than the one before."""
    pipeline, folder = PIPELINE.particles(particles), tmp_path
    stop(pipeline.checkpoint(folder, every=1), Y, 4)
    limit = newest(folder, f"{kind}-*").stat().st_size - 3000
    with pytest.raises(StorageError, match=f"{kind}-.* cannot be written .File too large"), files_of_at_most(limit):
        pipeline.checkpoint(folder, every=1).run(Y)
    assert not any(folder.rglob("*.partial"))
    assert len(smc.load(folder)) == 4
    same_result(pipeline.checkpoint(folder).run(Y), pipeline.run(Y))


def test_an_online_filter_outlives_a_failed_write(folder, expected):
    with PIPELINE.checkpoint(folder, every=1).start() as online:
        with pytest.raises(StorageError), files_of_at_most(1000):
            online.update(Y[4])
        assert online.t == 5
        same_result(online.result(), expected)
    same_result(smc.load(folder), expected)


def test_a_failed_save_leaves_the_old_result(expected, tmp_path):
    expected.save(path := tmp_path / "result.h5")
    with pytest.raises(StorageError, match="cannot be written"), files_of_at_most(5000):
        small().run(LONG).save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    same_result(smc.load(path), expected)


_FILLING = """
import shutil, sys
import pytest, smcframe as smc
from support.saving import LONG, same_result, small
pipeline = small().smoother("fixed-lag", lag=2)
with pytest.raises(smc.errors.StorageError, match=r"No space left on device.: free some space"):
    pipeline.checkpoint(sys.argv[1], every=1, history=True).run(LONG)
assert 1 < len(smc.load(sys.argv[1])) < len(LONG)
same_result(pipeline.checkpoint(shutil.copytree(sys.argv[1], sys.argv[2]), history=True).run(LONG), pipeline.run(LONG))
"""


def test_a_full_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=320k none "$0" && exec "$@"', disk]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    output_of(python("-c", _FILLING, disk, tmp_path / "roomy", before=mounted))


@contextlib.contextmanager
def without_privileges():
    """Permissions do not hold root back."""
    if os.geteuid():
        yield
        return
    os.seteuid(65534)
    try:
        yield
    finally:
        os.seteuid(0)


def test_a_read_only_folder_is_refused_before_any_work_and_can_still_be_read(original, expected):
    with tempfile.TemporaryDirectory() as name:  # another user can reach this one
        folder, watcher = shutil.copytree(original, Path(name), dirs_exist_ok=True), At()
        before, so_far = contents(folder), smc.load(folder)
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o555 if path.is_dir() else 0o666)
        with without_privileges():
            for call in (
                lambda: PIPELINE.checkpoint(folder).observe(watcher).run(Y),
                lambda: PIPELINE.checkpoint(folder / "new").run(Y),
                lambda: expected.save(folder / "result.h5"),
            ):
                with pytest.raises(StorageError, match=r"cannot be written \(Permission denied\): check its perm"):
                    call()
            same_result(smc.load(folder), so_far)
        assert (watcher.seen, contents(folder)) == ([], before)


def test_a_file_in_the_folders_place(tmp_path):
    (path := tmp_path / "file").write_text("mine")
    for call in (small().checkpoint(path).run, small().checkpoint(path / "inner").run):
        with pytest.raises(StorageError, match="cannot be written"):
            call(Y)
    assert path.read_text() == "mine"
