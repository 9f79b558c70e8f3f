"""Copies of the working tree, with its uncommitted changes, and builds in them."""

import os
import shutil
import subprocess

from support import ROOT

# Without what the make and the git around the tests have set.
ENVIRONMENT = {name: value for name, value in os.environ.items()
               if not name.startswith(("MAKE", "MFLAGS", "GIT_", "PYTHON", "PREFIX", "DESTDIR"))}


def run(*command, env=None, **keywords):
    done = subprocess.run(command, env=ENVIRONMENT | (env or {}), capture_output=True, text=True,
                          timeout=1800, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make(tree, *words, **keywords):
    return run("make", "-s", *words, cwd=tree, **keywords)


def copy_of_tree(folder):
    return shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(
        "build", ".git", ".hypothesis", "__pycache__"))


def clone_of_tree(origin, folder):
    """What someone gets who clones the tree once all of it is committed."""
    def git(*words):
        run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *words,
            cwd=origin, env={"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"},
            umask=0o077)

    copy_of_tree(origin)
    git("init")
    git("add", ".")
    git("commit", "-m", "The working tree")
    git("clone", origin.as_uri(), folder)
    return folder
