//! A run's logs and artifacts, at the paths that they have in its run directory.
//!
//! Only a page that is rendered here may run a script. Whatever comes from an agent is sent in a
//! sandbox, whatever it is called, and never as a script.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use axum::Extension;
use axum::body::Body;
use axum::extract::{self, State};
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use maud::html;
use relux_files::FileError;
use relux_model::ids::RunKey;
use relux_model::output::visible;
use relux_model::{RelPath, log};
use relux_report::href;
use relux_report::pages::{self, ASSET_FOLDER, EVENT_PAGE};
use relux_report::summary::TestEntry;
use tokio::task::spawn_blocking;

use super::replay::Replay;
use super::unpack_cache::FileSet;
use super::{App, AppState, Caller, HttpError, HttpResult, asset_named};
use crate::server::authz::Right;

/// The most entries of a folder that are listed.
const MAX_LISTED: usize = 5000;

/// How much of a file is read at a time.
const CHUNK_BYTES: u64 = 64 << 10;

/// How far below the run directory the logs of a warm effect are.
const WARM_EFFECT_DEPTH: usize = 2;

/// The content security policy for all that comes from an agent.
const SANDBOX: &str =
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// Content types by extension. All else is plain text or a download.
const CONTENT_TYPES: [(&str, &str); 7] = [
    ("html", "text/html; charset=utf-8"),
    ("htm", "text/html; charset=utf-8"),
    ("svg", "image/svg+xml"),
    ("png", "image/png"),
    ("jpg", "image/jpeg"),
    ("jpeg", "image/jpeg"),
    ("gif", "image/gif"),
];

pub(super) async fn serve(
    State(app): App,
    Extension(grant): Caller,
    extract::Path((id, path)): extract::Path<(String, String)>,
) -> HttpResult<Response> {
    let run = app
        .shared
        .authorized_run(&grant, Right::Look, &id)
        .await?
        .key;
    if let Some((ASSET_FOLDER, name)) = path.split_once('/') {
        return asset_named(name);
    }

    let path = RelPath::new(path.trim_end_matches('/')).map_err(|_| HttpError::NotFound)?;
    app.work(move |app| app.respond_with_file(run, &id, path.as_path()))
        .await
}

/// The part of a run directory that a path lies in.
struct Location {
    files: FileSet,
    /// Where those files are in the run directory.
    folder: PathBuf,
    /// The test whose files they are, unless they are the run's own.
    test: Option<TestEntry>,
}

impl Location {
    fn of(path: &Path, replay: &Replay) -> Self {
        for (&test, &bundle) in &replay.logs {
            let log_dir = replay.plan.tests[test].log_dir.as_path();
            if path.starts_with(log_dir) {
                return Self {
                    files: FileSet::Test(bundle),
                    folder: log_dir.to_owned(),
                    test: Some(replay.tally.entry(test).clone()),
                };
            }
        }
        Self {
            files: FileSet::Run(replay.shares.clone()),
            folder: PathBuf::new(),
            test: None,
        }
    }
}

impl AppState {
    /// Answers with an event page, a folder's listing or a file. It blocks.
    fn respond_with_file(&self, run: RunKey, id: &str, path: &Path) -> HttpResult<Response> {
        let location = self.replay(run, |replay| Location::of(path, replay))?;
        let unpacked = self
            .unpacked
            .get(location.files, &self.shared.state.results(run))
            .map_err(HttpError::Unpack)?;
        let root = unpacked.path();
        let inner = path
            .strip_prefix(&location.folder)
            .map_err(|_| HttpError::NoSuchFile)?;

        // A link could lead anywhere on this machine.
        if inner.ancestors().any(|part| root.join(part).is_symlink()) {
            return Err(HttpError::NoSuchFile);
        }

        if inner.ends_with(EVENT_PAGE)
            && let Some(folder) = inner.parent()
        {
            let depth = location.folder.iter().count();
            let page = match &location.test {
                Some(test) => test_event_page(root, depth, folder, test)?,
                None => warm_effect_page(root, folder)?,
            };
            if let Some(page) = page {
                return Ok(page);
            }
        }

        let on_disk = root.join(inner);
        if on_disk.is_dir() {
            return listing(&on_disk, id, path);
        }
        download(&on_disk)
    }
}

