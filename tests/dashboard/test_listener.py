import pytest

from feedermarket import InputError
from feedermarket_services.dashboard.listener import Listener

OPEN = Listener("0.0.0.0", 8050, "secret")


@pytest.mark.parametrize(
    ("client", "headers", "allowed"),
    [
        ("127.0.0.1", {"host": "localhost:8050", "origin": "http://localhost:8050"}, True),
        ("::1", {"host": "[::1]:8050"}, True),
        ("127.0.0.1", {"host": "localhost:8050", "origin": "http://localhost:9000"}, False),
        ("127.0.0.1", {"host": "localhost:8050", "origin": "null"}, False),
        ("192.0.2.7", {"host": "localhost:8050"}, False),
        ("192.0.2.7", {"host": "lab:8050", "authorization": "Bearer secret"}, True),
        ("192.0.2.7", {"host": "lab:8050", "authorization": "Bearer sécret"}, False),
    ],
)
def test_only_a_local_user_or_the_token_steers(client, headers, allowed):
    assert OPEN.may_steer(headers, client) is allowed


def test_it_binds_loopback_unless_told_otherwise():
    listener = Listener.at(None)
    assert listener.url == f"http://127.0.0.1:{listener.port}/"
    with listener.bind(), pytest.raises(InputError, match="cannot listen"):
        Listener.at(str(listener.port))
