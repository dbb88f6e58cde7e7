//! However a run ends, every view of it gives the same status.

use std::fs;
use std::path::Path;

use relux_model::status::Status;
use relux_report::Summary;
use serde_json::Value;

use crate::dashboard::Dashboard;
use crate::support::{Finish, Process, Suite, runs, test, until_note};

/// How many runs have each ending as their first. Up to two more are drawn for each.
const RUNS_PER_ENDING: usize = 2;

/// Something that can happen in a run.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Ending {
    NoTests,
    Pass,
    Skip,
    Waived,
    Fail,
    Invalid,
    TestTimeout,
    Blocked,
    Unparsable,
    MissingFile,
    FailFast,
    SuiteTimeout,
    CancelledBeforeItBegan,
    NoAgent,
}

const ENDINGS: [Ending; 14] = {
    use Ending::*;
    [
        NoTests,
        Pass,
        Skip,
        Waived,
        Fail,
        Invalid,
        TestTimeout,
        Blocked,
        Unparsable,
        MissingFile,
        FailFast,
        SuiteTimeout,
        CancelledBeforeItBegan,
        NoAgent,
    ]
};

impl Ending {
    /// The status of a run in which only this happens.
    fn status(self) -> Status {
        match self {
            Self::NoTests | Self::Pass | Self::Skip | Self::Waived => Status::Ok,
            Self::NoAgent => Status::Incomplete,
            _ => Status::Failed,
        }
    }

    /// Whether it keeps other tests from starting, or from being found to have no agent.
    fn stops_the_run(self) -> bool {
        matches!(
            self,
            Self::FailFast | Self::SuiteTimeout | Self::CancelledBeforeItBegan
        )
    }
}

/// A suite and a command line that bring some endings about.
struct Scenario {
    suite: Suite,
    rules: String,
    args: Vec<&'static str>,
}

impl Scenario {
    fn new(endings: &[Ending]) -> Self {
        let mut scenario = Self {
            suite: Suite::new(""),
            rules: String::new(),
            args: vec!["--tap", "--junit"],
        };
        for &ending in endings {
            scenario.add(ending);
        }
        scenario.suite.manifest(&scenario.rules);
        scenario
    }

    fn add(&mut self, ending: Ending) {
        let name = format!("{ending:?}").to_lowercase();
        let passes = runs("passes", "true");
        let fails = runs("fails", "false");
        let hangs = runs("hangs", &until_note("never"));
        match ending {
            Ending::NoTests => {}
            Ending::Pass => self.file(&name, &passes),
            Ending::Skip => self.file(&name, &format!("# skip\n{fails}")),
            Ending::Waived => {
                self.file(&name, &fails);
                self.rule(&name, "waive = \"known\"");
            }
            Ending::Fail => self.file(&name, &fails),
            Ending::Invalid => self.file(&name, &test("invalid", &["no_such_function()"])),
            Ending::TestTimeout => self.file(&name, &hangs.replacen('{', "@50ms {", 1)),
            Ending::Blocked => {
                self.file("prerequisite", &fails);
                self.file(&name, &passes);
                self.rule(&name, "after = \"prerequisite.relux\"");
            }
            Ending::Unparsable => self.file(&name, "test \"open\" {"),
            Ending::MissingFile => self
                .args
                .extend(["-f", ".", "-f", "absent", "--no-tests=pass"]),
            Ending::FailFast => {
                self.file(&name, &(fails + &passes));
                self.args.push("--strategy=fail-fast");
            }
            Ending::SuiteTimeout => {
                self.file(&name, &(hangs + &passes));
                self.args.push("--suite-timeout=100ms");
            }
            Ending::CancelledBeforeItBegan | Ending::NoAgent => {
                self.file(&name, &passes);
                self.rule(&name, "labels = { absent = \"yes\" }");
                self.args.push(match ending {
                    Ending::NoAgent => "--agent-wait=1ms",
                    _ => "--agent-wait=10m",
                });
            }
        }
    }

    fn file(&self, name: &str, text: &str) {
        self.suite.write(&format!("relux/tests/{name}.relux"), text);
    }

    fn rule(&mut self, name: &str, key: &str) {
        self.rules += &format!("[[rule]]\ntests = \"{name}.relux\"\n{key}\n");
    }
}

/// `first` and up to two others, whose status together is known beforehand.
fn draw(first: Ending, random: &mut fastrand::Rng) -> Vec<Ending> {
    let mut endings = vec![first];
    for _ in 0..random.usize(0..=2) {
        let other = ENDINGS[random.usize(..ENDINGS.len())];
        let clashes = |chosen: &Ending| {
            let pair = [*chosen, other];
            let stops = pair.iter().filter(|ending| ending.stops_the_run()).count();
            *chosen == other || stops == 2 || (stops == 1 && pair.contains(&Ending::NoAgent))
        };
        if !endings.iter().any(clashes) {
            endings.push(other);
        }
    }
    endings
}

fn exit_code(status: Status) -> i32 {
    match status {
        Status::Ok => 0,
        Status::Failed => 1,
        Status::Incomplete => 3,
    }
}

/// The word on the badge of a run's page.
fn badge(status: Status) -> &'static str {
    match status {
        Status::Ok => ">Passed<",
        Status::Failed => ">Failed<",
        Status::Incomplete => ">Incomplete<",
    }
}