/// The event page of the attempt whose logs are in `folder`. `None` if no attempt's are.
fn test_event_page(
    root: &Path,
    depth: usize,
    folder: &Path,
    test: &TestEntry,
) -> HttpResult<Option<Response>> {
    let is_last_attempt = folder.as_os_str().is_empty();
    let earlier_attempt = (1..=pages::earlier_tries(root, test))
        .find(|&number| folder == Path::new(&log::attempt_folder(number)));
    if !is_last_attempt && earlier_attempt.is_none() {
        return Ok(None);
    }
    event_page(root, depth, test, earlier_attempt).map(Some)
}

/// The event page of the warm effect whose logs are in `folder`. `None` if no effect's are.
fn warm_effect_page(root: &Path, folder: &Path) -> HttpResult<Option<Response>> {
    if folder.parent() != Some(Path::new(log::WARM)) {
        return Ok(None);
    }
    let stand_in = TestEntry {
        name: folder.display().to_string(),
        ..TestEntry::default()
    };
    event_page(&root.join(folder), WARM_EFFECT_DEPTH, &stand_in, None).map(Some)
}

fn event_page(
    logs: &Path,
    depth: usize,
    test: &TestEntry,
    attempt: Option<u32>,
) -> HttpResult<Response> {
    match pages::event_page(logs, depth, test, attempt) {
        Ok(page) => Ok(Html(page.0).into_response()),
        Err(error) => {
            tracing::debug!(%error, test = test.name, "cannot make an event page");
            Err(HttpError::NoSuchFile)
        }
    }
}

/// A page with a link to each entry of `folder`, which is at `path` in the run directory.
fn listing(folder: &Path, id: &str, path: &Path) -> HttpResult<Response> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)
        .map_err(FileError::at(folder))?
        .take(MAX_LISTED)
    {
        names.push(entry.map_err(FileError::at(folder))?.file_name());
    }
    names.sort();

    let title = visible(&path.to_string_lossy()).into_owned();
    let body = html! {
        nav { a href={ "/runs/" (id) "/index.html" } { "← All tests" } }
        h1 { (title) }
        @for name in &names {
            p {
                a href={ "/runs/" (id) "/" (href(path.join(name))) } {
                    (visible(&name.to_string_lossy()))
                }
            }
        }
        @if names.is_empty() { p.muted { "This folder is empty." } }
    };
    Ok(Html(pages::page(&title, "/", &[], body).0).into_response())
}

/// Sends a file in chunks, as fast as the viewer reads it.
fn download(path: &Path) -> HttpResult<Response> {
    let mut file = File::open(path).map_err(|_| HttpError::NoSuchFile)?;
    let size = file.metadata().map_err(FileError::at(path))?.len();
    let first = read_chunk(&mut file).map_err(FileError::at(path))?;
    let headers = [
        (header::CONTENT_TYPE, content_type(path, &first).to_owned()),
        (header::CONTENT_SECURITY_POLICY, SANDBOX.to_owned()),
        (header::CONTENT_LENGTH, size.to_string()),
    ];

    let chunks = futures_util::stream::try_unfold((file, first), async |(mut file, chunk)| {
        if chunk.is_empty() {
            return io::Result::Ok(None);
        }
        let read_next = move || read_chunk(&mut file).map(|next| (file, next));
        let rest = spawn_blocking(read_next).await??;
        Ok(Some((chunk, rest)))
    });
    Ok((headers, Body::from_stream(chunks)).into_response())
}

fn content_type(path: &Path, beginning: &[u8]) -> &'static str {
    if let Some(extension) = path.extension() {
        for (known, content_type) in CONTENT_TYPES {
            if extension.eq_ignore_ascii_case(known) {
                return content_type;
            }
        }
    }
    if beginning.contains(&0) {
        "application/octet-stream"
    } else {
        "text/plain; charset=utf-8"
    }
}

fn read_chunk(file: &mut File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(CHUNK_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_a_page_an_image_text_or_a_download_and_never_a_script() {
        let type_of = |name: &str, content: &[u8]| content_type(Path::new(name), content);
        assert_eq!(type_of("a.HTML", b""), "text/html; charset=utf-8");
        assert_eq!(type_of("a.png", b"\0"), "image/png");
        assert_eq!(type_of("a.js", b"run()"), "text/plain; charset=utf-8");
        assert_eq!(type_of("core", b"\x7fELF\0"), "application/octet-stream");
    }
}
