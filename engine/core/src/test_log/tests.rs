//! Logs written to a temporary folder, and read back as JSON.

use serde_json::{Value, json};

use super::*;

fn host(folder: &Path) -> HostContext {
    HostContext::for_test(folder.to_owned(), Mask::new(["hunter2"]).unwrap())
}

#[test]
fn a_finished_log_is_one_json_object_with_no_secret_in_it() {
    let folder = tempfile::tempdir().unwrap();
    let host = host(folder.path());
    let log = TestLog::create(folder.path().to_owned(), &host).unwrap();
    fs::write(log.artifacts().join("kept"), "").unwrap();

    let (shell, _) = log.add_shell("Main shell", "test");
    let length = Rc::new(Cell::new(3));
    log.follow_output(shell, 0, length.clone());
    let source = Source::new("a".to_owned(), "login hunter2".to_owned());
    let at = Some((&source, Span::new(0, 5)));
    log.warn(0, at, "first".to_owned());
    log.warn(0, at, "again, with hunter2".to_owned());
    length.set(9);

    let warnings = log
        .finish(host.info("id", "name", "a", 1), &Verdict::Pass)
        .unwrap();
    assert_eq!(warnings.len(), 1, "one place gets one warning");

    let text = fs::read_to_string(folder.path().join(log::FILE_NAME)).unwrap();
    assert!(text.contains("again, with *******"), "{text}");
    assert!(!text.contains("hunter2"), "{text}");
    let json: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(json["events"][0]["seen"], json!([[0, 3]]));
    assert_eq!(json["events"][1]["seen"], Value::Null);
    assert_eq!(json["shells"][0]["log"], "shell-1-main-shell.log");
    assert_eq!(json["shells"][0]["bytes"], 9);
    assert_eq!(json["artifacts"], json!(["kept"]));
}

#[test]
fn a_folder_that_cannot_be_made_is_named_and_is_the_hosts_fault() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let folder = file.path().join("log");
    let error = TestLog::create(folder.clone(), &host(file.path()))
        .err()
        .unwrap();
    assert_eq!(error.fault(), Fault::Host);
    assert!(
        error
            .to_string()
            .starts_with(&format!("{}: ", folder.display()))
    );
}