#[track_caller]
fn assert_run_dir_shows(run_dir: &Path, status: Status) {
    let read = |name: &str| fs::read_to_string(run_dir.join(name)).unwrap();
    assert_eq!(Summary::read(run_dir).unwrap().status(), status);
    assert!(read("index.html").contains(badge(status)));

    let is_green = status == Status::Ok;
    let junit = read("junit.xml");
    let has_trouble = junit.contains("<failure ") || junit.contains("<error ");
    assert_eq!(!has_trouble, is_green, "{junit}");
    let counts_none = junit.contains(r#"failures="0" errors="0""#);
    assert_eq!(counts_none, is_green, "{junit}");
    let tap = read("results.tap");
    assert_eq!(!tap.contains("\nnot ok "), is_green, "{tap}");
}

#[track_caller]
fn listed<'a>(list: &'a Value, id: &str) -> &'a Value {
    let runs = list["runs"].as_array().unwrap();
    runs.iter().find(|run| run["id"] == id).unwrap()
}

/// Checks the coordinator's lists of runs, and a fetch into a new folder.
#[track_caller]
fn assert_coordinator_shows(dashboard: &Dashboard, suite: &Suite, id: &str, status: Status) {
    let fleet = &dashboard.fleet;
    let word = status.name();
    assert_eq!(listed(&dashboard.json("runs"), id)["status"], word);
    assert_eq!(
        dashboard.json(&format!("runs/{id}"))["status"]["status"],
        word
    );
    let mut list = fleet.manage(suite, "client", &["runs", "--format", "json"]);
    let list = serde_json::from_str(&list.finish().exits(0).output).unwrap();
    assert_eq!(listed(&list, id)["status"], word);

    let page = dashboard.get("/runs").body;
    let row = page.split("<tr").find(|row| row.contains(id)).unwrap();
    assert!(row.contains(&format!(">{word}<")), "{row}");
    assert_eq!(row.contains("dot pass"), status == Status::Ok, "{row}");

    let mut fetch = fleet.manage(suite, "client", &["fetch", id, "--out", "../fetched"]);
    fetch.finish().exits(exit_code(status));
    assert_run_dir_shows(&suite.root.join("../fetched/latest"), status);
}

#[test]
fn every_view_of_a_run_gives_the_same_status() {
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let _agent = fleet.agent("only");
    let mut random = fastrand::Rng::with_seed(15);

    for round in 0..RUNS_PER_ENDING {
        for first in ENDINGS {
            // Each ending is seen alone once, where nothing else can keep a view from being green.
            let endings = match round {
                0 => vec![first],
                _ => draw(first, &mut random),
            };
            println!("{endings:?}");
            let statuses = endings.iter().map(|ending| ending.status());
            let status = statuses.max_by_key(|&status| exit_code(status)).unwrap();
            let Scenario { suite, args, .. } = Scenario::new(&endings);

            let mut client = Process::start(&mut fleet.run_command(&suite, &args));
            let id = client.await_output("submitted as run ");
            if endings.contains(&Ending::CancelledBeforeItBegan) {
                let mut cancel = fleet.manage(&suite, "client", &["cancel", &id]);
                cancel.finish().exits(0);
            }
            client.finish().exits(exit_code(status));
            assert_run_dir_shows(&suite.latest(), status);

            assert_coordinator_shows(&dashboard, &suite, &id, status);
            let page = dashboard.get(&format!("/runs/{id}/index.html")).body;
            assert!(page.contains(badge(status)), "{page}");
            let from_api = dashboard.json(&format!("runs/{id}"))["summary"].clone();
            let from_api: Summary = serde_json::from_value(from_api).unwrap();
            assert_eq!(from_api.status(), status);

            let mut merge = suite.command(&["merge", "../merged", "relux/out/latest"]);
            merge.finish().exits(exit_code(status));
            assert_run_dir_shows(&suite.root.join("../merged"), status);
        }
    }
}

#[test]
fn the_coordinator_and_a_fetch_agree_with_a_megatest_command() {
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let _agent = fleet.agent("only");
    let late = |items: &str| {
        format!(
            "[requirements]\nwaiton first\n[items]\nN [system echo {items}]\n\
             [ezsteps]\ntry test $N = good"
        )
    };
    // The first of these never gives the coordinator a test that fails.
    let second_tests = [
        ("[items]\nN\n[ezsteps]\ntry true".to_owned(), Status::Failed),
        (late("good"), Status::Ok),
        (late("good bad"), Status::Failed),
    ];
    for (second, status) in second_tests {
        let suite = Suite::new("");
        suite
            .write("megatest.config", "[fields]\nLEVEL TEXT\n")
            .write("tests/first/testconfig", "[ezsteps]\nstep true")
            .write("tests/second/testconfig", &second);
        let mut command = suite.command(&["megatest", "-run", "-target", "t", "-runname", "r"]);
        command.args(["--tap", "--junit", "--remote", &fleet.address]);
        let mut client = Process::start(command.env("RELUX_TOKEN", fleet.token("client")));
        let id = client.await_output("submitted as run ");
        client.finish().exits(exit_code(status));

        assert_coordinator_shows(&dashboard, &suite, &id, status);
        let fetched = Summary::read(&suite.root.join("../fetched/latest")).unwrap();
        assert_eq!(fetched.tests.len(), suite.summary().tests.len());
    }
}

#[test]
fn the_end_of_a_run_names_what_only_the_fleet_has_skipped() {
    let dashboard = Dashboard::start();
    let _agent = dashboard.fleet.agent("only");
    let here = format!("# skip if AGENT\n{}", runs("only here", "true"));
    let nowhere = format!("# skip\n{}", runs("nowhere", "true"));
    let suite = Suite::new(&(here + &nowhere));
    let notice = "the fleet skipped 1 test that this machine would have run: a.relux/only-here";
    dashboard.fleet.run(&suite, &[]).exits(0).says(notice);
    assert_eq!(suite.summary().run.notices, [notice]);
}
