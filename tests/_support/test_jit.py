"""A cache of compiled kernels that is damaged, or cannot be written, costs time only."""

import errno

import numba
import pytest

from femkllm._support import jit


def doubled(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit._ForgivingCache, "complained", False)
    return tmp_path


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(cache, suffix, kept):
    jit.kernel(doubled)(1)
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for hits in (0, 1):
        kernel = jit.kernel(doubled)
        assert kernel(21) == 42 and len(kernel.stats.cache_hits) == hits


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_quota_is_reported_once(cache, failing, monkeypatch, caplog):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(f"numba.core.caching.IndexDataCacheFile.{failing}", over_quota)
    kernel = jit.kernel(doubled)
    assert (kernel(21), kernel(0.25)) == (42, 0.5) and not list(cache.rglob("*.nb*"))
    assert caplog.text.count("Disk quota exceeded") == 1 and "NUMBA_CACHE_DIR" in caplog.text
