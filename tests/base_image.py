"""The image for the stack's test. Where no base can be pulled, one is made from Debian's packages and local wheels."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

USUAL, IMAGE = "python:3.12-slim", "feedermarket:test"
_PACKAGES = "python3,python3-pip,python3-venv,python-is-python3"
_BOOKWORM_PYTHON = "3.11"
_WITHOUT_WHEELS = ("nkeys",)  # pure Python, but published only as source


def _works(*words):
    try:
        return subprocess.run(words, capture_output=True, timeout=120, check=False).returncode == 0
    except subprocess.TimeoutExpired:
        return False


def _run(*words):
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, words[:3]))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def base_image(root):
    project = tomllib.loads((root / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    digest = hashlib.sha256(repr(needs).encode() + (root / "constraints.txt").read_bytes()).hexdigest()
    local = f"feedermarket-base:{digest[:12]}"
    if _works("docker", "image", "inspect", local):
        return local
    if _works("docker", "image", "inspect", USUAL) or _works("docker", "pull", USUAL):
        return USUAL

    print(f"{USUAL} cannot be pulled, so a base image is built here", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        if not _works("docker", "image", "inspect", "feedermarket-base:debian"):
            if not shutil.which("mmdebstrap"):
                sys.exit("That needs mmdebstrap: apt-get install mmdebstrap")
            _run("mmdebstrap", "--variant=apt", f"--include={_PACKAGES}", "bookworm", tar := Path(folder, "base.tar"))
            _run("docker", "import", tar, "feedermarket-base:debian")
            tar.unlink()
        pip, pinned = (sys.executable, "-m", "pip"), ("--constraint", root / "constraints.txt")
        wheels = Path(folder, "wheels")
        _run(*pip, "wheel", "--no-deps", "--wheel-dir", wheels, *pinned, *_WITHOUT_WHEELS)
        for_bookworm = "--only-binary=:all:", "--python-version", _BOOKWORM_PYTHON
        _run(*pip, "download", "--dest", wheels, "--find-links", wheels, *for_bookworm, *pinned, *needs)
        Path(folder, "Dockerfile").write_text(
            "FROM feedermarket-base:debian\nCOPY wheels /wheels\n"
            "ENV PATH=/usr/sbin:/usr/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        )
        _run("docker", "build", "--tag", local, folder)
    return local


def build_image(root):
    """Returns the base. Layers are cached, so a second call is quick."""
    _run("docker", "build", "--build-arg", f"BASE_IMAGE={(base := base_image(root))}", "--tag", IMAGE, root)
    return base


if __name__ == "__main__":
    build_image(Path(__file__).parents[1])
