//! The frame of every page, and the pieces that several pages use.

use axum::response::Html;
use maud::{Markup, html};
use relux_model::output::visible;
use relux_report::pages;
use relux_wire::request::Grant;

use crate::server::http::views::QueuedTests;
use crate::util::wall_clock;

pub(super) const FLEET_TITLE: &str = "Fleet";
pub(super) const RUNS_TITLE: &str = "Runs";
pub(super) const INSIGHTS_TITLE: &str = "Tests and hosts";

/// The title and path of each page in the menu.
const MENU: [(&str, &str); 3] = [
    (FLEET_TITLE, "/"),
    (RUNS_TITLE, "/runs"),
    (INSIGHTS_TITLE, "/insights"),
];

/// The most rows of the queue, and the most tests in a row, that a page shows. The API has them
/// all.
const MAX_QUEUED_SHOWN: usize = 200;

/// A whole page: the menu, a place for `live.js` to report trouble, and `body`.
pub(super) fn page(grant: &Grant, title: &str, scripts: &[&str], body: Markup) -> Html<String> {
    let role = grant.role.name();
    let body = html! {
        nav.site {
            strong { "Relux Fleet" }
            @for (name, link) in MENU { a.current[name == title] href=(link) { (name) } }
            form method="post" action="/signout" {
                span.muted { (visible(&grant.name)) @if grant.name != role { " · " (role) } " " }
                button.action { "Sign out" }
            }
        }
        p #trouble .callout.fail role="alert" hidden {}
        (body)
    };
    let scripts = [&["live.js"], scripts].concat();
    Html(pages::page(title, "/", &scripts, body).0)
}

/// A table with the cells that `cells` makes for each item, or the text `empty` if there is none.
///
/// On a narrow screen there is no header, and a cell with a `title` shows that before its content.
pub(super) fn table<T>(
    empty: &str,
    columns: &[&str],
    items: impl IntoIterator<Item = T>,
    cells: impl Fn(T) -> Markup,
) -> Markup {
    let rows: Vec<Markup> = items.into_iter().map(cells).collect();
    html! {
        @if rows.is_empty() {
            p.muted { (empty) }
        } @else {
            table.list {
                thead { tr { @for column in columns { th { (column) } } } }
                tbody { @for row in rows { tr { (row) } } }
            }
        }
    }
}

/// One coloured stretch of a [`meter`].
pub(super) struct MeterPart {
    /// The CSS class that gives the colour.
    pub class: &'static str,
    pub count: usize,
}

/// A bar that shows how much of `whole` each part is.
pub(super) fn meter(parts: &[MeterPart], whole: usize) -> Markup {
    html! {
        span.meter {
            @for part in parts {
                span.(part.class) style={ "width:" (part.count * 100 / whole.max(1)) "%" } {}
            }
        }
    }
}

/// How long ago a time was, in words. `time` is in seconds since 1970.
pub(super) fn ago(time: u64) -> String {
    describe_age(wall_clock().as_secs().saturating_sub(time))
}

fn describe_age(seconds: u64) -> String {
    match seconds {
        0..60 => "just now".to_owned(),
        60..7200 => format!("{} min ago", seconds / 60),
        7200..172_800 => format!("{} h ago", seconds / 3600),
        _ => format!("{} days ago", seconds / 86400),
    }
}

pub(super) fn queue_table(queue: &[QueuedTests]) -> Markup {
    table(
        "No test is waiting.",
        &["Why they wait", "Run", "Tests"],
        queue.iter().take(MAX_QUEUED_SHOWN),
        queue_cells,
    )
}

fn queue_cells(group: &QueuedTests) -> Markup {
    html! {
        td { (visible(&group.reason)) }
        td { code { (group.run) } }
        td {
            details data-key={ (group.run) (group.reason) } {
                summary { (group.count) @if group.count == 1 { " test" } @else { " tests" } }
                @for test in group.tests.iter().take(MAX_QUEUED_SHOWN) {
                    div { code { (visible(test)) } }
                }
                @if group.tests.len() > MAX_QUEUED_SHOWN { "…" }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_takes_the_next_unit_only_from_two_of_it() {
        assert_eq!(describe_age(59), "just now");
        assert_eq!(describe_age(7199), "119 min ago");
        assert_eq!(describe_age(7200), "2 h ago");
        assert_eq!(describe_age(172_800), "2 days ago");
    }
}
