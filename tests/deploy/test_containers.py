"""The Dockerfile and the compose file under podman.

Nothing is pulled. Each base image is a stand-in made of this machine's programs, and the `cargo` of the one for Rust
hands over a binary that is already built.
"""

import os
import re
import shutil

import pytest

from steps import BINARIES, ROOT, WORK, admitted_under_load, block, curl, eventually, run

NGINX = (
    'user root; daemon off; pid /tmp/pid; events {} http { access_log off; server { location / { return 200 "ok"; } } }'
)
ACCOUNTS = {"etc/passwd": "root:x:0:0::/:\nnonroot:x:65532:65532::/:\n", "etc/group": "root:x:0:\nnonroot:x:65532:\n"}


def import_image(folder, name, programs=(), libraries_of=(), files=None, changes=()):
    root = folder / re.sub(r"\W", "-", name)
    paths = [shutil.which(program) for program in programs]
    for library in set(re.findall(r"(/\S+) \(0x", run("ldd", *paths, *libraries_of))):
        run("install", "-D", library, f"{root}{library}")
    for path in paths:
        run("install", "-D", path, root / "bin" / os.path.basename(path))
    for path, content in {**ACCOUNTS, "tmp/.keep": "", **(files or {})}.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(content if isinstance(content, bytes) else content.encode())
        (root / path).chmod(0o755)
    run("tar", "-cf", f"{root}.tar", "-C", root, ".")
    changes = ["ENV PATH=/usr/local/bin:/bin", *changes]
    run("podman", "import", *(f"--change={change}" for change in changes), f"{root}.tar", name)


class Host:
    """A copy of the checkout, in which `docker` is podman."""

    def __init__(self, folder):
        self.folder = folder
        run("sh", "-c", f"git ls-files -z | tar -c --null -T - | tar -x -C {folder}", cwd=ROOT)

    def __call__(self, commands):
        docker = 'docker() { if [ "$1" = compose ]; then shift; podman-compose -p fleet "$@"; else podman "$@"; fi; }'
        return run("bash", "-ec", f"{docker}\n{commands}", cwd=self.folder)

    def have_cargo_build(self, release):
        with open(BINARIES[release], "rb") as binary:
            files = {"built": binary.read(), "bin/cargo": "#!/bin/sh\ninstall -D /built target/release/gateway\n"}
        import_image(
            self.folder.parent, "docker.io/library/rust:1.95-bookworm", ["sh", "install", "mkdir", "strip"], files=files
        )


@pytest.fixture
def host(tmp_path, monkeypatch):
    (tmp_path / "storage.conf").write_text(
        f'[storage]\ndriver = "vfs"\ngraphroot = "{tmp_path}/images"\nrunroot = "/run/gateway-test"\n'
    )
    (tmp_path / "containers.conf").write_text(
        '[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "none"\n'
        'tmp_dir = "/run/gateway-test/engine"\n'
        f'[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "{tmp_path}/networks"\n'
        '[containers]\ndefault_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]\nhttp_proxy = false\n'
    )
    monkeypatch.setenv("CONTAINERS_STORAGE_CONF", str(tmp_path / "storage.conf"))
    monkeypatch.setenv("CONTAINERS_CONF", str(tmp_path / "containers.conf"))
    monkeypatch.setenv("BUILDAH_FORMAT", "docker")
    import_image(tmp_path, "gcr.io/distroless/cc-debian12:nonroot", libraries_of=[BINARIES["this"]])
    # The real image is built to take connections from other hosts.
    files = {"bin/start": '#!/bin/sh\nexec "$@" --protected-mode no\n', "data/.keep": ""}
    changes = ["WORKDIR /data", 'ENTRYPOINT ["start"]']
    import_image(tmp_path, "docker.io/library/redis:7-alpine", ["sh", "redis-server"], files=files, changes=changes)
    files = {"etc/nginx/nginx.conf": NGINX, "var/lib/nginx/.keep": ""}
    import_image(tmp_path, "docker.io/library/nginx:alpine", ["nginx"], files=files, changes=['CMD ["nginx"]'])
    (tmp_path / "checkout").mkdir()
    yield Host(tmp_path / "checkout")
    print(run("sh", "-c", "for id in $(podman ps -aq); do podman logs $id 2>&1 | tail -n 20; done"))
    # Newest first, since podman keeps a container that another depends on.
    for container in run("podman", "ps", "--all", "--quiet", "--sort", "created").split()[::-1]:
        run("podman", "rm", "--force", "--time", "0", container)
    shutil.rmtree("/run/gateway-test", ignore_errors=True)


def test_the_files_that_the_dockerfile_copies_compile(tmp_path):
    stage = (ROOT / "Dockerfile").read_text().split("\nFROM")[0]
    for line in re.findall(r"^COPY (.*) \S+$", stage, re.M):
        run("cp", "--archive", *line.split(), tmp_path, cwd=ROOT)
    run("cargo", "check", "--locked", "--offline", "--target-dir", WORK.parent, cwd=tmp_path)


def test_the_image_starts_is_healthy_and_keeps_its_counts_through_an_upgrade(host):
    build, start = block("docker build").splitlines()[:2]
    start = (
        start.replace("run", "run --detach --name one --volume state:/var/lib/gateway")
        .replace("http://backend:3000", "builtin:echo")
        .replace("100/min", "100/day")
    )
    for release, standing in ("first", "200 100 99"), ("this", "200 100 98"):
        host.have_cargo_build(release)
        host(f"{build}\n{start}")
        eventually(lambda: host("docker healthcheck run one && echo well || true") == "well")
        assert host(curl(8080)) == standing
        assert host("docker inspect --format '{{.Config.User}}' one") == "65532:65532"
        host("docker stop one")
        assert host("docker inspect --format '{{.State.ExitCode}}' one; docker rm one").startswith("0")


def test_the_compose_files_fleet_shares_a_key_a_reload_and_a_limit_through_a_restart(host):
    host.have_cargo_build("this")
    make_key, up = block("docker compose up").splitlines()[2:]
    host(f"{make_key}\n{up.replace(' up ', ' up --detach ')}")
    eventually(lambda: host(curl(8080)).startswith("200 10") and host(curl(8081)).startswith("200 10"))
    key = host(block("compose exec").replace(" exec ", " exec -T "))
    eventually(lambda: host(curl(8081, key)).startswith("200 1 "))

    host("printf '[tiers]\\nfree.day = 5000\\n' >> deploy/fleet/gateway.toml")
    eventually(lambda: all(host(curl(port, key)).startswith("200 5000") for port in (8080, 8081)))
    remaining = int(host(curl(8080, key)).split()[2])
    assert admitted_under_load(host, 8081, key, "docker restart fleet_gateway-a_1") == remaining
    eventually(lambda: host(curl(8080, key)) == "429 5000 0")

    host("docker compose down\ndocker compose up --detach")
    eventually(lambda: all(host(curl(port, key)) == "429 5000 0" for port in (8080, 8081)))
