"""Release 0.1.0 as a baseline: its code from the repository's history, and a gateway of either."""

import compileall
import os
import subprocess
import sys
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path

import msgspec

from gateway.lab.reports import Answer
from gateway.site.folder import Site
from tests.benchmarks.rig import PASSWORD, accounts_of
from tests.benchmarks.usage import processes_of
from tests.support.sites import GatewayProcess

RELEASE = "25882a0"  # 0.1.0
CHECKOUT = Path(__file__).parents[2]
PACKAGES = ("gateway", "feedhandler", "protocol")
# The release follows each of these with a second MT509 that names the report. Today's names none.
FOLLOWED_BY = {"IPRC/GSCC/MODA": "IPRC/GSCC/MODP", "CPRC//PACK": "CPRC//CAND"}

LOCATE = f"for name in {PACKAGES}: print(__import__(name).__file__)"
MAKE_SITE = """
import pathlib, sys, msgspec
from gateway.core.reference import Dealer, Role, Security
from tests.support.sites import make_site

kinds = tuple[dict[str, tuple[Role, str]], list[Security], list[Dealer]]
accounts, securities, dealers = msgspec.json.decode(sys.stdin.read(), type=kinds)
make_site(pathlib.Path(sys.argv[1]), accounts, [*securities, *dealers])
"""


def environment_of(tree):
    return os.environ | {"RTRS_PASSWORD": PASSWORD, "PYTHONPATH": str(tree)}


def python(tree, script, *arguments, check=True, **options):
    """Run a script on that tree's code."""
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=environment_of(tree), check=check, text=True, **options)


@contextmanager
def child_of(tree, script):
    """Start a script on that tree's code, and yield a pipe whose other end is its descriptor 0."""
    ours, theirs = Pipe()
    with theirs:
        command = [sys.executable, "-P", "-c", script]
        process = subprocess.Popen(command, env=environment_of(tree), stdin=theirs.fileno())
    try:
        yield ours
    finally:
        process.kill()
        process.wait()


def unpack_release(folder):
    folder.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"This clone lacks commit {RELEASE}: run `git fetch --unshallow`.")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def both_trees(folder):
    """Return the checkout and the release, each compiled and known to import its own code."""
    trees = (CHECKOUT, unpack_release(folder / "release"))
    for tree in trees:
        assert all(compileall.compile_dir(tree / name, quiet=1) for name in PACKAGES)
        found = python(tree, LOCATE, stdout=subprocess.PIPE).stdout.splitlines()
        assert found == [str(tree / name / "__init__.py") for name in PACKAGES], found
    return trees


def site_of(tree, folder, market):
    """Have that tree's own code make a site for the market."""
    given = (accounts_of(market), market.securities, market.dealers)
    python(tree, MAKE_SITE, folder, input=msgspec.json.encode(given).decode())
    return Site(folder)


class TreeGateway(GatewayProcess):
    """A gateway that runs one tree's code, and so do its children."""

    def __init__(self, tree, *arguments, **options):
        super().__init__(*arguments, **options)
        self.tree = tree

    def start(self):
        return super().start(cwd=self.tree, env=environment_of(self.tree))

    def __exit__(self, *failure):
        try:
            if not any(failure):
                paths = {one.environ().get("PYTHONPATH") for one in processes_of(self)}
                assert paths == {str(self.tree)}, paths
                assert not self.faults(), self.faults()[0]
        finally:
            super().__exit__(*failure)


def answers_from(gateway, answers):
    """Return the generator's prediction for each reference, as it holds for that gateway."""
    if getattr(gateway, "tree", CHECKOUT) == CHECKOUT:
        return answers
    return answers | {
        reference: (first, Answer(FOLLOWED_BY[first.status]), *rest)
        for reference, (first, *rest) in answers.items()
        if first.status in FOLLOWED_BY
    }


@contextmanager
def both_gateways(trees, folder, market, *settings, **options):
    """Yield today's gateway and the release's, each on a new site for the market."""
    ours, theirs = (
        TreeGateway(tree, site_of(tree, folder / name, market), *settings, **options)
        for tree, name in zip(trees, ("ours", "theirs"), strict=True)
    )
    with ours, theirs:
        yield ours, theirs
