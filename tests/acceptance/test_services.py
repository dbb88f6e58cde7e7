"""The example that tests Debian's PostgreSQL, Redis and nginx, and drives their clients, less and vim."""

import shutil

from conftest import ROOT, need


def test_the_services_example_passes_on_three_agents_with_no_warning(make_suite):
    need("pg_ctlcluster", "psql", "redis-server", "redis-cli", "nginx", "curl", "less", "vim")
    suite = make_suite({})
    shutil.copytree(ROOT / "examples/services", suite.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))

    suite.relux("run", "--launch", "local:3")

    assert [test["outcome"] for test in suite.summary()["tests"]] == ["pass"] * 12, suite.said
    assert "warning" not in suite.said.lower(), suite.said
