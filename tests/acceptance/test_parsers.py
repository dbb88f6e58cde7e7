"""Other people's parsers read our TAP and JUnit files, whatever a test is called and prints."""

import subprocess

import junitparser
import tap.parser


def test_tap_py_reads_each_test_and_its_yaml(hostile):
    lines = list(tap.parser.Parser().parse_file(str(hostile.latest / "results.tap")))
    assert [line.category for line in lines] == ["version", "plan"] + ["test"] * 5
    results = lines[2:]
    assert [(result.number, result.ok) for result in results] == [
        (1, False),
        (2, True),
        (3, True),
        (4, False),
        (5, False),
    ]
    details = results[0].yaml_block
    assert details["pattern"] == "(?s)BEGIN.*END"
    assert "ok 9 - forged" in details["message"]
    assert (hostile.latest / details["log"]).is_file()
    assert results[4].yaml_block["cancellation"] == "test-timeout"


def test_perls_harness_counts_the_same(hostile):
    count = """
        my $parser = TAP::Parser->new({tap => do { local $/; <STDIN> }});
        $parser->run;
        print join " ", map { scalar $parser->$_ } qw(tests_run passed failed skipped todo);
        print "\\n", $_ for $parser->parse_errors;
    """
    # This parser stops at version 13, whose syntax is the same.
    text = (hostile.latest / "results.tap").read_bytes().replace(b"TAP version 14", b"TAP version 13")
    counted = subprocess.run(["perl", "-MTAP::Parser", "-e", count], input=text, capture_output=True, check=True)
    assert counted.stdout.decode() == "5 2 3 1 0"


def test_junitparser_agrees_with_the_stated_counts(hostile):
    (suite,) = junitparser.JUnitXml.fromfile(str(hostile.latest / "junit.xml"))
    stated = (suite.tests, suite.failures, suite.errors, suite.skipped)
    suite.update_statistics()
    assert stated == (suite.tests, suite.failures, suite.errors, suite.skipped) == (5, 1, 2, 1)
    failed = next(iter(suite))
    assert failed.name.startswith("</title></script>")
    assert "ok 9 - forged" in failed.result[0].text
