import pytest
from mount.conftest import make_etcd, make_volume, pytest_sessionstart, scratch  # noqa: F401
from private_network import private_network
from releases import RELEASES


@pytest.fixture(autouse=True)
def network():
    with private_network():
        yield


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def released_prefix(release, scratch):  # noqa: F811
    """The release, installed. A test that uses it must be marked `full`."""
    return release.install(scratch)
