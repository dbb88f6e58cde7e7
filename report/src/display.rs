//! Paths and durations as reports and the console show them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

/// A path as it stands in a link.
pub fn href(path: impl AsRef<Path>) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b'~');
    percent_encode(path.as_ref().as_os_str().as_bytes(), ESCAPED).to_string()
}

/// The `file://` address of an absolute path.
pub fn file_url(path: &Path) -> String {
    format!("file://{}", href(path))
}

/// A duration as `8.1 ms` or `5.0 s`. Scripts match this form, so minutes are never used.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    // Anything longer would be rounded to `1000.0 ms`.
    if seconds < 0.99995 {
        format!("{:.1} ms", seconds * 1000.0)
    } else {
        format!("{seconds:.1} s")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_escapes_what_a_browser_would_misread() {
        assert_eq!(
            file_url(Path::new("/a b/#é.html")),
            "file:///a%20b/%23%C3%A9.html"
        );
    }

    #[test]
    fn a_duration_is_in_milliseconds_or_seconds() {
        assert_eq!(format_duration(Duration::from_micros(999_900)), "999.9 ms");
        assert_eq!(format_duration(Duration::from_micros(999_960)), "1.0 s");
        assert_eq!(format_duration(Duration::from_secs(600)), "600.0 s");
    }
}
