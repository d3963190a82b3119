"""Each way of logging in to a broker, as a server's configuration and the settings that match it."""

import base64
import json
import os
import time

import nkeys
import trustme

UNLIMITED = dict.fromkeys(("subs", "data", "payload"), -1)


def key_pair(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def signed_jwt(subject, issuer, **claims):
    def packed(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    body = {"iat": int(time.time()) - 60, "iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
    text = b".".join(packed(json.dumps(part).encode()) for part in (header, body | {"nats": claims | {"version": 2}}))
    return (text + b"." + packed(issuer.sign(text))).decode()


def with_creds_file(folder, **account_limits):
    """A server in operator mode, as `nsc` sets one up."""
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR), key_pair(nkeys.PREFIX_BYTE_USER)
    system, account = key_pair(nkeys.PREFIX_BYTE_ACCOUNT), key_pair(nkeys.PREFIX_BYTE_ACCOUNT)
    limits = UNLIMITED | {"conn": -1} | (account_limits or {"disk_storage": -1, "streams": -1, "consumer": -1})
    config = {
        "operator": signed_jwt(operator, operator, type="operator"),
        "system_account": system.public_key.decode(),
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public_key.decode(): signed_jwt(system, operator, type="account"),
            account.public_key.decode(): signed_jwt(account, operator, type="account", limits=limits),
        },
    }
    blocks = {
        "NATS USER JWT": signed_jwt(user, account, type="user", **UNLIMITED),
        "USER NKEY SEED": user.seed.decode(),
    }
    text = "\n".join(f"-----BEGIN {title}-----\n{value}\n------END {title}------\n" for title, value in blocks.items())
    (path := folder / "user.creds").write_text(text)
    return config, {"bus.credentials_file": path}


def with_password(folder):
    (path := folder / "password").write_text("a word\n")
    return {"authorization": {"user": "me", "password": "a word"}}, {"bus.user": "me", "bus.password_file": path}


def with_token(folder):
    return {"authorization": {"token": "a-token"}}, {"bus.user": "a-token"}


def with_tls(folder):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, host in (("server", "127.0.0.1"), ("client", "client.example")):
        certificate = authority.issue_cert(host)
        certificate.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        certificate.private_key_pem.write_to_path(folder / f"{name}.key")
    tls = {"cert_file": str(folder / "server.pem"), "key_file": str(folder / "server.key")}
    return {"tls": tls}, {"bus.tls_ca_file": folder / "ca.pem"}


def with_client_certificate(folder):
    config, settings = with_tls(folder)
    config["tls"] |= {"ca_file": str(folder / "ca.pem"), "verify": True}
    return config, settings | {"bus.tls_cert_file": folder / "client.pem", "bus.tls_key_file": folder / "client.key"}


LOGINS = [with_password, with_token, with_creds_file, with_tls, with_client_certificate]
