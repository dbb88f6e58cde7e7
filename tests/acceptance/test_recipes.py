"""The CI recipes: valid by their system's schema, and working when each job gets a fresh folder and others' artifacts."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from conftest import RELUX, ROOT, script

RECIPES = ROOT / "ops/ci"


class Pipeline:
    def __init__(self, suite, scratch, secrets, lost=None):
        self.suite, self.scratch, self.secrets, self.lost = suite, scratch, secrets, lost
        self.artifacts, self.statuses = {}, []

    def new_job(self):
        self.folder = Path(tempfile.mkdtemp(dir=self.scratch))

    def check_out(self):
        shutil.copytree(self.suite.root, self.folder, dirs_exist_ok=True)

    def sh(self, command, env):
        env = {"PATH": f"{RELUX.parent}:{os.environ['PATH']}"} | env
        self.statuses.append(subprocess.run(["sh", "-c", command], cwd=self.folder, env=env, check=False).returncode)

    def upload(self, name, pattern, base):
        found = list(self.folder.glob(pattern))
        assert found, pattern
        self.artifacts[name] = {} if name == self.lost else {it.relative_to(self.folder / base): it for it in found}

    def download(self, name, to):
        for path, source in self.artifacts[name].items():
            shutil.copytree(source, self.folder / to / path)

    def github(self, recipe):
        for job in recipe["jobs"].values():
            shards = job.get("strategy", {}).get("matrix", {}).get("shard", [None])
            for shard in shards:
                values = {"matrix.shard": shard, "strategy.job-total": len(shards), "github.run_attempt": 1}
                values |= {f"{kind}.{name}": it for name, it in self.secrets.items() for kind in ("vars", "secrets")}
                text = re.sub(
                    r"\$\{\{ (\S+) \}\}", lambda it, values=values: str(values[it[1]]), yaml.dump(job, width=999)
                )
                self.new_job()
                for step in yaml.safe_load(text)["steps"]:
                    action, given = step.get("uses", ""), step.get("with")
                    if "checkout" in action:
                        self.check_out()
                    elif "upload" in action:
                        self.upload(given["name"], given["path"], Path(given["path"]).parent)
                    elif "download" in action:
                        for name in [it for it in self.artifacts if Path(it).match(given["pattern"])]:
                            self.download(name, f"{given['path']}/{name}")
                    else:
                        self.sh(step["run"], {"GITHUB_SHA": "abc"} | step.get("env", {}))

    def gitlab(self, recipe):
        for name, job in [(name, job) for name, job in recipe.items() if name != "stages"]:
            earlier, total = list(self.artifacts), job.get("parallel", 1)
            for index in range(1, total + 1):
                self.new_job()
                self.check_out()
                for artifact in earlier:
                    self.download(artifact, ".")
                env = {"CI_NODE_INDEX": str(index), "CI_NODE_TOTAL": str(total), "CI_COMMIT_SHA": "abc"}
                self.sh(" && ".join(job["script"]), env | self.secrets)
                self.upload(f"{name}-{index}-try-1", *job["artifacts"]["paths"], ".")
                assert all(list(self.folder.glob(it)) for it in job["artifacts"].get("reports", {}).values())

    def run(self, name):
        getattr(self, name.split("-")[0])(yaml.safe_load((RECIPES / f"{name}.yml").read_text()))
        return self.statuses


@pytest.fixture(scope="module")
def suite(make_suite):
    return make_suite({"relux/tests/a.relux": "".join(script(f"t{n}", "> true", "match_ok()") for n in range(6))})


@pytest.mark.parametrize(("system", "schema"), [("github", "github-workflows"), ("gitlab", "gitlab-ci")])
def test_the_files_fit_their_schema(system, schema):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", f"vendor.{schema}"]
    subprocess.run([*command, *RECIPES.glob(f"{system}-*.yml")], check=True)


@pytest.mark.parametrize("name", ["github-shards", "gitlab-shards"])
def test_shards_pass_together_and_fail_without_one(suite, tmp_path, name):
    assert Pipeline(suite, tmp_path, {}).run(name) == [0, 0, 0, 0, 0]
    assert Pipeline(suite, tmp_path, {}, lost="shard-2-try-1").run(name) == [0, 0, 0, 0, 3]


@pytest.mark.parametrize("name", ["github-remote", "gitlab-remote"])
def test_a_remote_run_passes(suite, tmp_path, fleet, name):
    assert Pipeline(suite, tmp_path, fleet()).run(name) == [0]
