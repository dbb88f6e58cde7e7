//! `event.html`: one try of one test. A page opened from disk cannot fetch files, so its data is
//! inside it, and `event.js` draws it.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use maud::{Markup, PreEscaped, html};
use relux_files::{FileError, is_folder};
use relux_model::log;
use relux_model::output::visible;

use super::{EVENT_PAGE, INDEX_PAGE, excerpts, page};
use crate::href;
use crate::steps::{open_plain, read_line};
use crate::summary::TestEntry;

/// Of a longer `events.json`, a page holds this much from each end.
const EVENTS_BUDGET: usize = 4 << 20;

/// Writes the page of each try of a test. `log_dir` is its log folder, from `run_dir`.
pub(crate) fn write_event_pages(
    run_dir: &Path,
    log_dir: &Path,
    test: &TestEntry,
) -> Result<(), FileError> {
    let folder = run_dir.join(log_dir);
    let depth = log_dir.iter().count();
    let earlier = (1..=earlier_tries(&folder, test)).map(Some);
    for number in earlier.chain([None]) {
        let page = event_page(&folder, depth, test, number)?;
        let path = folder_of_try(&folder, number).join(EVENT_PAGE);
        // An agent may have sent anything under this name, a link included. If that cannot be
        // removed, making the file fails.
        let _ = fs::remove_file(&path);
        let mut file = File::create_new(&path).map_err(FileError::at(&path))?;
        file.write_all(page.0.as_bytes())
            .map_err(FileError::at(&path))?;
    }
    Ok(())
}

/// Writes a page for each set of warm effects. Such a log is not whole if the run was cut short. It
/// then gets no page, and the run is none the worse.
pub(crate) fn write_warm_pages(run_dir: &Path) {
    // Most runs have no warm effects, and so no such folder.
    let Ok(entries) = fs::read_dir(run_dir.join(log::WARM)) else {
        return;
    };
    for entry in entries.flatten().filter(|entry| is_folder(&entry.path())) {
        let log_dir = Path::new(log::WARM).join(entry.file_name());
        let stand_in = TestEntry {
            name: entry.file_name().to_string_lossy().into_owned(),
            ..TestEntry::default()
        };
        if let Err(error) = write_event_pages(run_dir, &log_dir, &stand_in) {
            tracing::debug!(%error, "a warm effect's log gets no page");
        }
    }
}

/// How many tries before the last one the test's log folder holds.
pub fn earlier_tries(folder: &Path, test: &TestEntry) -> u32 {
    (1..=test.flaky_retries)
        .take_while(|&number| is_folder(&folder.join(log::attempt_folder(number))))
        .count() as u32
}

/// The folder of the earlier try `number`, or with `None` of the last try.
fn folder_of_try(log_folder: &Path, number: Option<u32>) -> PathBuf {
    match number {
        Some(number) => log_folder.join(log::attempt_folder(number)),
        None => log_folder.to_owned(),
    }
}

/// The page of the earlier try `number`, or with `None` of the last try. The test's log folder,
/// `folder`, lies `depth` folders below the run's index.
pub fn event_page(
    folder: &Path,
    depth: usize,
    test: &TestEntry,
    number: Option<u32>,
) -> Result<Markup, FileError> {
    let up = "../".repeat(depth + usize::from(number.is_some()));
    let data = page_data(&folder_of_try(folder, number)).map_err(FileError::at(folder))?;
    let body = html! {
        (navigation(test, earlier_tries(folder, test), number, &up))
        div #viewer {
            noscript {
                "This page needs JavaScript. "
                "The same facts are in events.json and the shell logs beside it."
            }
        }
        (data)
    };
    let scripts = ["terminal.js", "model.js", "event.js"];
    Ok(page(&visible(&test.name), &up, &scripts, body))
}

