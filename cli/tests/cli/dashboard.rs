//! The coordinator's HTTP side, without a browser. `tests/acceptance/` has the same with one.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Finish, Fleet, Process, Suite, runs, test, until_note, wait_for};

struct Site {
    fleet: Fleet,
    address: String,
}

struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Site {
    fn start() -> Self {
        let mut fleet = Fleet::start_with(&["--http", "0"]);
        Self {
            address: fleet.coordinator.await_output("dashboard on http://"),
            fleet,
        }
    }

    fn begin(&self, request: &str, headers: &[String], body: &str) -> TcpStream {
        let (mut stream, headers) = (TcpStream::connect(&self.address).unwrap(), headers.join(""));
        let head = format!(
            "Host: {}\r\nConnection: close\r\nContent-Length: {}\r\n{headers}",
            self.address,
            body.len()
        );
        write!(stream, "{request} HTTP/1.1\r\n{head}\r\n{body}").unwrap();
        stream
    }

    fn send(&self, request: &str, headers: &[String], body: &str) -> Reply {
        let mut all = String::new();
        self.begin(request, headers, body)
            .read_to_string(&mut all)
            .unwrap();
        let (head, body) = all.split_once("\r\n\r\n").unwrap();
        Reply {
            status: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    fn get(&self, path: &str) -> Reply {
        self.send(
            &format!("GET {path}"),
            &[bearer(&self.fleet.token("admin"))],
            "",
        )
    }

    #[track_caller]
    fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.get(&format!("/api/v1/{path}")).body).unwrap()
    }

    fn token(&self, suite: &Suite, name: &str, role: &str) -> String {
        self.fleet
            .manage(
                suite,
                "admin",
                &["token", "create", "--name", name, "--role", role],
            )
            .finish()
            .exits(0)
            .output
    }

    fn sign_in(&self, token: &str, next: &str) -> Reply {
        let form = header("Content-Type", "application/x-www-form-urlencoded");
        self.send(
            "POST /signin",
            &[form],
            &format!("token={}&next={next}", token.trim()),
        )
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

/// Read from the router itself, so that a new route cannot go untested. Each is a method and a path.
fn guarded_routes() -> Vec<(&'static str, &'static str)> {
    let (open, guarded) = include_str!("../../../coordinator/server/src/server/http/mod.rs")
        .split_once("let guarded")
        .unwrap();
    assert_eq!(
        open.matches(".route(").count(),
        2,
        "only /healthz and /signin are open"
    );
    let read = |route: &'static str| {
        let (path, handler) = route.split_once("\", ").unwrap();
        (
            if handler.starts_with("post") {
                "POST"
            } else {
                "GET"
            },
            path,
        )
    };
    guarded.split(".route(\"").skip(1).map(read).collect()
}

#[test]
fn every_route_refuses_a_missing_token_and_one_of_the_wrong_role() {
    let (site, suite) = (
        Site::start(),
        Suite::new(&runs(
            "waits",
            &format!("echo > ${{MEET}}/began; {}", until_note("go")),
        )),
    );
    let _agent = site.fleet.agent("a");
    let run = Process::start(&mut site.fleet.run_command(&suite, &[]));
    let ((_, id), routes) = (
        (suite.await_note("began"), site.newest_run()),
        guarded_routes(),
    );
    let (viewer, stranger) = (
        site.token(&suite, "v", "viewer"),
        site.token(&suite, "s", "client"),
    );
    let foreign = Fleet::start().token("admin");
    assert!(routes.len() >= 17);
    for (method, route) in routes {
        assert!(
            include_str!("../../../docs/dashboard.md").contains(&format!("`{method} {route}`")),
            "{route} is not in the manual"
        );
        let name = if route.starts_with("/assets") {
            "style.css"
        } else {
            "a"
        };
        let path = route
            .replace("{run}", &id)
            .replace("{test}", "0")
            .replace("{*path}", "artifacts")
            .replace("{name}", name);
        let status = |token: &str| {
            site.send(&format!("{method} {path}"), &[bearer(token)], "")
                .status
        };
        assert_eq!(
            site.send(&format!("{method} {path}"), &[], "").status,
            401,
            "{route}"
        );
        assert_eq!(
            [
                status("nonsense"),
                status(&foreign),
                status(&site.fleet.token("agent"))
            ],
            [401, 401, 403],
            "{route}"
        );
        let expected = match (method, route) {
            (_, "/signout") => [303, 303],
            ("POST", _) => [403, 403],
            _ => [200, if route.contains("{run}") { 403 } else { 200 }],
        };
        assert_eq!([status(&viewer), status(&stranger)], expected, "{route}");
    }
    let open = ["GET /healthz", "GET /signin", "GET /nothing"]
        .map(|request| site.send(request, &[], "").status);
    assert_eq!(open, [200, 200, 401]);

    let as_viewer = |args: &[&str]| {
        site.fleet
            .manage(&suite, "client", args)
            .env("RELUX_TOKEN", &viewer)
            .finish()
    };
    as_viewer(&["status"]).exits(0);
    as_viewer(&["cancel", &id]).exits(1).says("can only look");
    site.fleet
        .run_command(&suite, &[])
        .env("RELUX_TOKEN", &viewer)
        .finish()
        .says("can only look");
    suite.leave_note("go");
    run.finish().exits(0);
}

#[test]
fn a_cookie_acts_only_for_our_own_pages_and_ends_with_its_token() {
    let (site, suite) = (Site::start(), Suite::new(""));
    let (agent, token) = (site.fleet.agent("a"), site.token(&suite, "second", "admin"));
    assert_eq!(
        [
            site.sign_in("wrong", "/").status,
            site.sign_in(&site.fleet.token("agent"), "/").status
        ],
        [401, 403]
    );
    let head = site.sign_in(&token, "//example.org").head;
    assert!(
        head.contains("location: /\r") && head.contains("HttpOnly") && !head.contains("relux1."),
        "{head}"
    );
    let cookie = header(
        "Cookie",
        head.split_once("set-cookie: ")
            .unwrap()
            .1
            .split(';')
            .next()
            .unwrap(),
    );

    let drain = |from: String| {
        site.send("POST /api/v1/agents/a/drain", &[cookie.clone(), from], "")
            .status
    };
    let others = [
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "same-site"),
        ("X", ""),
    ];
    assert_eq!(
        others.map(|(name, value)| drain(header(name, value))),
        [403; 4]
    );
    assert_eq!(site.json("agents")["agents"][0]["draining"], false);
    assert_eq!(
        drain(header("Origin", &format!("http://{}", site.address))),
        200
    );
    agent.finish().exits(0);

    site.fleet
        .manage(&suite, "admin", &["token", "revoke", "second"])
        .finish()
        .exits(0);
    assert_eq!(site.send("GET /", &[cookie], "").status, 401);
}

