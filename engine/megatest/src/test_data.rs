//! Test data: the rows of measurements that a test loads, and the status that they give it.

use std::collections::BTreeMap;
use std::mem;

use crate::logpro::Operator;
use crate::records::{DataRow, JobRecord};

// A row has category, variable, value, expected value, tolerance, units, comment and status.
const VALUE: usize = 2;
const EXPECTED: usize = 3;
const TOLERANCE: usize = 4;
const STATUS: usize = 7;

/// Splits CSV into rows of trimmed fields. A quote may follow a blank, which stricter readers do
/// not allow.
pub fn read_csv(text: &str) -> Vec<Vec<String>> {
    text.trim_start_matches('\u{feff}')
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(read_csv_line)
        .collect()
}

fn read_csv_line(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut is_quoted = false;
    let mut chars = line.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '"' if is_quoted && chars.next_if_eq(&'"').is_some() => field.push('"'),
            '"' if is_quoted || field.trim().is_empty() => is_quoted = !is_quoted,
            ',' if !is_quoted => {
                fields.push(field.trim().to_owned());
                field.clear();
            }
            _ => field.push(c),
        }
    }
    fields.push(field.trim().to_owned());
    fields
}

/// Judges `rows` and adds them. A row replaces an earlier one of the same category and variable.
pub(crate) fn add_rows(record: &mut JobRecord, rows: Vec<Vec<String>>) {
    let earlier = mem::take(&mut record.data);
    let mut by_name = BTreeMap::new();
    for row in earlier.into_iter().chain(rows.into_iter().map(judge)) {
        let name = Vec::from_iter(row.fields.iter().take(VALUE).cloned());
        by_name.insert(name, row);
    }
    record.data = by_name.into_values().collect();
}

/// The status that its test data gives a job. A passing row does not undo a WARN or a FAIL.
pub(crate) fn status_by_data(record: &JobRecord) -> &str {
    let has_row = |has_passed| record.data.iter().any(|row| row.has_passed == has_passed);
    if has_row(Some(false)) {
        "FAIL"
    } else if has_row(Some(true)) && !matches!(record.status.as_str(), "WARN" | "FAIL") {
        "PASS"
    } else {
        &record.status
    }
}

/// A status that the row gives itself stands. Otherwise its numbers decide.
fn judge(mut fields: Vec<String>) -> DataRow {
    let given = fields.get(STATUS).map(|status| status.to_lowercase());
    fields.resize(STATUS, String::new());
    let has_passed = match given.as_deref() {
        None | Some("" | "n/a") => is_as_expected(&fields),
        Some("pass") => Some(true),
        Some("fail") => Some(false),
        Some(_) => None,
    };
    DataRow { fields, has_passed }
}

/// `None` unless the row has two numbers, and a tolerance that is a number or an inequality.
fn is_as_expected(fields: &[String]) -> Option<bool> {
    let value: f64 = fields[VALUE].parse().ok()?;
    let expected: f64 = fields[EXPECTED].parse().ok()?;
    if let Ok(tolerance) = fields[TOLERANCE].parse::<f64>() {
        return Some(expected - tolerance <= value && value <= expected + tolerance);
    }
    match Operator::from_symbol(&fields[TOLERANCE])? {
        Operator::Equal => None,
        inequality => Some(inequality.holds(value, expected)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_trimmed_and_may_be_quoted() {
        let rows = read_csv("\u{feff}a , \"b,\"\"c\" ,d\"e\n\n,");
        assert_eq!(rows, [vec!["a", "b,\"c", "d\"e"], vec!["", ""]]);
    }

    #[test]
    fn a_row_is_judged_by_its_own_status_or_else_by_its_numbers() {
        for (line, wanted) in [
            ("c,v,11,10,1", Some(true)),
            ("c,v,12,10,1,,,n/a", Some(false)),
            ("c,v,12,10,>", Some(true)),
            ("c,v,12,10,1,,,PASS", Some(true)),
            ("c,v,12,10,1,,,warn", None),
            ("c,v,10,10,=", None),
            ("c,v", None),
        ] {
            assert_eq!(judge(read_csv_line(line)).has_passed, wanted, "{line}");
        }
    }

    #[test]
    fn a_row_replaces_its_namesake() {
        let mut record = JobRecord::default();
        add_rows(&mut record, read_csv("c,v,1,2,0"));
        assert_eq!(status_by_data(&record), "FAIL");

        add_rows(&mut record, read_csv("c,v,2,2,0"));
        assert_eq!(status_by_data(&record), "PASS");
        record.status = "WARN".to_owned();
        assert_eq!(status_by_data(&record), "WARN");
    }
}
