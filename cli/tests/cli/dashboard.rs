//! The coordinator's HTTP side, without a browser. `tests/acceptance/` has the same with one.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Finish, Fleet, Process, Suite, runs, test, until_note, wait_for};

const ROUTER_SOURCE: &str = include_str!("../../../coordinator/server/src/server/http/mod.rs");
const MANUAL: &str = include_str!("../../../docs/dashboard.md");

/// A coordinator that serves its dashboard.
pub struct Dashboard {
    pub fleet: Fleet,
    address: String,
}

pub struct Reply {
    status: u16,
    head: String,
    pub body: String,
}

impl Dashboard {
    pub fn start() -> Self {
        let mut fleet = Fleet::start_with(&["--http", "0"]);
        Self {
            address: fleet.coordinator.await_output("dashboard on http://"),
            fleet,
        }
    }

    /// Sends a request, such as `GET /`, and leaves its reply unread.
    fn begin(&self, request: &str, headers: &[String], body: &str) -> TcpStream {
        let head = [
            header("Host", &self.address),
            header("Connection", "close"),
            header("Content-Length", &body.len().to_string()),
            headers.concat(),
        ]
        .concat();
        let mut stream = TcpStream::connect(&self.address).unwrap();
        write!(stream, "{request} HTTP/1.1\r\n{head}\r\n{body}").unwrap();
        stream
    }

    fn send(&self, request: &str, headers: &[String], body: &str) -> Reply {
        let mut all = String::new();
        let mut stream = self.begin(request, headers, body);
        stream.read_to_string(&mut all).unwrap();
        let (head, body) = all.split_once("\r\n\r\n").unwrap();
        Reply {
            status: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    fn status_with_token(&self, request: &str, token: &str) -> u16 {
        self.send(request, &[bearer(token)], "").status
    }

    /// Gets a path as the admin.
    pub fn get(&self, path: &str) -> Reply {
        let admin = bearer(&self.fleet.token("admin"));
        self.send(&format!("GET {path}"), &[admin], "")
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.get(&format!("/api/v1/{path}")).body).unwrap()
    }

    fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").body;
        let prefix = format!("relux_{name} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value.unwrap().parse().unwrap()
    }

    fn create_token(&self, suite: &Suite, name: &str, role: &str) -> String {
        let args = ["token", "create", "--name", name, "--role", role];
        self.fleet
            .manage(suite, "admin", &args)
            .finish()
            .exits(0)
            .output
    }

    fn sign_in(&self, token: &str, next: &str) -> Reply {
        let form = header("Content-Type", "application/x-www-form-urlencoded");
        let body = format!("token={}&next={next}", token.trim());
        self.send("POST /signin", &[form], &body)
    }

    fn newest_run(&self) -> String {
        wait_for("a run", || {
            Some(self.json("runs")["runs"][0]["id"].as_str()?.to_owned())
        })
    }
}

fn header(name: &str, value: &str) -> String {
    format!("{name}: {value}\r\n")
}

fn bearer(token: &str) -> String {
    header("Authorization", &format!("Bearer {}", token.trim()))
}

/// A route that needs a token.
struct Route {
    method: &'static str,
    pattern: &'static str,
}

impl Route {
    /// Reads the source that follows `.route(`, however its lines are broken.
    fn parse(arguments: &'static str) -> Self {
        let quoted = arguments.trim_start().strip_prefix('"').unwrap();
        let (pattern, handler) = quoted.split_once("\",").unwrap();
        let method = match handler.trim_start().split_once('(').unwrap().0 {
            "get" => "GET",
            "post" => "POST",
            other => panic!("{pattern} has the method `{other}`"),
        };
        Self { method, pattern }
    }

    /// A request for this route, about the first test of `run` and the agent `a`.
    fn request(&self, run: &str) -> String {
        let name = if self.pattern.starts_with("/assets") {
            "style.css"
        } else {
            "a"
        };
        let path = self
            .pattern
            .replace("{run}", run)
            .replace("{test}", "0")
            .replace("{*path}", "artifacts")
            .replace("{name}", name);
        format!("{} {path}", self.method)
    }

