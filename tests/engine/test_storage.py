import json
import subprocess
import sys
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srcv_jax as sj
from srcv_jax._engine import archive
from srcv_jax.schemes import _cev

DATA = Path(__file__).parents[1] / "data"
ASIAN = common.general(common.black_scholes(sj.payoffs.asian(100.0, [0.3, 0.6, 1.0])))
# The variance that each file's control left on 2e7 paths of its problem, under version 1.
VERSION_1 = {
    "call": (common.black_scholes(), 0.08186),
    "basket": (common.basket(4), 8.344),
    "neural": (common.basket(4), 8.34),
    "heston": (common.heston(), 0.998),
    "cev": (sj.Problem(sj.models.cev(0.05, 2.0, 0.5), sj.payoffs.call(100), 100, 1, 0.05), 2.053),
    "asian": (ASIAN, 0.2422),
    "network": (common.basket(4), 8.356),
}


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_remove_the_variance_that_they_did(key, name):
    problem, variance = VERSION_1[name]
    control = sj.load(DATA / f"{name}_v1.npz", problem)
    found = sj.evaluate(key, problem, control, paths=4e5, samples=True)
    stderr = np.std((found.samples - found.mean) ** 2) / found.paths**0.5
    assert abs(found.variance - variance) < 5 * stderr < 0.15 * variance


def test_a_new_process_gets_identical_results(tmp_path):
    control = sj.load(DATA / "call_v1.npz")
    sj.save(tmp_path / "control", control)
    script = f"""
import jax, srcv_jax as sj
assert not jax.config.jax_enable_x64
jax.config.update("jax_enable_x64", True)
problem = sj.Problem(sj.models.gbm(0.05, 0.2), sj.payoffs.call(100), 100, 1, 0.05)
control = sj.load({str(tmp_path / "control")!r})
print(sj.evaluate(jax.random.key(1), problem, control, paths=16_000).mean.item())
"""
    here = sj.evaluate(jax.random.key(1), common.black_scholes(), control, paths=16_000)
    assert float(subprocess.check_output([sys.executable, "-c", script])) == here.mean


@pytest.mark.parametrize(
    "method",
    [
        sj.methods.smc(),
        sj.methods.rcv(sj.bases.piecewise_polynomial(1, 2)),
        sj.methods.rrcv(sj.bases.polynomial(2)),
    ],
)
def test_a_control_comes_back_whole(key, tmp_path, method):
    scheme = sj.schemes.weak_taylor2()
    control = sj.fit(key, common.black_scholes(), method=method, scheme=scheme, steps=2, paths=50)
    sj.save(tmp_path / "control.npz", control)
    assert jax.tree.all(jax.tree.map(np.array_equal, sj.load(tmp_path / "control.npz"), control))


def test_your_own_functions_are_passed_again(key, tmp_path):
    def step(sde, t, x, dt, noise):
        return x + sde.shock(t, x, noise.xi) * dt**0.5

    def basis(x):
        return jnp.append(x, 1.0)

    problem, path = common.black_scholes(), tmp_path / "own.npz"
    method, scheme = sj.methods.srcv(basis, truncate=50), sj.schemes.smoothed(step)
    control = sj.fit(key, problem, method=method, scheme=scheme, steps=3, paths=100)
    sj.save(path, control)
    for missing, given in {"basis": {"scheme": step}, "scheme": {"basis": basis}}.items():
        with pytest.raises(ValueError, match=f"your own {missing}"):
            sj.load(path, **given)
    loaded = sj.load(path, scheme=step, basis=basis)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, control))
    with pytest.raises(ValueError, match="basis has 1 features"):
        sj.evaluate(key, problem, sj.load(path, scheme=step, basis=jnp.sin))


def test_bad_files_are_refused(tmp_path):
    whole, path = (DATA / "call_v1.npz").read_bytes(), tmp_path / "bad.npz"
    flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
    for content in (b"", b"price,1\n", whole[: len(whole) // 2], whole[:-5], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, damaged or not a control"):
            sj.load(path)
    np.savez(path, x=np.ones(2))
    with pytest.raises(ValueError, match="not a control"):
        sj.load(path)
    np.savez(path, header=json.dumps({"format": "srcv_jax control", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sj.load(path)
    with pytest.raises(ValueError, match="dimensions"):
        sj.load(DATA / "call_v1.npz", common.heston())
    with pytest.raises(ValueError, match="another built-in model"):
        sj.load(DATA / "call_v1.npz", common.general(common.black_scholes()))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space")

    path = tmp_path / "control.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        sj.save(path, sj.load(DATA / "call_v1.npz"))
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_a_control_for_many_strikes_is_checked_against_its_problem(key, tmp_path):
    problem, path = common.black_scholes(sj.payoffs.call([90, 100])), tmp_path / "many.npz"
    sj.save(path, sj.fit(key, problem, method=sj.methods.smc(), steps=1))
    assert sj.load(path, problem).weight.shape == (2,)
    with pytest.raises(ValueError, match="fitted to 2 strikes"):
        sj.load(path, common.black_scholes())


def test_saving_keeps_permissions_and_writes_through_a_link(tmp_path):
    target, link = tmp_path / "control.npz", tmp_path / "latest.npz"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target.name)
    sj.save(link, sj.load(DATA / "call_v1.npz"))
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o640
    assert sj.load(target).steps == 4


@pytest.mark.parametrize("resaved", [False, True])
@pytest.mark.parametrize("name", ["call", "network"])
def test_any_array_of_the_wrong_shape_is_refused(tmp_path, name, resaved):
    source, path = DATA / f"{name}_v1.npz", tmp_path / "bad.npz"
    if resaved:
        sj.save(source := tmp_path / "new.npz", sj.load(DATA / f"{name}_v1.npz"))
    with np.load(source) as file:
        arrays = dict(file)
    for entry, array in arrays.items():
        for axis in (axis for axis in range(array.ndim) if "coefficients" in entry or axis == 0):
            np.savez(path, **{**arrays, entry: np.concatenate([array] * 3, axis)})
            with pytest.raises(ValueError, match=r"damaged.*shape"):
                sj.load(path)


def test_a_file_that_would_unpack_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_MAX_BYTES", 10**5)
    with np.load(DATA / "call_v1.npz") as file:
        np.savez_compressed(tmp_path / "bomb.npz", **file, padding=np.zeros(10**5))
    with pytest.raises(ValueError, match="would unpack to 8"):
        sj.load(tmp_path / "bomb.npz")


def test_a_file_whose_flag_for_encryption_has_flipped_is_called_damaged(key, tmp_path):
    path = tmp_path / "control.npz"
    sj.save(path, sj.fit(key, common.black_scholes(), method=sj.methods.smc()))
    data = bytearray(path.read_bytes())
    # The flags of a zip entry are 8 bytes into its record in the central directory.
    data[data.index(b"PK\x01\x02") + 8] |= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        sj.load(path)


def test_a_cev_control_keeps_the_step_that_it_was_fitted_under(key, tmp_path):
    problem, path = VERSION_1["cev"][0], tmp_path / "cev.npz"
    assert sj.load(DATA / "cev_v1.npz").scheme.step is _cev.SAVED_CEV.step
    sj.save(path, sj.fit(key, problem, method=sj.methods.smc(), steps=2))
    assert sj.load(path).scheme.step is _cev.CEV.step
    # A release that lacks the step must ask for an upgrade, not call the file damaged.
    with np.load(path) as file:
        assert json.loads(str(file["header"]))["version"] == 3