/// The links at the top of the page of try `shown`. `up` leads to the run directory.
fn navigation(test: &TestEntry, earlier_tries: u32, shown: Option<u32>, up: &str) -> Markup {
    let last = earlier_tries + 1;
    let to_log_folder = if shown.is_some() { "../" } else { "" };
    let link_to = |number: u32| {
        if number == last {
            format!("{to_log_folder}{EVENT_PAGE}")
        } else {
            format!(
                "{to_log_folder}{}/{EVENT_PAGE}",
                log::attempt_folder(number)
            )
        }
    };
    html! {
        nav {
            a href={ (up) (INDEX_PAGE) } { "← All tests" }
            @if earlier_tries > 0 {
                @for number in 1..=last {
                    a.current[number == shown.unwrap_or(last)] href=(link_to(number)) {
                        "Attempt " (number)
                    }
                }
            }
            @for reason in test.timeline.iter().filter_map(|attempt| attempt.lost.as_ref()) {
                span.tag { "An earlier attempt left no log: " (visible(reason)) }
            }
            @if shown.is_none() {
                @for folder in &test.warm_logs {
                    a href={ (up) (href(folder)) "/" (EVENT_PAGE) } {
                        "Logs and artifacts of " (folder)
                    }
                }
            }
            a href=(log::FILE_NAME) { (log::FILE_NAME) }
        }
    }
}

/// The elements from which `event.js` reads the steps and the shells' output of the try in
/// `folder`.
fn page_data(folder: &Path) -> io::Result<Markup> {
    let events = read_events(open_plain(&folder.join(log::FILE_NAME))?)?;
    let shells = excerpts::of_shells(folder, &events)?;
    let outputs = serde_json::to_string(&shells.excerpts)?;
    let screens = serde_json::to_string(&shells.screens)?;
    // JSON has a `<` only inside a string, where this escape means the same. Without one, nothing
    // can end the element.
    let embedded = |json: &str| PreEscaped(json.replace('<', "\\u003c"));
    Ok(html! {
        script id="events" type="application/json" { (embedded(&events)) }
        script id="outputs" type="application/json" { (embedded(&outputs)) }
        @if !shells.screens.is_empty() {
            script id="screens" type="application/json" { (embedded(&screens)) }
        }
    })
}

/// The text of an `events.json`. It has a record on each line, so the middle of a huge one can be
/// left out without parsing it.
fn read_events(file: File) -> io::Result<String> {
    let mut reader = BufReader::new(file);
    let mut head = String::new();
    let mut tail: VecDeque<String> = VecDeque::new();
    let mut tail_size = 0;
    let mut left_out = 0;
    loop {
        let mut line = String::new();
        if read_line(&mut reader, &mut line)? == 0 {
            break;
        }
        if head.len() < EVENTS_BUDGET {
            head += &line;
            continue;
        }
        // The newest line does not count, so that the long last one never pushes out the steps that
        // led to the end.
        while tail_size > EVENTS_BUDGET
            && let Some(oldest) = tail.pop_front()
        {
            tail_size -= oldest.len();
            left_out += 1;
        }
        tail_size += line.len();
        tail.push_back(line);
    }

    if left_out > 0 {
        let text = format!(
            "{left_out} steps are left out here; {} has them all",
            log::FILE_NAME
        );
        let record = serde_json::json!({ "kind": "warning", "span": 0, "text": text });
        head += &format!("{record},\n");
    }
    head.extend(tail);
    Ok(head)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_log_keeps_its_ends_and_stays_json() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let records: Vec<String> = (0..12_000)
            .map(|n| format!(r#"{{"n":{n},"text":"{}"}}"#, "x".repeat(1000)))
            .collect();
        write!(
            file,
            "{{\"events\":[\n{}\n],\"shells\":[]}}\n",
            records.join(",\n")
        )
        .unwrap();
        let text = read_events(file.reopen().unwrap()).unwrap();
        let json: serde_json::Value = serde_json::from_str(&text).unwrap();
        let events = json["events"].as_array().unwrap();
        assert!(text.len() < 2 * EVENTS_BUDGET + 5000);
        assert_eq!(events[0]["n"], 0);
        assert_eq!(events[events.len() - 1]["n"], 11_999);
        let gap = events
            .iter()
            .find(|event| event["kind"] == "warning")
            .unwrap();
        assert!(
            gap["text"]
                .as_str()
                .unwrap()
                .starts_with(&format!("{} steps", 12_001 - events.len()))
        );
    }
}