    fn status_for_a_viewer(&self) -> u16 {
        match self.method {
            "GET" => 200,
            _ if self.pattern == "/signout" => 303,
            _ => 403,
        }
    }

    fn status_for_another_client(&self) -> u16 {
        if self.pattern.contains("{run}") {
            403
        } else {
            self.status_for_a_viewer()
        }
    }
}

/// They are read from the router itself, so that a new route cannot go untested.
fn guarded_routes() -> Vec<Route> {
    let (open, guarded) = ROUTER_SOURCE.split_once("let guarded").unwrap();
    assert_eq!(
        open.matches(".route(").count(),
        2,
        "only /healthz and /signin are open"
    );
    let routes: Vec<Route> = guarded.split(".route(").skip(1).map(Route::parse).collect();
    assert!(routes.len() >= 17);
    routes
}

#[test]
fn every_route_is_in_the_manual() {
    for Route { method, pattern } in guarded_routes() {
        let entry = format!("`{method} {pattern}`");
        assert!(MANUAL.contains(&entry), "{entry} is not in the manual");
    }
}

#[test]
fn every_route_refuses_a_missing_token_and_one_of_the_wrong_role() {
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let script = format!("echo > ${{MEET}}/began; {}", until_note("go"));
    let suite = Suite::new(&runs("waits", &script));
    let _agent = fleet.agent("a");
    let run = Process::start(&mut fleet.run_command(&suite, &[]));
    suite.await_note("began");
    let id = dashboard.newest_run();

    let viewer = dashboard.create_token(&suite, "v", "viewer");
    let stranger = dashboard.create_token(&suite, "s", "client");
    let foreign = Fleet::start().token("admin");
    for route in guarded_routes() {
        let request = route.request(&id);
        let status = |token: &str| dashboard.status_with_token(&request, token);
        assert_eq!(dashboard.send(&request, &[], "").status, 401, "{request}");
        assert_eq!(status("nonsense"), 401, "{request}");
        assert_eq!(status(&foreign), 401, "{request}");
        assert_eq!(status(&fleet.token("agent")), 403, "{request}");
        assert_eq!(status(&viewer), route.status_for_a_viewer(), "{request}");
        assert_eq!(
            status(&stranger),
            route.status_for_another_client(),
            "{request}"
        );
    }

    assert_eq!(dashboard.send("GET /healthz", &[], "").status, 200);
    assert_eq!(dashboard.send("GET /signin", &[], "").status, 200);
    assert_eq!(dashboard.send("GET /nothing", &[], "").status, 401);

    let as_viewer = |args: &[&str]| {
        fleet
            .manage(&suite, "client", args)
            .env("RELUX_TOKEN", &viewer)
            .finish()
    };
    as_viewer(&["status"]).exits(0);
    as_viewer(&["cancel", &id]).exits(1).says("can only look");
    fleet
        .run_command(&suite, &[])
        .env("RELUX_TOKEN", &viewer)
        .finish()
        .says("can only look");

    suite.leave_note("go");
    run.finish().exits(0);
}

#[test]
fn a_cookie_acts_only_for_our_own_pages_and_ends_with_its_token() {
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let suite = Suite::new("");
    let agent = fleet.agent("a");
    let token = dashboard.create_token(&suite, "second", "admin");

    assert_eq!(dashboard.sign_in("wrong", "/").status, 401);
    assert_eq!(dashboard.sign_in(&fleet.token("agent"), "/").status, 403);
    let head = dashboard.sign_in(&token, "//example.org").head;
    assert!(head.contains("location: /\r"), "{head}");
    assert!(head.contains("HttpOnly"), "{head}");
    assert!(!head.contains("relux1."), "{head}");

    let (_, set_cookie) = head.split_once("set-cookie: ").unwrap();
    let cookie = header("Cookie", set_cookie.split(';').next().unwrap());
    let drain_with = |name: &str, value: &str| {
        let headers = [cookie.clone(), header(name, value)];
        dashboard
            .send("POST /api/v1/agents/a/drain", &headers, "")
            .status
    };
    assert_eq!(drain_with("Origin", "http://127.0.0.1:1"), 403);
    assert_eq!(drain_with("Origin", "null"), 403);
    assert_eq!(drain_with("Sec-Fetch-Site", "same-site"), 403);
    assert_eq!(drain_with("X", ""), 403);
    assert_eq!(dashboard.json("agents")["agents"][0]["draining"], false);
    assert_eq!(
        drain_with("Origin", &format!("http://{}", dashboard.address)),
        200
    );
    agent.finish().exits(0);

    fleet
        .manage(&suite, "admin", &["token", "revoke", "second"])
        .finish()
        .exits(0);
    assert_eq!(dashboard.send("GET /", &[cookie], "").status, 401);
}

#[test]
fn what_an_agent_sent_is_never_a_script_a_trusted_page_or_a_way_out() {
    let plant = "cd ${__RELUX_TEST_ARTIFACTS}; \
                 echo '<script>' | tee event.html a.js ${__RELUX_RUN_ARTIFACTS}/b.html; \
                 ln -s /etc etc";
    let dashboard = Dashboard::start();
    let suite = Suite::new(&runs("plants", plant));
    let _agent = dashboard.fleet.agent("a");
    dashboard.fleet.run(&suite, &[]).exits(0);
    let id = dashboard.newest_run();
    let get = |path: &str| dashboard.get(&format!("/runs/{id}/{path}"));
    let logs = "logs/relux/tests/a/plants";

    for path in [
        format!("{logs}/artifacts/event.html"),
        format!("{logs}/artifacts/a.js"),
        "artifacts/b.html".to_owned(),
    ] {
        let Reply { head, body, .. } = get(&path);
        assert!(head.contains("policy: sandbox;"), "{head}");
        assert!(head.contains("nosniff"), "{head}");
        assert!(!head.contains("javascript"), "{head}");
        assert_eq!(body, "<script>\n");
    }

    let page = get(&format!("{logs}/event.html"));
    assert!(page.head.contains("script-src 'self'"));
    assert!(page.body.contains("event.js"));

    for path in [
        format!("{logs}/artifacts/etc/passwd"),
        format!("{logs}/%2e%2e/%2e%2e"),
        "../../key.der".to_owned(),
    ] {
        assert_eq!(get(&path).status, 404, "{path}");
    }
}

/// Each group of the queue, as its first test and its reason, sorted.
fn reasons_for_waiting(dashboard: &Dashboard) -> Vec<String> {
    let queue = dashboard.json("queue");
    let groups = queue["queue"].as_array().unwrap();
    let mut reasons: Vec<String> = groups
        .iter()
        .map(|group| format!("{}: {}", group["tests"][0], group["reason"]))
        .collect();
    reasons.sort();
    reasons
}

#[test]
fn the_queue_says_why_each_test_waits_and_the_metrics_count_what_happens() {
    let tests = ["first", "second", "later", "gpu", "limited"]
        .map(|name| runs(name, &until_note("go")))
        .concat();
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let suite = Suite::new(&tests);
    suite.manifest(
        "[[rule]]\ntests = '**/later'\nafter = '**/first'\n\
         [[rule]]\ntests = '**/gpu'\nlabels.gpu = 'yes'\n\
         [[rule]]\ntests = ['**/first', '**/limited']\nlimit = 1",
    );
    let doomed = fleet.agent("doomed");
    let args = ["--order", "source", "--agent-wait", "10m"];
    let run = Process::start(&mut fleet.run_command(&suite, &args));
    let id = dashboard.newest_run();
    wait_for("a test to run", || {
        dashboard.json(&format!("runs/{id}"))["running"]
            .get(0)
            .cloned()
    });

    assert_eq!(
        reasons_for_waiting(&dashboard),
        [
            r#""a.relux/gpu": "no agent has the label gpu=yes, which --label gives""#,
            r#""a.relux/later": "it waits for a.relux/first""#,
            r#""a.relux/limited": "the limit of 1 on tests **/first **/limited is reached""#,
            r#""a.relux/second": "every slot that could run it is busy""#,
        ]
    );
    assert_eq!(dashboard.metric("queue_depth"), 3.0);
    assert_eq!(dashboard.metric("slots"), 1.0);
    assert_eq!(dashboard.metric("slots_busy"), 1.0);
    assert_eq!(dashboard.metric("wait_seconds_count"), 1.0);
    assert!(dashboard.metric(r#"shipped_bytes_total{flow="suites_in"}"#) > 0.0);
    assert!(dashboard.metric(r#"shipped_bytes_total{flow="suites_out"}"#) > 0.0);

    doomed.signal(Signal::KILL);
    wait_for("the loss", || {
        (dashboard.metric("agents_lost_total") == 1.0).then_some(())
    });
    assert_eq!(dashboard.json("agents")["lost"][0]["name"], "doomed");

    let cancel = format!("POST /api/v1/runs/{id}/cancel");
    assert_eq!(
        dashboard.status_with_token(&cancel, &fleet.token("client")),
        200
    );
    run.finish().exits(1);
    assert_eq!(
        dashboard.metric(r#"verdicts_total{outcome="skipped"}"#),
        5.0
    );
    assert_eq!(dashboard.metric("attempts_lost_total"), 1.0);
}

#[test]
fn insights_name_the_flaky_test_and_the_host_that_fails() {
    let dashboard = Dashboard::start();
    let tests = runs("steady", "true") + &runs("moody", "test -e ${MEET}/mood");
    let suite = Suite::new(&tests);
    let _agent = dashboard.fleet.agent("a");
    dashboard.fleet.run(&suite, &[]).exits(1);
    suite.leave_note("mood");
    dashboard.fleet.run(&suite, &[]).exits(0);

    let insights = dashboard.json("insights");
    assert_eq!(
        insights["flakiest"],
        json!([{"suite": "suite", "test": "a.relux/moody", "results": 2, "flips": 1, "retried": 0}])
    );
    assert_eq!(
        insights["hosts"],
        json!([{"agent": "a", "results": 4, "failed": 1}])
    );
    assert_eq!(insights["slowest"].as_array().unwrap().len(), 2);
}

/// The test prints more than every buffer between it and the viewers could hold, so it would never
/// end if it waited for them.
#[test]
fn viewers_that_stop_reading_hold_no_test_up_and_see_no_secret() {
    let flood = format!(
        "> echo $KEY; seq 99; {}; head -c 40000000 /dev/zero | tr '\\0' x | fold; echo fin''ished",
        until_note("go")
    );
    let big = runs(
        "big",
        "head -c 30000000 /dev/urandom > ${__RELUX_TEST_ARTIFACTS}/big",
    );
    let dashboard = Dashboard::start();
    let fleet = &dashboard.fleet;
    let suite = Suite::new(&(big + &test("floods", &[&flood, "<= finished"])));
    suite.manifest("[fleet]\nsecrets = ['KEY']");
    let _agent = fleet.agent("a");
    let mut command = fleet.run_command(&suite, &["--order", "source"]);
    let run = Process::start(command.env("KEY", "open-sesame"));

    let id = dashboard.newest_run();
    let terminal = format!("runs/{id}/tests/1/terminal");
    let text = wait_for("its output", || {
        let text = dashboard.json(&terminal)["text"].as_str()?.to_owned();
        text.contains("\n50").then_some(text)
    });
    assert!(text.contains("***********"), "{text}");
    assert!(!text.contains("sesame"), "{text}");

    let requests = [
        format!("GET /api/v1/{terminal}"),
        format!("GET /runs/{id}/logs/relux/tests/a/big/artifacts/big"),
    ];
    let admin = [bearer(&fleet.token("admin"))];
    let mut stalled = Vec::new();
    for request in requests.iter().cycle().take(20) {
        stalled.push(dashboard.begin(request, &admin, ""));
    }
    for viewer in &mut stalled {
        viewer.read_exact(&mut [0]).unwrap();
    }

    suite.leave_note("go");
    run.finish().exits(0);
    assert_eq!(dashboard.get("/").status, 200);
}
