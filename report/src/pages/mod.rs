//! The HTML pages. They open from disk, and load nothing but the files in `assets/` beside them. The dashboard
//! serves the same ones.
//!
//! A test's text reaches a page in two ways only: through maud, which escapes it, or as JSON that a script puts into
//! text nodes. The content security policy forbids inline scripts in case either ever slips.

mod effects;
mod event;
mod excerpts;
mod history;
mod index;
mod timeline;

use std::fs;
use std::path::Path;
use std::time::Duration;

use maud::{DOCTYPE, Markup, html};
use relux_files::FileError;

use crate::ReportError;

pub(crate) use event::{MAX_EVENT_LINE, open_plain, write_event_pages, write_warm_pages};
pub use event::{earlier_tries, event_page};
pub use history::{write_history, write_history_page};
pub use index::write_index;
pub use index::{heading, results};

pub use crate::names::{EVENT_PAGE, INDEX_PAGE};

pub const ASSET_FOLDER: &str = "assets";
pub const ASSETS: [(&str, &str); 5] = [
    ("style.css", include_str!("../../assets/style.css")),
    ("filter.js", include_str!("../../assets/filter.js")),
    ("terminal.js", include_str!("../../assets/terminal.js")),
    ("model.js", include_str!("../../assets/model.js")),
    ("event.js", include_str!("../../assets/event.js")),
];

const POLICY: &str = "default-src 'none'; script-src 'self' file:; style-src 'self' file: 'unsafe-inline'; connect-src 'self'; img-src data:";

pub fn write_assets(folder: &Path) -> Result<(), ReportError> {
    let folder = folder.join(ASSET_FOLDER);
    let write_all = |()| {
        ASSETS
            .iter()
            .try_for_each(|(name, text)| fs::write(folder.join(name), text))
    };
    fs::create_dir_all(&folder)
        .and_then(write_all)
        .map_err(FileError::at(&folder))?;
    Ok(())
}

/// `up` leads from the page to the folder that holds the assets.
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

/// A page that only shows a text.
pub fn write_text_page(path: &Path, title: &str, text: &str) -> Result<(), ReportError> {
    write_assets(path.parent().unwrap_or(path))?;
    let lines = text.lines().map(relux_model::output::visible);
    let body =
        html! { header { h1 { (title) } } main { pre { @for line in lines { (line) "\n" } } } };
    fs::write(path, page(title, "", &[], body).0).map_err(FileError::at(path))?;
    Ok(())
}

pub fn milliseconds(ms: u64) -> String {
    if ms < 1000 {
        format!("{ms} ms")
    } else {
        crate::format_duration(Duration::from_millis(ms))
    }
}

/// A search box, and a menu of `agents` if there are several. `filter.js` applies them to the page's `[data-row]`s.
fn filters<'a>(agents: impl Iterator<Item = &'a str>, extra: Markup) -> Markup {
    let agents: std::collections::BTreeSet<&str> = agents.collect();
    html! {
        div.filters {
            input #search type="search" placeholder="Search tests  ( / )" aria-label="Search tests";
            (extra)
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
