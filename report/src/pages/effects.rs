//! The effect graph, with the set-up time spent on each effect. An effect stands to the left of
//! those that it starts.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::milliseconds;
use crate::summary::EffectEntry;

// The size of an effect's box, and of a cell of the grid that the boxes stand in, in pixels.
const BOX_WIDTH: usize = 230;
const BOX_HEIGHT: usize = 48;
const COLUMN_GAP: usize = 50;
const COLUMN_WIDTH: usize = BOX_WIDTH + COLUMN_GAP;
const ROW_HEIGHT: usize = BOX_HEIGHT + 22;

/// How many characters of a name fit into a box.
const MAX_NAME_CHARS: usize = 28;

/// The top left corner of a box.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Corner {
    x: usize,
    y: usize,
}

/// The graph's section of a run's page. It is empty for a suite without effects.
pub(super) fn render(effects: &[EffectEntry]) -> Markup {
    let Some(costliest_ms) = effects.iter().map(|effect| effect.setup_ms.max(1)).max() else {
        return html! {};
    };
    let corners = lay_out(effects);
    let right = corners.values().map(|corner| corner.x + BOX_WIDTH).max();
    let bottom = corners.values().map(|corner| corner.y + BOX_HEIGHT).max();
    let width = right.unwrap_or(0) + 2;
    let height = bottom.unwrap_or(0) + ROW_HEIGHT / 2;
    html! {
        section #effects {
            h2 { "Effects" }
            p.muted {
                "Each needs those that it leads to on its right. The stronger its colour, the more "
                code { "reuse = true" } " would save."
            }
            div { svg width=(width) height=(height) role="img" aria-label="The effect graph" {
                @for effect in effects {
                    @for started in &effect.starts {
                        @if let Some(&to) = corners.get(started.as_str()) {
                            path d=(edge(corners[effect.name.as_str()], to)) {}
                        }
                    }
                }
                @for effect in effects {
                    (effect_box(effect, corners[effect.name.as_str()], costliest_ms))
                }
            } }
        }
    }
}

fn effect_box(effect: &EffectEntry, Corner { x, y }: Corner, costliest_ms: u64) -> Markup {
    let heat = effect.setup_ms as f64 * 45.0 / costliest_ms as f64;
    let style = format!("--heat:{heat:.0}%");
    let excess = effect.name.chars().count().saturating_sub(MAX_NAME_CHARS);
    let end_of_name: String = effect.name.chars().skip(excess).collect();
    let reuses = effect.uses.saturating_sub(effect.setups);
    html! {
        g.warm[effect.reuse] transform=(format!("translate({x} {y})")) style=(style) {
            title { (effect.name) }
            rect width=(BOX_WIDTH) height=(BOX_HEIGHT) rx="6" {}
            text x="10" y="19" font-weight="bold" { @if excess > 0 { "…" } (end_of_name) }
            text x="10" y="37" {
                (milliseconds(effect.setup_ms)) " in " (effect.setups) " set-ups"
                @if reuses > 0 { ", " (reuses) " reuses" }
            }
        }
    }
}

/// Where each effect's box stands, by its name.
fn lay_out(effects: &[EffectEntry]) -> BTreeMap<&str, Corner> {
    let mut rows_in_column: BTreeMap<usize, usize> = BTreeMap::new();
    let mut corners = BTreeMap::new();
    for (name, column) in columns(effects) {
        let rows = rows_in_column.entry(column).or_default();
        let x = column * COLUMN_WIDTH + 1;
        let y = *rows * ROW_HEIGHT + 1;
        corners.insert(name, Corner { x, y });
        *rows += 1;
    }
    corners
}

/// Each effect's column, which is the length of the longest chain of starts that leads to it.
fn columns(effects: &[EffectEntry]) -> BTreeMap<&str, usize> {
    let mut columns: BTreeMap<&str, usize> = effects
        .iter()
        .map(|effect| (effect.name.as_str(), 0))
        .collect();
    // An invalid suite may have a cycle, which this many rounds cut short.
    for _ in effects {
        let before = columns.clone();
        for effect in effects {
            for started in &effect.starts {
                if let Some(column) = columns.get_mut(started.as_str()) {
                    *column = (*column).max(before[effect.name.as_str()] + 1);
                }
            }
        }
        if columns == before {
            break;
        }
    }
    columns
}

/// The SVG path from one box to another. An edge that passes other columns runs below its row,
/// where it crosses no box.
fn edge(from: Corner, to: Corner) -> String {
    let start_x = from.x + BOX_WIDTH;
    let start_y = from.y + BOX_HEIGHT / 2;
    let end_y = to.y + BOX_HEIGHT / 2;
    let last_gap_x = to.x.saturating_sub(COLUMN_GAP);
    if last_gap_x <= start_x {
        return format!("M{start_x} {start_y} {}", bend(start_x, start_y, end_y));
    }

    let below_row = from.y + (BOX_HEIGHT + ROW_HEIGHT) / 2;
    let down = bend(start_x, start_y, below_row);
    let up = bend(last_gap_x, below_row, end_y);
    format!("M{start_x} {start_y} {down} H{last_gap_x} {up}")
}

/// A curve across the gap that begins at `x`, from one height to another.
fn bend(x: usize, from_y: usize, to_y: usize) -> String {
    let middle_x = x + COLUMN_GAP / 2;
    let end_x = x + COLUMN_GAP;
    format!("C{middle_x} {from_y} {middle_x} {to_y} {end_x} {to_y}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effect(name: &str, starts: &[&str]) -> EffectEntry {
        EffectEntry {
            name: name.to_owned(),
            starts: starts.iter().map(|&name| name.to_owned()).collect(),
            ..EffectEntry::default()
        }
    }

    #[test]
    fn an_effect_stands_right_of_the_longest_chain_to_it() {
        let effects = [
            effect("App", &["Auth", "Db"]),
            effect("Auth", &["Db"]),
            effect("Db", &[]),
        ];
        assert_eq!(
            columns(&effects),
            [("App", 0), ("Auth", 1), ("Db", 2)].into()
        );
    }

    #[test]
    fn a_cycle_is_cut_short() {
        let effects = [effect("A", &["B"]), effect("B", &["A"])];
        assert_eq!(columns(&effects), [("A", 2), ("B", 2)].into());
    }
}