#[test]
fn what_an_agent_sent_is_never_a_script_a_trusted_page_or_a_way_out() {
    let plant = "cd ${__RELUX_TEST_ARTIFACTS}; echo '<script>' | tee event.html a.js ${__RELUX_RUN_ARTIFACTS}/b.html; ln -s /etc etc";
    let (site, suite) = (Site::start(), Suite::new(&runs("plants", plant)));
    let _agent = site.fleet.agent("a");
    site.fleet.run(&suite, &[]).exits(0);
    let get = |path: &str| site.get(&format!("/runs/{}/{path}", site.newest_run()));
    let logs = "logs/relux/tests/a/plants";
    for path in [
        format!("{logs}/artifacts/event.html"),
        format!("{logs}/artifacts/a.js"),
        "artifacts/b.html".to_owned(),
    ] {
        let Reply { head, body, .. } = get(&path);
        assert!(
            head.contains("policy: sandbox;")
                && head.contains("nosniff")
                && !head.contains("javascript"),
            "{head}"
        );
        assert_eq!(body, "<script>\n");
    }
    let page = get(&format!("{logs}/event.html"));
    assert!(page.head.contains("script-src 'self'") && page.body.contains("event.js"));
    for path in [
        format!("{logs}/artifacts/etc/passwd"),
        format!("{logs}/%2e%2e/%2e%2e"),
        "../../key.der".to_owned(),
    ] {
        assert_eq!(get(&path).status, 404, "{path}");
    }
}

