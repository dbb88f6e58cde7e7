//! An agent's copy of a random checkout is what git sees there, plus the programs that the suite
//! uses.

use std::collections::{BTreeMap, BTreeSet};
use std::env::{join_paths, split_paths, var_os};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use crate::support::{Finish, Fleet, Suite, runs, wait_for};

const SEEDS: u64 = 12;

/// How often an entry is added to a tree. Some tries find their name taken.
const TRIES: usize = 80;

/// An agent keeps the copy of a tree with 250 entries or more, and uses it for the next such tree.
const BULK_FILES: usize = 260;

/// There are few, so that a file of one tree is often a folder or a link in the next.
const NAMES: &[&[u8]] = &[
    b"cache",
    b"deep",
    b"notes.txt",
    b"noise.log",
    b"keep.log",
    b"private.key",
    b".hidden",
    b"with space",
    b"trailing ",
    b"-dash",
    b":colon",
    b"#hash",
    b"star*",
    b"[brackets]",
    b"back\\slash",
    b"'quotes\"",
    b"line\nbreak",
    b"not utf-8 \xe9",
    "café 日本".as_bytes(),
];

/// None of these matches a file of the suite itself.
const IGNORE_RULES: &[&str] = &[
    "*.log",
    "!keep.log",
    "*.key",
    "!private.key",
    "cache/",
    "!cache/",
    "/notes.txt",
    "**/deep/*",
    "!**/deep/*.txt",
    ".hidden",
    "with *",
    "\\#hash",
    "star\\*",
    "[-:]*",
    "caf*",
];

/// The owner may read with each of these modes, so the test needs no root.
const FILE_MODES: &[u32] = &[0o644, 0o600, 0o400, 0o444, 0o666, 0o755, 0o641, 0o777];
const FOLDER_MODES: &[u32] = &[0o755, 0o700, 0o500, 0o555, 0o751, 0o1777, 0o2775];
const PROGRAM_MODES: &[u32] = &[0o755, 0o700, 0o500, 0o711];

/// Describes the current folder in the files `$1.entries` and `$1.digests`.
const LIST_SCRIPT: &str = r#"set -e
find . -mindepth 1 -path ./relux/out -prune -o -printf '%P\0%y\0%m\0%T@\0%l\0' > "$1.entries"
find . -path ./relux/out -prune -o -type f -exec sha256sum --zero {} + > "$1.digests"
"#;

#[test]
fn a_copy_holds_what_git_sees_and_the_programs_that_the_suite_uses() {
    let fleet = Fleet::start();
    let agent = fleet.agent("a");

    for seed in 0..SEEDS {
        // This is shown only if the test fails.
        println!("seed {seed}");
        let checkout = Checkout::generate(seed);
        let wanted = checkout.wanted_copy();

        fleet
            .run_command(&checkout.suite, &[])
            .env("PATH", checkout.search_path())
            .finish()
            .exits(0);

        let copy = read_listing(&checkout.suite.outside.join("copy"));
        let differences = differences(&wanted, &copy);
        assert!(
            differences.is_empty(),
            "seed {seed}:\n{}",
            differences.join("\n")
        );
        await_end_of_run(&fleet.state("a/runs"));
    }

    drop(agent);
    make_removable(&fleet.state("a"));
}

/// Waits until the agent has removed its copy, or has made a spare of it.
fn await_end_of_run(copies: &Path) {
    wait_for("the agent to put its copy away", || {
        let mut places = copies.read_dir().unwrap().flatten();
        let is_in_use = places.any(|place| place.path().join("suite/relux/out").exists());
        (!is_in_use).then_some(())
    });
}

/// A user other than root cannot empty a read-only folder.
fn make_removable(folder: &Path) {
    let _ = Command::new("chmod")
        .args(["-R", "u+w"])
        .arg(folder)
        .output();
}

/// The entries of a tree, by their paths from its root.
type Listing = BTreeMap<PathBuf, Entry>;

/// A file, folder or link, as `find` prints it.
#[derive(Debug, PartialEq)]
struct Entry {
    kind: String,
    mode: String,
    modified: String,
    /// Empty unless it is a link.
    target: OsString,
    /// `None` unless it is a file.
    digest: Option<String>,
}

