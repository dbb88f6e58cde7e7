//! A run's logs and artifacts, at the paths that they have in its run directory.
//!
//! Only a page that is rendered here may run a script. Whatever comes from an agent is sent in a sandbox, whatever it
//! is called, and never as a script.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use axum::Extension;
use axum::body::Body;
use axum::extract::{self, State};
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use maud::html;
use relux_model::ids::RunKey;
use relux_model::log;
use relux_model::output::visible;
use relux_model::{Bundle, RelPath};
use relux_report::pages::{self, ASSET_FOLDER, EVENT_PAGE};
use relux_report::summary::TestEntry;
use relux_report::{href, join_agent_files};
use tempfile::TempDir;

use super::api::Who;
use super::{Answer, AppState, With, missing};
use crate::server::desk::{Refusal, Right};
use crate::server::live::lock;

/// How many sets of files are kept unpacked, and how large each may be.
const SHELVED: usize = 4;
const MAX_UNPACKED: u64 = 1 << 30;

const MAX_LISTED: usize = 5000;

const SANDBOX: &str =
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// All else is plain text or a download.
const TYPES: [(&str, &str); 7] = [
    ("html", "text/html; charset=utf-8"),
    ("htm", "text/html; charset=utf-8"),
    ("svg", "image/svg+xml"),
    ("png", "image/png"),
    ("jpg", "image/jpeg"),
    ("jpeg", "image/jpeg"),
    ("gif", "image/gif"),
];

/// One test's bundle with no name, or each agent's share of the run with that agent's.
type Bundles = Vec<(String, Bundle)>;

pub(super) struct Shelf {
    folder: PathBuf,
    unpacked: Mutex<VecDeque<(Bundles, Arc<TempDir>)>>,
}

impl Shelf {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            unpacked: Mutex::default(),
        }
    }
}

pub(super) async fn serve(
    State(site): With,
    Extension(grant): Who,
    extract::Path((id, path)): extract::Path<(String, String)>,
) -> Answer<Response> {
    let run = site
        .shared
        .run_for(&grant, Right::Look, id.clone())
        .await?
        .key;
    if let Some(name) = path
        .strip_prefix(ASSET_FOLDER)
        .and_then(|rest| rest.strip_prefix('/'))
    {
        return super::asset(extract::Path(name.to_owned())).await;
    }
    let path = RelPath::new(path.trim_end_matches('/')).map_err(|_| missing())?;
    site.work(move |site| site.find(run, &id, path.as_path()))
        .await
}

fn absent() -> Refusal {
    Refusal::Missing("the run has no such file".to_owned())
}

impl AppState {
    fn find(&self, run: RunKey, id: &str, path: &Path) -> Result<Response> {
        let (bundles, home, test) = self.replay(run, |replay| {
            let log_dir = |test: usize| replay.plan.tests[test].log_dir.as_path();
            match replay
                .logs
                .iter()
                .find(|(test, _)| path.starts_with(log_dir(**test)))
            {
                Some((&test, &logs)) => (
                    vec![(String::new(), logs)],
                    log_dir(test).to_owned(),
                    Some(replay.tally.entry(test).clone()),
                ),
                None => (replay.shares.clone(), PathBuf::new(), None),
            }
        })?;
        let (root, inner) = (
            self.unpack(run, bundles, test.is_some())?,
            path.strip_prefix(&home)?,
        );
        // A link could lead anywhere on this machine.
        let is_link = |part: &Path| root.path().join(part).is_symlink();
        anyhow::ensure!(!inner.ancestors().any(is_link), absent());

        let (full, depth) = (root.path().join(inner), home.iter().count());
        let folder = inner.parent().filter(|_| inner.ends_with(EVENT_PAGE));
        let page = match (folder, &test) {
            (Some(folder), Some(test)) => {
                let mut tries = (1..=pages::earlier_tries(root.path(), test))
                    .map(Some)
                    .chain([None]);
                let number = tries.find(|number| {
                    folder == Path::new(&number.map(log::attempt_folder).unwrap_or_default())
                });
                number.map(|number| pages::event_page(root.path(), depth, test, number))
            }
            (Some(folder), None) if folder.parent() == Some(Path::new(log::WARM)) => {
                let stand_in = TestEntry {
                    name: folder.display().to_string(),
                    ..TestEntry::default()
                };
                Some(pages::event_page(
                    &root.path().join(folder),
                    2,
                    &stand_in,
                    None,
                ))
            }
            _ => None,
        };
        match page {
            Some(page) => Ok(Html(page.map_err(|_| absent())?.0).into_response()),
            None if full.is_dir() => listing(&full, id, path),
            None => download(File::open(&full).map_err(|_| absent())?, path),
        }
    }

