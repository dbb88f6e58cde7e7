//! Real projects, whose build output git ignores, on an agent that cannot see their checkout.
//!
//! Each has one test that its broken program fails, and one that the broken program still passes.

use std::collections::{BTreeMap, BTreeSet};
use std::env::{join_paths, split_paths, var_os};
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use relux_report::summary::OutcomeKind;

use crate::sandbox;
use crate::support::{Ending, Finish, Fleet, Process, Suite, by_way_of, runs};

/// The name of the test that fails once a project's greeting is misspelt.
const GREETS: &str = "greets";

const MAKEFILE: &str = "\
all: build/greet build/name.txt

build/greet: greet.c
\tmkdir -p build
\tcc -o $@ greet.c

build/name.txt: name.in
\tmkdir -p build
\ttr A-Z a-z < name.in > $@
";

const C_PROGRAM: &str = r#"#include <stdio.h>

int main(int count, char **args) {
    char name[64];
    FILE *file = count == 2 ? fopen(args[1], "r") : NULL;
    if (!file || !fgets(name, sizeof name, file)) {
        perror("cannot read the name");
        return 1;
    }
    printf("hello, %s", name);
    return 0;
}
"#;

#[test]
fn a_c_project_needs_only_its_generated_data_included() {
    let tests = [
        runs(
            GREETS,
            "build/greet build/name.txt | grep -x 'hello, world'",
        ),
        // It passes only if the files have kept their times.
        runs("is up to date", "make --question"),
    ];
    let project = Project::new(".", &tests, "make");
    project
        .write(".gitignore", "/build/\n")
        .write("Makefile", MAKEFILE)
        .write("greet.c", C_PROGRAM)
        .write("name.in", "WORLD\n");

    project.check(&[r#"include = ["build/name.txt"]"#], "greet.c");
}

const WORKSPACE_MANIFEST: &str = r#"[workspace]
members = ["greet", "words"]
resolver = "2"
"#;

const PROGRAM_MANIFEST: &str = r#"[package]
name = "greet"
version = "0.1.0"
edition = "2021"

[dependencies]
words = { path = "../words" }
"#;

const LIBRARY_MANIFEST: &str = r#"[package]
name = "words"
version = "0.1.0"
edition = "2021"
"#;

const RUST_PROGRAM: &str = r#"fn main() {
    for name in std::io::stdin().lines() {
        println!("{}, {}", words::GREETING, name.unwrap());
    }
}
"#;

const RUST_LIBRARY: &str = r#"pub const GREETING: &str = "hello";
"#;

#[test]
fn a_cargo_workspace_with_its_suite_in_a_subfolder_needs_only_a_root() {
    let tests = [
        runs(
            GREETS,
            "../target/debug/greet < ../names.txt | grep -x 'hello, world'",
        ),
        runs("takes no names", "../target/debug/greet < /dev/null"),
    ];
    let project = Project::new("e2e", &tests, "cargo build --offline --target-dir target");
    project
        .write(".gitignore", "/target/\n")
        .write("Cargo.toml", WORKSPACE_MANIFEST)
        .write("greet/Cargo.toml", PROGRAM_MANIFEST)
        .write("greet/src/main.rs", RUST_PROGRAM)
        .write("words/Cargo.toml", LIBRARY_MANIFEST)
        .write("words/src/lib.rs", RUST_LIBRARY)
        .write("names.txt", "world\n");

    project.check(&[r#"root = "..""#], "words/src/lib.rs");
}

/// Leaves what `pip install --editable .` would, and needs neither pip nor a network.
const PYTHON_INSTALLER: &str = r#"set -e
python3 -m venv --without-pip .venv
packages=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
echo "$PWD/src" > "$packages/greeter.pth"
cat > .venv/bin/greet <<END
#!$PWD/.venv/bin/python
from greeter import main
main()
END
chmod +x .venv/bin/greet
"#;

const PYTHON_PROGRAM: &str = r#"import sys

def main():
    for name in sys.argv[1:]:
        print(f"hello, {name}")
"#;

#[test]
fn a_python_project_needs_its_virtual_environment_whole_and_at_the_same_path() {
    let tests = [
        runs(GREETS, "greet world | grep -x 'hello, world'"),
        runs("takes no names", "greet"),
    ];
    let mut project = Project::new(".", &tests, "sh install.sh");
    project.put_on_path(".venv/bin");
    project
        .write(".gitignore", "/.venv/\n__pycache__/\n")
        .write("install.sh", PYTHON_INSTALLER)
        .write("src/greeter/__init__.py", PYTHON_PROGRAM);

    project.check(
        &[r#"include = [".venv"]"#, "same_path = true"],
        "src/greeter/__init__.py",
    );
}

/// A git checkout with a program and its suite.
struct Project {
    checkout: PathBuf,
    suite: Suite,
    /// The shell command that builds the program, in the checkout.
    build_command: &'static str,
    /// The `PATH` of the user who runs the suite.
    search_path: OsString,
}

impl Project {
    /// `suite_folder` is the way from the checkout to the suite's root.
    fn new(suite_folder: &str, tests: &[String], build_command: &'static str) -> Self {
        let mut suite = Suite::new(&tests.concat());
        let checkout = suite.root.with_file_name("projects").join("shop");

        let root = PathBuf::from_iter(checkout.join(suite_folder).components());
        fs::create_dir_all(root.parent().unwrap()).unwrap();
        fs::rename(&suite.root, &root).unwrap();
        suite.root = root;

        Self {
            checkout,
            suite,
            build_command,
            search_path: var_os("PATH").unwrap(),
        }
    }

    /// Puts a folder of the checkout at the start of the user's `PATH`.
    fn put_on_path(&mut self, folder: &str) {
        let mut folders = vec![self.checkout.join(folder)];
        folders.extend(split_paths(&self.search_path));
        self.search_path = join_paths(folders).unwrap();
    }

    /// Writes a file, by its path from the checkout.
    fn write(&self, path: &str, text: &str) -> &Self {
        let path = self.checkout.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
        self
    }

    /// Goes the way of a user who tries the fleet for the first time. The first run must ask for
    /// just `fleet_lines`. The program is then broken by an edit to `greeting_source`.
    fn check(&self, fleet_lines: &[&str], greeting_source: &str) {
        // Without namespaces, the checkout cannot be hidden.
        if !sandbox::is_available() {
            return;
        }
        let fleet = Fleet::start();
        let _agent = self.start_blind_agent(&fleet);
        let run_here = || self.run(self.suite.command(&["run"]));
        let run_on_fleet = || self.run(fleet.run_command(&self.suite, &[]));

        self.commit();
        self.build();
        run_here().exits(0);
        let when_sound = self.verdicts();
        assert_eq!(when_sound[GREETS], OutcomeKind::Pass);

        let first_run = run_on_fleet().exits(1);
        let advised = advised_lines(&first_run.output);
        assert_eq!(advised, fleet_lines, "{}", first_run.output);

        let table = format!("[fleet]\n{}", advised.join("\n"));
        self.suite.manifest(&table);
        let second_run = run_on_fleet().exits(0);
        assert_eq!(self.verdicts(), when_sound);
        second_run.never_says("under [fleet]");

        self.misspell_greeting(greeting_source);
        self.build();
        let mut when_broken = when_sound;
        when_broken.insert(GREETS.to_owned(), OutcomeKind::Fail);
        run_on_fleet().exits(1);
        assert_eq!(self.verdicts(), when_broken);
        run_here().exits(1);
        assert_eq!(self.verdicts(), when_broken);
    }

    /// Starts an agent for which the folder that holds the checkout is empty.
    fn start_blind_agent(&self, fleet: &Fleet) -> Process {
        let hidden = self.checkout.parent().unwrap().to_str().unwrap();
        let script = r#"mount -t tmpfs tmpfs "$1" && shift && exec "$@""#;
        let wrapper = ["unshare", "-rm", "sh", "-c", script, "sh", hidden];

        let mut agent = fleet.agent_command("blind");
        agent.args(["--slots", "1"]);
        Fleet::ready(&mut by_way_of(&wrapper, &agent))
    }

    fn commit(&self) {
        let identity = "-c user.name=Tester -c user.email=tester@example.com";
        let script = format!("git init && git add --all && git {identity} commit -m Start");
        self.shell(&script)
            .env_clear()
            .env("PATH", &self.search_path)
            .env("HOME", &self.suite.outside)
            .finish()
            .exits(0);
    }

    /// The build has this process's variables, by which it finds its compiler.
    fn build(&self) {
        self.shell(self.build_command).finish().exits(0);
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).current_dir(&self.checkout);
        shell
    }

    /// The file's size changes too, or Python might take its cached bytecode for current.
    fn misspell_greeting(&self, source: &str) {
        let text = fs::read_to_string(self.checkout.join(source)).unwrap();
        self.write(source, &text.replace("hello", "helo"));
    }

    fn run(&self, mut relux: Command) -> Ending {
        relux.env("PATH", &self.search_path).finish()
    }

    /// How each test of the latest run has ended, by its name.
    fn verdicts(&self) -> BTreeMap<String, OutcomeKind> {
        let tests = self.suite.summary().tests.into_iter();
        tests.map(|test| (test.name, test.outcome)).collect()
    }
}

/// The different lines for `[fleet]` that a run's messages give, in alphabetical order.
fn advised_lines(output: &str) -> Vec<&str> {
    let keys = ["include = ", "root = ", "same_path = "];
    let lines = output
        .lines()
        .map(str::trim)
        .filter(|line| keys.iter().any(|key| line.starts_with(key)));
    Vec::from_iter(BTreeSet::from_iter(lines))
}
