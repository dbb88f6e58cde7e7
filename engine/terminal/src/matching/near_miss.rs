//! The line that came closest to a pattern, for the message after a time-out.
//!
//! A regex is reduced to an outline: its fixed characters, with a gap for each part that can vary. A line's distance is
//! the fewest edits that make some stretch of it fit the outline.

use std::ops::Range;

use regex_syntax::hir::{Hir, HirKind};
use relux_model::verdict::NearMiss;

use super::pattern::{Kind, Pattern};

/// The cost is their product for each line, and a person would not compare more by eye.
const MAX_OUTLINE: usize = 200;
const MAX_LINE: usize = 400;

/// `None` is a gap.
type Outline = Vec<Option<char>>;

/// The best way found to fit a part of the outline to a stretch of the line.
#[derive(Clone)]
struct Fit {
    edits: usize,
    start: usize,
    /// From the first edit to the last, in characters of the line.
    edited: Option<Range<usize>>,
}

impl Fit {
    fn with_edit(&self, at: Range<usize>) -> Self {
        let first = self.edited.as_ref().map_or(at.start, |edited| edited.start);
        Self {
            edits: self.edits + 1,
            start: self.start,
            edited: Some(first..at.end),
        }
    }
}

impl Pattern {
    /// `None` if no line has most of the pattern's fixed text. Of equally close lines, the last counts.
    pub fn near_miss<'a>(&self, lines: impl Iterator<Item = &'a str>) -> Option<NearMiss> {
        let mut outline = Outline::new();
        match self.kind() {
            Kind::Literal(_) => outline.extend(self.source().chars().map(Some)),
            Kind::Regex(regex) => trace(&regex.hir, &mut outline),
        }
        outline.truncate(MAX_OUTLINE);
        let fixed = outline.iter().flatten().count();
        let fits = lines
            .map(|line| line.chars().take(MAX_LINE).collect::<Vec<char>>())
            .map(|line| (fit(&outline, &line), line));
        let ((fit, end), line) = fits.reduce(|best, next| {
            if next.0.0.edits <= best.0.0.edits {
                next
            } else {
                best
            }
        })?;
        if fit.edits * 2 >= fixed {
            return None;
        }
        // With every fixed character in place, an anchor or a variable part is what does not fit.
        let surplus = if fit.start > 0 && self.source().starts_with('^') {
            0..fit.start
        } else {
            end..line.len()
        };
        let differs = fit.edited.unwrap_or(if surplus.is_empty() {
            fit.start..end
        } else {
            surplus
        });
        let text = |range: Range<usize>| line[range].iter().collect();
        Some(NearMiss {
            before: text(0..differs.start),
            after: text(differs.end..line.len()),
            differs: text(differs),
        })
    }
}

fn trace(hir: &Hir, outline: &mut Outline) {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => {}
        HirKind::Literal(literal) => {
            outline.extend(String::from_utf8_lossy(&literal.0).chars().map(Some))
        }
        HirKind::Capture(group) => trace(&group.sub, outline),
        HirKind::Concat(parts) => parts.iter().for_each(|part| trace(part, outline)),
        HirKind::Class(_) | HirKind::Repetition(_) | HirKind::Alternation(_) => outline.push(None),
    }
}

/// The best fit, and where in the line it ends.
fn fit(outline: &Outline, line: &[char]) -> (Fit, usize) {
    // `row[end]` fits the outline so far to a stretch that ends at `end`.
    let mut row: Vec<Fit> = (0..=line.len())
        .map(|start| Fit {
            edits: 0,
            start,
            edited: None,
        })
        .collect();
    for wanted in outline {
        let above = row.clone();
        for end in 0..=line.len() {
            let mut ways = [None, None, None];
            match (wanted, end.checked_sub(1)) {
                (None, before) => ways[..2].clone_from_slice(&[
                    Some(above[end].clone()),
                    before.map(|at| row[at].clone()),
                ]),
                (Some(_), None) => ways[0] = Some(above[end].with_edit(end..end)),
                (Some(c), Some(at)) => {
                    ways[0] = Some(if *c == line[at] {
                        above[at].clone()
                    } else {
                        above[at].with_edit(at..end)
                    });
                    ways[1] = Some(above[end].with_edit(end..end));
                    ways[2] = Some(row[at].with_edit(at..end));
                }
            }
            if let Some(best) = ways.into_iter().flatten().min_by_key(|way| way.edits) {
                row[end] = best;
            }
        }
    }
    let best = (0..=line.len())
        .rev()
        .min_by_key(|&end| row[end].edits)
        .unwrap_or(0);
    (row.swap_remove(best), best)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marked(regex: &str, output: &str) -> Option<String> {
        let miss = Pattern::regex(regex).unwrap().near_miss(output.lines())?;
        Some(format!("{}[{}]{}", miss.before, miss.differs, miss.after))
    }

    #[test]
    fn the_difference_is_marked_in_the_closest_line() {
        let output = "starting\nlistening on 8081 now\nready: 12 workers \nINFO done";
        assert_eq!(
            marked("listening on 8080", output).unwrap(),
            "listening on 808[1] now"
        );
        assert_eq!(
            marked(r"^Ready: \d+ workers", output).unwrap(),
            "[r]eady: 12 workers "
        );
        assert_eq!(
            marked(r"^ready: \d+ workers$", output).unwrap(),
            "ready: 12 workers[ ]"
        );
        assert_eq!(marked("^done$", output).unwrap(), "[INFO ]done");
        assert_eq!(
            marked("listening onto 8081", output).unwrap(),
            "listening on[] 8081 now"
        );
    }

    #[test]
    fn unrelated_output_gives_nothing() {
        assert_eq!(marked("connection refused", "starting\nready"), None);
        assert_eq!(marked(r"^\d+$", "starting"), None);
    }
}