    fn unpack(&self, run: RunKey, bundles: Bundles, is_a_tests: bool) -> Result<Arc<TempDir>> {
        let mut shelf = lock(&self.shelf.unpacked);
        if let Some((_, folder)) = shelf.iter().find(|(known, _)| *known == bundles) {
            return Ok(folder.clone());
        }
        let (folder, store) = (
            Arc::new(tempfile::tempdir_in(&self.shelf.folder)?),
            self.shared.state.results(run),
        );
        let unpack = |(agent, bundle): &(String, Bundle)| {
            let into = |to: &Path| {
                let packed = store.open_unchecked(&bundle.digest)?;
                io::Result::Ok(relux_files::bundle::unpack_within(
                    bundle,
                    MAX_UNPACKED,
                    packed,
                    to,
                )?)
            };
            if is_a_tests {
                return into(folder.path());
            }
            let share = tempfile::tempdir_in(&self.shelf.folder)?;
            into(share.path()).and_then(|()| join_agent_files(share.path(), folder.path(), agent))
        };
        if !is_a_tests {
            fs::create_dir(folder.path().join(log::ARTIFACTS))?;
        }
        bundles
            .iter()
            .try_for_each(unpack)
            .context("these files cannot be shown here; `relux fleet fetch` gets them")?;
        shelf.truncate(SHELVED - 1);
        shelf.push_front((bundles, folder.clone()));
        Ok(folder)
    }
}

fn listing(folder: &Path, id: &str, path: &Path) -> Result<Response> {
    let mut names = Vec::from_iter(
        fs::read_dir(folder)?
            .flatten()
            .take(MAX_LISTED)
            .map(|entry| entry.file_name()),
    );
    names.sort();
    let title = visible(&path.to_string_lossy()).into_owned();
    let body = html! {
        nav { a href={ "/runs/" (id) "/index.html" } { "← All tests" } }
        h1 { (title) }
        @for name in &names { p { a href={ "/runs/" (id) "/" (href(path.join(name))) } { (visible(&name.to_string_lossy())) } } }
        @if names.is_empty() { p.muted { "This folder is empty." } }
    };
    Ok(Html(pages::page(&title, "/", &[], body).0).into_response())
}

fn download(mut file: File, path: &Path) -> Result<Response> {
    let (size, first) = (file.metadata()?.len(), piece(&mut file)?);
    let known = TYPES.iter().find(|(extension, _)| {
        path.extension()
            .is_some_and(|it| it.eq_ignore_ascii_case(extension))
    });
    let other = if first.contains(&0) {
        "application/octet-stream"
    } else {
        "text/plain; charset=utf-8"
    };
    let pieces = futures_util::stream::try_unfold((file, first), async |(mut file, ready)| {
        let (next, file) = tokio::task::spawn_blocking(move || (piece(&mut file), file)).await?;
        io::Result::Ok((!ready.is_empty()).then_some((ready, (file, next?))))
    });
    let headers = [
        (header::CONTENT_TYPE, known.map_or(other, |it| it.1)),
        (header::CONTENT_SECURITY_POLICY, SANDBOX),
    ];
    Ok((
        headers,
        [(header::CONTENT_LENGTH, size.to_string())],
        Body::from_stream(pieces),
    )
        .into_response())
}

fn piece(file: &mut File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(64 << 10).read_to_end(&mut bytes).map(|_| bytes)
}