#[test]
fn the_queue_says_why_each_test_waits_and_the_metrics_count_what_happens() {
    let tests = ["first", "second", "later", "gpu", "limited"]
        .map(|name| runs(name, &until_note("go")))
        .concat();
    let (site, suite) = (Site::start(), Suite::new(&tests));
    suite.manifest(
        "[[rule]]\ntests = '**/later'\nafter = '**/first'\n[[rule]]\ntests = '**/gpu'\nlabels.gpu = 'yes'\n\
         [[rule]]\ntests = ['**/first', '**/limited']\nlimit = 1",
    );
    let doomed = site.fleet.agent("doomed");
    let run = Process::start(
        &mut site
            .fleet
            .run_command(&suite, &["--order", "source", "--agent-wait", "10m"]),
    );
    let id = site.newest_run();
    wait_for("a test to run", || {
        site.json(&format!("runs/{id}"))["running"].get(0).map(drop)
    });
    let queue = site.json("queue");
    let mut reasons = Vec::from_iter(
        queue["queue"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| format!("{}: {}", it["tests"][0], it["reason"])),
    );
    reasons.sort();
    let expected = [
        r#""a.relux/gpu": "no agent has the label gpu=yes, which --label gives""#,
        r#""a.relux/later": "it waits for a.relux/first""#,
        r#""a.relux/limited": "the limit of 1 on tests **/first **/limited is reached""#,
        r#""a.relux/second": "every slot that could run it is busy""#,
    ];
    assert_eq!(reasons, expected);
    let metric = |name: &str| -> f64 {
        let text = site.get("/metrics").body;
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("relux_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    };
    assert_eq!(
        ["queue_depth", "slots", "slots_busy", "wait_seconds_count"].map(metric),
        [3.0, 1.0, 1.0, 1.0]
    );
    assert!(
        metric(r#"shipped_bytes_total{flow="suites_in"}"#) > 0.0
            && metric(r#"shipped_bytes_total{flow="suites_out"}"#) > 0.0
    );

    doomed.signal(Signal::KILL);
    wait_for("the loss", || {
        (metric("agents_lost_total") == 1.0).then_some(())
    });
    assert_eq!(site.json("agents")["lost"][0]["name"], "doomed");
    assert_eq!(
        site.send(
            &format!("POST /api/v1/runs/{id}/cancel"),
            &[bearer(&site.fleet.token("client"))],
            ""
        )
        .status,
        200
    );
    run.finish().exits(1);
    assert_eq!(
        [
            r#"verdicts_total{outcome="skipped"}"#,
            "attempts_lost_total"
        ]
        .map(metric),
        [5.0, 1.0]
    );
}

#[test]
fn insights_name_the_flaky_test_and_the_host_that_fails() {
    let (site, suite) = (
        Site::start(),
        Suite::new(&(runs("steady", "true") + &runs("moody", "test -e ${MEET}/mood"))),
    );
    let _agent = site.fleet.agent("a");
    site.fleet.run(&suite, &[]).exits(1);
    suite.leave_note("mood");
    site.fleet.run(&suite, &[]).exits(0);
    let insights = site.json("insights");
    assert_eq!(
        insights["flakiest"],
        serde_json::json!([{"suite": "suite", "test": "a.relux/moody", "results": 2, "flips": 1, "retried": 0}])
    );
    assert_eq!(
        insights["hosts"],
        serde_json::json!([{"agent": "a", "results": 4, "failed": 1}])
    );
    assert_eq!(insights["slowest"].as_array().unwrap().len(), 2);
}

/// The test prints more than every buffer between it and the viewers could hold, so it would never end if it waited.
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
    let (site, suite) = (
        Site::start(),
        Suite::new(&(big + &test("floods", &[&flood, "<= finished"]))),
    );
    let _agent = site.fleet.agent("a");
    let mut run = site.fleet.run_command(
        suite.manifest("[fleet]\nsecrets = ['KEY']"),
        &["--order", "source"],
    );
    let run = Process::start(run.env("KEY", "open-sesame"));
    let id = site.newest_run();
    let terminal = format!("runs/{id}/tests/1/terminal");
    let text = wait_for("its output", || {
        site.json(&terminal)["text"]
            .as_str()
            .filter(|it| it.contains("\n50"))
            .map(str::to_owned)
    });
    assert!(
        text.contains("***********") && !text.contains("sesame"),
        "{text}"
    );

    let paths = [
        format!("/api/v1/{terminal}"),
        format!("/runs/{id}/logs/relux/tests/a/big/artifacts/big"),
    ];
    let stall = |path: &String| {
        site.begin(
            &format!("GET {path}"),
            &[bearer(&site.fleet.token("admin"))],
            "",
        )
    };
    let mut stalled = Vec::from_iter(paths.iter().cycle().take(20).map(stall));
    stalled
        .iter_mut()
        .for_each(|viewer| viewer.read_exact(&mut [0]).unwrap());
    suite.leave_note("go");
    run.finish().exits(0);
    assert_eq!(site.get("/").status, 200);
}
