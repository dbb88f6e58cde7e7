//! The HTML pages. They open from disk, and load nothing but the files in `assets/` beside them.
//! The dashboard serves the same ones.
//!
//! A test's text reaches a page in two ways only: through maud, which escapes it, or as JSON that a
//! script puts into text nodes. The content security policy forbids inline scripts in case either
//! ever slips.

mod effects;
mod event;
mod excerpts;
mod history;
mod index;
mod screens;
mod timeline;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use maud::{DOCTYPE, Markup, html};
use relux_files::FileError;
use relux_model::output::visible;

pub use event::{earlier_tries, event_page};
pub(crate) use event::{write_event_pages, write_warm_pages};
pub use history::write_history;
pub use index::{Heading, RunPhase, run_heading, run_results, write_index};

pub use crate::names::{EVENT_PAGE, INDEX_PAGE};
use crate::{ReportError, format_duration};

/// The folder, beside a run's index, that has the pages' scripts and styles.
pub const ASSET_FOLDER: &str = "assets";

/// The name and the text of each file in [`ASSET_FOLDER`].
pub const ASSETS: [(&str, &str); 5] = [
    ("style.css", include_str!("../../assets/style.css")),
    ("filter.js", include_str!("../../assets/filter.js")),
    ("terminal.js", include_str!("../../assets/terminal.js")),
    ("model.js", include_str!("../../assets/model.js")),
    ("event.js", include_str!("../../assets/event.js")),
];

const POLICY: &str = "default-src 'none'; script-src 'self' file:; \
    style-src 'self' file: 'unsafe-inline'; connect-src 'self'; img-src data:";

/// Writes the scripts and styles for the pages in `folder` and below it.
pub fn write_assets(folder: &Path) -> Result<(), ReportError> {
    let folder = folder.join(ASSET_FOLDER);
    fs::create_dir_all(&folder).map_err(FileError::at(&folder))?;
    for (name, text) in ASSETS {
        fs::write(folder.join(name), text).map_err(FileError::at(&folder))?;
    }
    Ok(())
}

/// A whole page round `body`. `up` leads from the page to the folder that holds [`ASSET_FOLDER`].
pub fn page(title: &str, up: &str, scripts: &[&str], body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (title) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href={ (up) (ASSET_FOLDER) "/style.css" };
                @for script in scripts {
                    script defer src={ (up) (ASSET_FOLDER) "/" (script) } {}
                }
            }
            body { (body) }
        }
    }
}

/// Writes a page that only shows a text, and the assets beside it.
pub fn write_text_page(path: &Path, title: &str, text: &str) -> Result<(), ReportError> {
    write_assets(path.parent().unwrap_or(path))?;
    let body = html! {
        header { h1 { (title) } }
        main { pre { @for line in text.lines() { (visible(line)) "\n" } } }
    };
    save(path, page(title, "", &[], body))
}

fn save(path: &Path, page: Markup) -> Result<(), ReportError> {
    Ok(fs::write(path, page.into_string()).map_err(FileError::at(path))?)
}

/// A number of milliseconds as pages show it: `12 ms` or `1.5 s`.
pub fn milliseconds(ms: u64) -> String {
    if ms < 1000 {
        format!("{ms} ms")
    } else {
        format_duration(Duration::from_millis(ms))
    }
}

/// A search box, the `toggles`, and a menu of `agents` if there are several. `filter.js` applies
/// them to the page's `[data-row]`s.
fn filters<'a>(agents: impl Iterator<Item = &'a str>, toggles: Markup) -> Markup {
    let agents: BTreeSet<&str> = agents.collect();
    html! {
        div.filters {
            input #search type="search" placeholder="Search tests  ( / )" aria-label="Search tests";
            (toggles)
            @if agents.len() > 1 {
                select #agent aria-label="Host" {
                    option value="" { "All hosts" }
                    @for agent in agents { option value=(agent) { (agent) } }
                }
            }
            span #shown .muted {}
        }
    }
}
