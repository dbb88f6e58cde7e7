//! Runs through their life in the state folder.

use std::time::Duration;

use relux_model::Digest;
use relux_model::event::{Event, TestResult};
use relux_model::ids::RunKey;
use relux_model::verdict::{StopCause, Verdict};

use super::*;
use crate::fixtures::{TEST_IDS, new_run, passed, plan, run_finished, state, test_finished};

fn append(state: &State, run: RunKey, events: impl IntoIterator<Item = Event>) {
    let events: Vec<_> = events.into_iter().map(|event| (run, event)).collect();
    state
        .append_events(&events, |_, test| Some(TEST_IDS[test]))
        .unwrap();
}

fn run_ids(state: &State) -> Vec<String> {
    let runs = state.recent_runs().unwrap();
    runs.into_iter().map(|run| run.id).collect()
}

#[test]
fn a_run_comes_back_after_a_restart_with_its_capabilities() {
    let (state, folder) = state();
    let mut new = new_run("r1");
    new.spec.plan.capabilities.insert("format:lux".to_owned());
    let run = state.add_run(&new).unwrap();
    append(&state, run, [passed(0), passed(1)]);
    drop(state);

    let state = State::open(folder.path(), Durability::ThrowAway).unwrap();
    assert_eq!(state.unfinished_runs().unwrap()[0].key, run);
    assert_eq!(state.run_spec(run).unwrap(), new.spec);
    assert_eq!(state.job(run).unwrap(), new.job);
    assert_eq!(state.events(run, 1, 10).unwrap(), [passed(1)]);
}

#[test]
fn a_spec_without_capabilities_is_stored_as_its_plain_json() {
    let (state, _folder) = state();
    let new = new_run("r1");
    state.add_run(&new).unwrap();
    let stored = state
        .database()
        .query_one("SELECT json FROM dossiers", [], |row| row.get(0));
    assert_eq!(stored, Ok(serde_json::to_string(&new.spec).unwrap()));
}

#[test]
fn a_test_without_a_verdict_or_a_start_counts_as_not_ok() {
    let (state, _folder) = state();
    let run = state.add_run(&new_run("r1")).unwrap();
    let reason = "its agent was lost".to_owned();
    let incomplete = test_finished(1, Verdict::Incomplete { reason }.into());
    let not_started = test_finished(2, Verdict::NotStarted(StopCause::Abandoned).into());
    append(&state, run, [passed(0), incomplete, not_started]);

    let listing = state.run_by_id("r1").unwrap().unwrap().listing;
    assert_eq!(listing.done, 3);
    assert_eq!(listing.not_ok, 2);
    assert_eq!(listing.finished, None);
}

#[test]
fn a_batch_of_events_is_stored_whole_or_not_at_all() {
    let (state, _folder) = state();
    let run = state.add_run(&new_run("r1")).unwrap();
    let events = [(run, passed(0)), (RunKey(0), passed(0))];
    assert!(state.append_events(&events, |_, _| None).is_err());
    assert_eq!(state.events(run, 0, 10).unwrap(), []);
}

#[test]
fn a_finished_runs_job_is_erased() {
    let (state, _folder) = state();
    let run = state.add_run(&new_run("r1")).unwrap();
    append(&state, run, [run_finished()]);
    assert!(matches!(state.job(run), Err(StateError::File(_))));
    assert!(state.unfinished_runs().unwrap().is_empty());
}

#[test]
fn a_measured_duration_replaces_the_clients_and_shows_only_in_its_owners_insights() {
    let (state, _folder) = state();
    let run = state.add_run(&new_run("r1")).unwrap();
    let mut result = TestResult::from(Verdict::Pass);
    result.outcome.duration = Duration::from_millis(70);
    append(&state, run, [test_finished(0, result)]);

    let mut plan = plan();
    plan.tests[0].recorded = Some(Duration::from_secs(1));
    plan.tests[1].recorded = Some(Duration::from_secs(2));
    state.recall_durations(&mut plan).unwrap();
    assert_eq!(plan.tests[0].recorded, Some(Duration::from_millis(70)));
    assert_eq!(plan.tests[1].recorded, Some(Duration::from_secs(2)));

    let slowest = |owner| state.insights(owner).unwrap().slowest;
    assert_eq!(slowest(None)[0].mean_ms, 70);
    assert_eq!(slowest(Some("owner"))[0].test, "first");
    assert_eq!(slowest(Some("another")), []);
}

#[test]
fn a_full_store_gives_up_only_the_runs_that_a_client_has_had() {
    let (state, _folder) = state();
    for id in ["fetched", "unfetched"] {
        let run = state.add_run(&new_run(id)).unwrap();
        let results = state.open_results(run).unwrap();
        results
            .put(&Digest::of(b"logs"), 4, 0, &b"logs"[..])
            .unwrap();
        append(&state, run, [run_finished()]);
        if id == "fetched" {
            state.note_delivered(run).unwrap();
        }
    }

    assert_eq!(state.prune(Duration::MAX, 8).unwrap(), 8);
    assert_eq!(state.prune(Duration::MAX, 0).unwrap(), 4);
    assert_eq!(run_ids(&state), ["unfetched"]);
}

#[test]
fn retention_removes_only_finished_runs() {
    let (state, _folder) = state();
    let old = state.add_run(&new_run("old")).unwrap();
    state.add_run(&new_run("live")).unwrap();
    let backdate = "UPDATE runs SET finished = 1 WHERE id = 'old'";
    state.database().execute(backdate, []).unwrap();

    state.prune(Duration::from_secs(60), u64::MAX).unwrap();
    assert_eq!(run_ids(&state), ["live"]);
    assert!(!state.run_folder(old).exists());
}

#[test]
fn a_lost_key_is_not_replaced() {
    let (state, folder) = state();
    drop(state);
    fs::remove_file(folder.path().join(KEY_FILE)).unwrap();
    let reopened = State::open(folder.path(), Durability::ThrowAway);
    assert!(matches!(reopened, Err(StateError::UnusableKey { .. })));
}
