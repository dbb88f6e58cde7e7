//! What the driver needs of whatever shows a run to a person.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use relux_model::event::Event;
use relux_model::plan::Plan;
use relux_model::status::Status;
use relux_report::Summary;
use relux_report::summary::TestEntry;
use tokio::time::Instant;

use crate::Shipping;

/// Shows a run. A view decides nothing: the files and the status are the same without it.
pub trait View {
    /// A round is about to begin. An error ends the run before any of its tests start.
    fn begin_round(&mut self, round: &RoundStart<'_>) -> io::Result<()>;

    /// Shows an event. One about a test comes with that test's entry, as it is after the event.
    fn show(&mut self, event: &Event, entry: Option<&TestEntry>);

    /// Shows a message about this client.
    fn note(&mut self, text: &str);

    /// Shows how the upload of the suite is going.
    fn show_shipping(&mut self, _shipping: &Shipping) {}

    /// A standing coordinator has stored the run under this id.
    fn show_submitted(&mut self, _run_id: &str) {}

    /// When a live display next wants [`Self::redraw`]. `None` if there is no such display.
    fn next_redraw(&self) -> Option<Instant> {
        None
    }

    /// Draws the live display again.
    fn redraw(&mut self) {}

    /// The round's last event has been shown.
    fn end_round(&mut self) {}

    /// Shows the result, once the run directory is written.
    fn finish(&mut self, end: &RunEnd<'_>);
}

/// A round that is about to begin.
pub struct RoundStart<'a> {
    /// Its tests, which events refer to by index.
    pub plan: &'a Arc<Plan>,
    /// The run directory.
    pub run_dir: &'a Path,
    /// Whether the tests run on agents, and not in this process.
    pub on_fleet: bool,
    /// Lines that the format wants shown first.
    pub remarks: &'a [String],
}

/// What a run has come to.
pub struct RunEnd<'a> {
    /// The results of this command's tests.
    pub summary: &'a Summary,
    /// All the results in the run directory. There are more if the run extends an earlier one.
    pub whole: &'a Summary,
    /// The status of `whole`, which the command exits with.
    pub status: Status,
    /// How long the run took.
    pub wall: Duration,
}
