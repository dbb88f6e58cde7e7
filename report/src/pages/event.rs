//! `event.html`: one try of one test. A page opened from disk cannot fetch files, so its data is inside it, and
//! `event.js` draws it.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use maud::{Markup, PreEscaped, html};
use relux_files::FileError;
use relux_model::RelPath;
use relux_model::log;
use relux_model::output::visible;
use serde::Deserialize;

use super::{EVENT_PAGE, INDEX_PAGE, excerpts, page};
use crate::artifacts::is_folder;
use crate::summary::TestEntry;

/// Of a longer `events.json`, a page holds this much from each end.
const EVENTS_BUDGET: usize = 4 << 20;

/// The most that one line of it may be. The last one is the longest: it lists every source line that ran.
pub(crate) const MAX_EVENT_LINE: u64 = 16 << 20;

/// Writes the page of the last try, and of each earlier one.
pub(crate) fn write_event_pages(
    run_dir: &Path,
    log_dir: &RelPath,
    test: &TestEntry,
) -> Result<(), FileError> {
    let folder = run_dir.join(log_dir);
    for number in (1..=earlier_tries(&folder, test)).map(Some).chain([None]) {
        let path = number
            .map_or(folder.clone(), |it| folder.join(log::attempt_folder(it)))
            .join(EVENT_PAGE);
        let page = event_page(&folder, log_dir.as_path().iter().count(), test, number)
            .map_err(FileError::at(&folder))?;
        // An agent may have sent anything under this name, a link included.
        let _ = fs::remove_file(&path);
        File::create_new(&path)
            .and_then(|mut file| file.write_all(page.0.as_bytes()))
            .map_err(FileError::at(&path))?;
    }
    Ok(())
}

/// How many the test's log folder holds.
pub fn earlier_tries(folder: &Path, test: &TestEntry) -> u32 {
    (1..=test.flaky_retries)
        .take_while(|&number| is_folder(&folder.join(log::attempt_folder(number))))
        .count() as u32
}

/// The page of an earlier try, or with `None` of the last. The log folder lies `depth` below the run's index.
pub fn event_page(
    folder: &Path,
    depth: usize,
    test: &TestEntry,
    number: Option<u32>,
) -> io::Result<Markup> {
    let (earlier, to_last) = (
        earlier_tries(folder, test),
        if number.is_some() { "../" } else { "" },
    );
    let up = format!("{to_last}{}", "../".repeat(depth));
    let navigation = html! {
        nav {
            a href={ (up) (INDEX_PAGE) } { "← All tests" }
            @for other in (1..=earlier + 1).filter(|_| earlier > 0) {
                @let inside = if other > earlier { String::new() } else { log::attempt_folder(other) + "/" };
                a.current[other == number.unwrap_or(earlier + 1)] href={ (to_last) (inside) (EVENT_PAGE) } { "Attempt " (other) }
            }
            @for reason in test.timeline.iter().filter_map(|stint| stint.lost.as_ref()) {
                span.tag { "An earlier attempt left no log: " (visible(reason)) }
            }
            @for folder in test.warm_logs.iter().filter(|_| number.is_none()) {
                a href={ (up) (crate::href(folder)) "/" (EVENT_PAGE) } { "Logs and artifacts of " (folder) }
            }
            a href=(log::FILE_NAME) { (log::FILE_NAME) }
        }
    };
    render(
        &number.map_or(folder.to_owned(), |it| folder.join(log::attempt_folder(it))),
        &test.name,
        &up,
        navigation,
    )
}

/// A warm effect's log is not whole if the run was cut short. It then gets no page, and the run is none the worse.
pub(crate) fn write_warm_pages(run_dir: &Path) {
    for entry in fs::read_dir(run_dir.join(log::WARM))
        .into_iter()
        .flatten()
        .flatten()
        .filter(|it| is_folder(&it.path()))
    {
        let stand_in = TestEntry {
            name: entry.file_name().to_string_lossy().into_owned(),
            ..TestEntry::default()
        };
        let _ = RelPath::new(Path::new(log::WARM).join(entry.file_name()))
            .and_then(|log_dir| Ok(write_event_pages(run_dir, &log_dir, &stand_in)?));
    }
}

fn render(folder: &Path, title: &str, up: &str, navigation: Markup) -> io::Result<Markup> {
    let events = read_events(open_plain(&folder.join(log::FILE_NAME))?)?;
    let outputs = serde_json::to_string(&excerpts::of_shells(folder, &events)?)?;
    // JSON has a `<` only inside a string, where this escape means the same. Without one, nothing can end the element.
    let data = |id: &str, json: &str| html! { script id=(id) type="application/json" { (PreEscaped(json.replace('<', "\\u003c"))) } };
    let body = html! {
        (navigation)
        div #viewer { noscript { "This page needs JavaScript. The same facts are in events.json and the shell logs beside it." } }
        (data("events", &events))
        (data("outputs", &outputs))
    };
    Ok(page(
        &visible(title),
        up,
        &["terminal.js", "model.js", "event.js"],
        body,
    ))
}

/// Opens a regular file. A link is refused: it would let an agent put any file of this machine into a report.
pub(crate) fn open_plain(path: &Path) -> io::Result<File> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(io::Error::other(format!(
            "{} is not a regular file",
            path.display()
        )));
    }
    File::open(path)
}

/// The file's text. It has a record on each line, so the middle of a huge one can be left out without parsing it.
fn read_events(file: File) -> io::Result<String> {
    let (mut reader, mut head) = (BufReader::new(file), String::new());
    let (mut tail, mut tail_size, mut left_out) = (VecDeque::new(), 0, 0);
    loop {
        let mut line = String::new();
        if reader.by_ref().take(MAX_EVENT_LINE).read_line(&mut line)? == 0 {
            break;
        } else if head.len() < EVENTS_BUDGET {
            head += &line;
            continue;
        }
        // The newest line does not count, so that the long last one never pushes out the steps that led to the end.
        while tail_size > EVENTS_BUDGET {
            tail_size -= tail
                .pop_front()
                .map_or(tail_size, |oldest: String| oldest.len());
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
        head += &format!(
            "{},\n",
            serde_json::json!({ "kind": "warning", "span": 0, "text": text })
        );
    }
    head.extend(tail);
    Ok(head)
}

/// The parts of `events.json` that say where output is.
#[derive(Deserialize)]
pub(super) struct Outline<E> {
    pub events: E,
    pub shells: Vec<ShellFile>,
}

#[derive(Deserialize)]
pub(super) struct ShellFile {
    pub log: String,
    pub start: u64,
    pub bytes: u64,
    #[serde(default)]
    pub raw: bool,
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
        let events = serde_json::from_str::<Outline<Vec<serde_json::Value>>>(&text)
            .unwrap()
            .events;
        assert!(text.len() < 2 * EVENTS_BUDGET + 5000);
        assert_eq!(
            (&events[0]["n"], &events[events.len() - 1]["n"]),
            (&0.into(), &11_999.into())
        );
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