/// Reads what [`LIST_SCRIPT`] has written when it was given `stem`.
fn read_listing(stem: &Path) -> Listing {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut listing = Listing::new();

    let entries = fs::read(stem.with_extension("entries")).unwrap();
    let mut fields = split_at_nul(&entries).into_iter();
    while let Some(path) = fields.next() {
        let entry = Entry {
            kind: text(fields.next().unwrap()),
            mode: text(fields.next().unwrap()),
            modified: text(fields.next().unwrap()),
            target: OsStr::from_bytes(fields.next().unwrap()).to_owned(),
            digest: None,
        };
        listing.insert(as_path(path).to_owned(), entry);
    }

    let digests = fs::read(stem.with_extension("digests")).unwrap();
    for line in split_at_nul(&digests) {
        let (digest, rest) = line.split_at(64);
        let path = as_path(rest.strip_prefix(b"  ./").unwrap());
        listing.get_mut(path).unwrap().digest = Some(text(digest));
    }

    // A run makes `relux/out`, which changes the time of `relux`.
    let relux = listing.get_mut(Path::new("relux")).unwrap();
    relux.modified.clear();
    listing
}

/// The fields of some output in which each ends with a zero byte.
fn split_at_nul(output: &[u8]) -> Vec<&[u8]> {
    let mut fields = Vec::from_iter(output.split(|&byte| byte == 0));
    fields.pop();
    fields
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// A description of each path at which the listings differ.
fn differences(wanted: &Listing, found: &Listing) -> Vec<String> {
    let mut differences = Vec::new();
    for path in BTreeSet::from_iter(wanted.keys().chain(found.keys())) {
        let wanted = wanted.get(path);
        let found = found.get(path);
        if wanted != found {
            differences.push(format!("{path:?}\n  wanted {wanted:?}\n  found  {found:?}"));
        }
    }
    differences
}

/// The relative path from `folder` to `target`. Both are from the same place.
fn way_between(folder: &Path, target: &Path) -> PathBuf {
    let pairs = folder.iter().zip(target);
    let shared = pairs.take_while(|(left, right)| left == right).count();

    let mut way = PathBuf::new();
    way.extend(folder.iter().skip(shared).map(|_| ".."));
    way.extend(target.iter().skip(shared));
    if way.as_os_str().is_empty() {
        way.push(".");
    }
    way
}

/// A random git checkout, whose suite lists the folder that it runs in.
///
/// All paths in its fields and arguments are from its root.
struct Checkout {
    suite: Suite,
    random: Rng,
    /// The folders that random entries may be put in.
    folders: Vec<PathBuf>,
    /// The entries that have been made, with the modes that they get at the end. A link gets none.
    modes: BTreeMap<PathBuf, Option<u32>>,
    /// The programs that must arrive although git ignores them, and the links that lead to them.
    additions: Vec<PathBuf>,
}

impl Checkout {
    fn generate(seed: u64) -> Self {
        let mut checkout = Self {
            suite: Suite::new(""),
            random: Rng::with_seed(seed),
            folders: vec![PathBuf::new()],
            modes: BTreeMap::new(),
            additions: Vec::new(),
        };

        // These go by turns and not by chance, so that each pairing of the two comes up.
        let is_worktree = seed % 3 == 1;
        let is_large = seed % 2 == 1;

        if is_worktree {
            checkout.start_as_worktree();
        } else {
            checkout.git("", &["init"]);
        }
        checkout.add_submodule();
        for _ in 0..TRIES {
            checkout.add_random_entry();
        }
        if is_large {
            checkout.add_bulk();
        }
        checkout.add_deleted_file();
        checkout.add_ignore_rules();
        let commands = checkout.add_programs();
        checkout.add_suite(commands);
        checkout.set_modes_and_times();
        checkout
    }

    /// Git with the same home folder, and so the same settings, as the product has.
    fn git_command(&self, folder: impl AsRef<Path>) -> Command {
        let mut git = Command::new("git");
        git.current_dir(self.suite.root.join(folder))
            .env_clear()
            .env("PATH", var_os("PATH").unwrap())
            .env("HOME", &self.suite.outside)
            .args(["-c", "user.name=Tester"])
            .args(["-c", "user.email=tester@example.com"]);
        git
    }

    /// Runs git, which must succeed, and returns what it has printed.
    #[track_caller]
    fn git(&self, folder: impl AsRef<Path>, args: &[&str]) -> Vec<u8> {
        let output = self.git_command(folder).args(args).output().unwrap();
        assert!(output.status.success(), "git {args:?}: {output:?}");
        output.stdout
    }

    fn start_repository(&self, folder: &str) {
        fs::create_dir(self.suite.root.join(folder)).unwrap();
        self.git(folder, &["init"]);
        self.git(folder, &["commit", "--allow-empty", "--message", "Start"]);
    }

    fn start_as_worktree(&self) {
        let main = "../main";
        self.start_repository(main);
        // Git makes a worktree only in an empty folder.
        fs::remove_dir_all(self.suite.root.join("relux")).unwrap();
        fs::remove_file(self.suite.root.join("Relux.toml")).unwrap();
        self.git(main, &["worktree", "add", "../suite"]);
    }

    fn add_submodule(&mut self) {
        self.start_repository("module");
        self.git("", &["submodule", "add", "./module", "module"]);
        self.git("", &["submodule", "absorbgitdirs"]);
        self.folders.push("module".into());
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn add_random_entry(&mut self) {
        let folder = self.random.choice(&self.folders).unwrap().clone();
        let path = folder.join(as_path(self.pick(NAMES)));
        if self.modes.contains_key(&path) {
            return;
        }

        match self.random.u8(..4) {
            0 => {
                self.add_folder(&path);
                self.folders.push(path);
                return;
            }
            1 => {
                let target = self.random_target(&folder);
                self.add_link(&path, &target);
            }
            _ => {
                let length = self.pick(&[0, 1, 100, 20_000]);
                let content = Vec::from_iter((0..length).map(|_| self.random.u8(..)));
                self.add_file(&path, &content, FILE_MODES);
            }
        }
        if self.random.bool() {
            self.track(&path);
        }
    }

    /// A target for a link in `folder`.
    fn random_target(&mut self, folder: &Path) -> PathBuf {
        let entries = Vec::from_iter(self.modes.keys().chain(&self.folders).cloned());
        let existing = self.pick(&entries);
        let targets = [
            way_between(folder, &existing),
            self.suite.root.join(&existing),
            PathBuf::from("nowhere"),
            self.suite.root.join("nowhere"),
            self.suite.outside.clone(),
        ];
        self.pick(&targets)
    }

    fn add_folder(&mut self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        fs::create_dir(self.suite.root.join(path)).unwrap();
        let mode = self.pick(FOLDER_MODES);
        self.modes.insert(path.to_owned(), Some(mode));
    }

    /// The file gets one of `modes`.
    fn add_file(&mut self, path: impl AsRef<Path>, content: &[u8], modes: &[u32]) {
        let path = path.as_ref();
        fs::write(self.suite.root.join(path), content).unwrap();
        let mode = self.pick(modes);
        self.modes.insert(path.to_owned(), Some(mode));
    }

    fn add_link(&mut self, path: impl AsRef<Path>, target: &Path) {
        let path = path.as_ref();
        symlink(target, self.suite.root.join(path)).unwrap();
        self.modes.insert(path.to_owned(), None);
    }

    /// Has a file tracked by the repository that it lies in, whatever the ignore rules say.
    fn track(&self, path: &Path) {
        self.git_command(path.parent().unwrap())
            .args(["--literal-pathspecs", "add", "--force", "--"])
            .arg(path.file_name().unwrap())
            .finish()
            .exits(0);
    }

    /// Adds files that every large tree has. Some differ from tree to tree only in their times,
    /// some in their modes, and some in their content but not in their size.
    fn add_bulk(&mut self) {
        self.add_folder("bulk");
        for number in 0..BULK_FILES {
            let content = self.pick(&["heads", "tails"]);
            let path = format!("bulk/{number}");
            self.add_file(path, content.as_bytes(), &[0o644, 0o400]);
        }
    }

    /// Leaves git with a tracked file that is no longer there.
    fn add_deleted_file(&self) {
        self.suite.write("deleted", "");
        self.track(Path::new("deleted"));
        fs::remove_file(self.suite.root.join("deleted")).unwrap();
    }

    fn random_rules(&mut self) -> String {
        let mut rules = String::new();
        for _ in 0..self.random.usize(1..=4) {
            rules += self.pick(IGNORE_RULES);
            rules += "\n";
        }
        rules
    }

    /// Puts rules in every place that git reads them from.
    fn add_ignore_rules(&mut self) {
        let users_rules = self.suite.outside.join("ignored-everywhere");
        fs::write(&users_rules, self.random_rules()).unwrap();
        let setting = users_rules.to_str().unwrap();
        self.git("", &["config", "--global", "core.excludesFile", setting]);

        for repository in ["", "module"] {
            let answer = self.git(repository, &["rev-parse", "--git-path", "info/exclude"]);
            let exclude = as_path(answer.trim_ascii_end());
            let exclude = self.suite.root.join(repository).join(exclude);
            fs::create_dir_all(exclude.parent().unwrap()).unwrap();
            fs::write(exclude, self.random_rules()).unwrap();
        }

        let rules = self.random_rules() + "/build/\n/tools/\n";
        self.add_file(".gitignore", rules.as_bytes(), FILE_MODES);
        for folder in self.folders.clone().iter().skip(1) {
            if self.random.bool() {
                let rules = self.random_rules();
                self.add_file(folder.join(".gitignore"), rules.as_bytes(), FILE_MODES);
            }
        }
    }

    /// Fills the ignored folders `build` and `tools`. Returns commands that use a part of that.
    fn add_programs(&mut self) -> Vec<&'static str> {
        let program = b"#!/bin/sh\n";
        self.add_folder("build");
        self.add_file("build/named", program, PROGRAM_MODES);
        self.add_file("build/linked", program, PROGRAM_MODES);
        self.add_file("build/secret", b"hunter2", &[0o600]);
        self.add_folder("tools");
        self.add_file("tools/manual", b"no program", &[0o644]);

        // A file that is no program stays behind, even if the suite names it.
        let mut commands = vec!["test ! -e build/secret"];
        if self.random.bool() {
            self.additions.push("build/named".into());
            commands.push("build/named");
        }
        if self.random.bool() {
            let targets = ["linked".into(), self.suite.root.join("build/linked")];
            let target: PathBuf = self.pick(&targets);
            self.add_link("build/link", &target);
            self.additions.push("build/link".into());
            self.additions.push("build/linked".into());
            commands.push("build/link");
        }
        if self.random.bool() {
            // No command names it. To lie on `PATH` is enough.
            self.add_file("tools/on-path", program, PROGRAM_MODES);
            self.additions.push("tools/on-path".into());
        }
        commands
    }

    /// Adds a test that runs `commands`, and then lists its copy.
    fn add_suite(&self, mut commands: Vec<&str>) {
        fs::write(self.suite.outside.join("list"), LIST_SCRIPT).unwrap();
        commands.push("sh ${MEET}/list ${MEET}/copy");
        let test = runs("lists", &commands.join(" && "));
        self.suite.manifest("").write("relux/tests/a.relux", &test);
    }

    /// This comes last, since a new entry changes its folder's time, and a mode may forbid one.
    fn set_modes_and_times(&mut self) {
        for (path, mode) in &self.modes {
            let path = self.suite.root.join(path);
            if let Some(mode) = *mode {
                fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
            }

            // From 1970 to 2038, so some lie in the future.
            let time = Timespec {
                tv_sec: self.random.i32(0..).into(),
                tv_nsec: self.random.i32(0..1_000_000_000).into(),
            };
            let times = Timestamps {
                last_access: time,
                last_modification: time,
            };
            utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
        }
    }

    /// This process's `PATH`, with `tools` at its start.
    fn search_path(&self) -> OsString {
        let mut folders = vec![self.suite.root.join("tools")];
        folders.extend(split_paths(&var_os("PATH").unwrap()));
        join_paths(folders).unwrap()
    }

    /// What an agent's copy must hold.
    fn wanted_copy(&self) -> Listing {
        let stem = self.suite.outside.join("original");
        Command::new("sh")
            .arg(self.suite.outside.join("list"))
            .arg(&stem)
            .current_dir(&self.suite.root)
            .finish()
            .exits(0);
        let mut listing = read_listing(&stem);
        listing.retain(|path, _| path.iter().all(|name| name != ".git"));

        let tracked = self.git("", &["ls-files", "-z", "--recurse-submodules"]);
        let tracked = BTreeSet::from_iter(split_at_nul(&tracked).into_iter().map(as_path));
        let mut sent = BTreeSet::new();
        for path in listing.keys() {
            let is_seen = tracked.contains(path.as_path()) || !self.is_ignored(path);
            if is_seen || self.additions.contains(path) {
                sent.extend(path.ancestors().map(Path::to_owned));
            }
        }
        listing.retain(|path, _| sent.contains(path));

        // An absolute link into the checkout must lead into the copy.
        for (path, entry) in &mut listing {
            if let Ok(inside) = Path::new(&entry.target).strip_prefix(&self.suite.root) {
                entry.target = way_between(path.parent().unwrap(), inside).into();
            }
        }
        listing
    }

    /// Whether git's rules ignore a path. Git is asked in the path's own folder, so that it picks
    /// the repository by itself.
    fn is_ignored(&self, path: &Path) -> bool {
        let output = self
            .git_command(path.parent().unwrap())
            .args(["check-ignore", "--quiet", "--no-index"])
            .arg(Path::new(".").join(path.file_name().unwrap()))
            .output()
            .unwrap();
        match output.status.code() {
            Some(0) => true,
            Some(1) => false,
            _ => panic!("git check-ignore {path:?}: {output:?}"),
        }
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        make_removable(&self.suite.root);
    }
}
