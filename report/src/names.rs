//! The names of the pages, which every report links to.

/// The page of a whole run, in its run directory.
pub const INDEX_PAGE: &str = "index.html";

/// The page of one try of one test, in its log folder.
pub const EVENT_PAGE: &str = "event.html";
