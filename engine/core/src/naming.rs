//! Names that are derived from other names, and must come out the same on every host and in every
//! release.

use std::collections::HashSet;

use relux_model::Digest;

/// The 64 first words of a mnemonic.
const ADJECTIVES: &str = "\
    able amber ample bold brave brief brisk calm civic clear coral crisp deft dusky eager early \
    fair fancy firm fleet fond fresh glad grand hardy hazy humble ivory jolly keen kind lively \
    loyal lucid merry mild misty neat nimble noble olive plain polar proud quick quiet rapid \
    rosy rustic sandy sharp silent sleek snowy solid spry steady sunny swift tidy vivid warm \
    wise young";

/// The 64 second words of a mnemonic.
const NOUNS: &str = "\
    anchor atoll barge bay beacon berth boom bow buoy cabin canal canoe cape cargo chart cliff \
    coast compass cove crew deck delta dinghy dock estuary ferry fjord galley gull harbour hatch \
    helm hull inlet isle jetty kayak keel knot lagoon lantern marina mast oar pier pilot quay \
    raft reef rope rudder sail shoal shore skiff sloop stern strait tide tiller tug wake wharf \
    yawl";

/// A name of the form `adjective-noun-NNNN`, which is always the same for one `text`.
pub fn mnemonic(text: &str) -> String {
    let Digest([first, second, a, b, c, ..]) = Digest::of(text.as_bytes());
    let pick = |words: &'static str, byte: u8| {
        words
            .split(' ')
            .nth(usize::from(byte % 64))
            .unwrap_or_default()
    };
    let adjective = pick(ADJECTIVES, first);
    let noun = pick(NOUNS, second);
    let number = u32::from_le_bytes([a, b, c, 0]) % 10_000;
    format!("{adjective}-{noun}-{number:04}")
}

/// File systems allow 255 bytes in a name, and a suffix may be added.
const MAX_SLUG: usize = 200;

/// The log folders of one file's tests, each of which gets its own. Ask for all of them in source
/// order, selected or not, so that the selection changes no name.
#[derive(Default)]
pub struct LogFolders {
    taken: HashSet<String>,
}

impl LogFolders {
    /// Names the next test's folder. That is the test's slug where the slug will do. Other names
    /// hold a `.`, which no slug does. `reserved` rules out more names.
    pub fn assign(&mut self, test_name: &str, reserved: impl Fn(&str) -> bool) -> String {
        let slug = relux_model::plan::slug(test_name);
        let hash = || Digest::of(test_name.as_bytes()).to_string()[..8].to_owned();
        let base = match slug.len() {
            0 => format!("test.{}", hash()),
            1..=MAX_SLUG => slug,
            _ => format!("{}.{}", &slug[..MAX_SLUG], hash()),
        };

        let mut folder = base.clone();
        let mut number = 1;
        while reserved(&folder) || !self.taken.insert(folder.clone()) {
            number += 1;
            folder = format!("{base}.{number}");
        }
        folder
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_picks_a_word() {
        for words in [ADJECTIVES, NOUNS] {
            assert_eq!(words.split(' ').collect::<HashSet<_>>().len(), 64);
        }
    }

    /// Suites keep these in database names and paths.
    #[test]
    fn a_mnemonic_never_changes() {
        assert_eq!(mnemonic("seed"), "loyal-quay-3905");
    }

    #[test]
    fn clashing_empty_and_long_slugs_get_folders_of_their_own() {
        let mut folders = LogFolders::default();
        let long = "x".repeat(300);
        let names = ["a b", "A-b", "a b", "один", "два", &long, "busy"];
        let got = names.map(|name| folders.assign(name, |folder| folder == "busy"));
        assert_eq!(got[..3], ["a-b", "a-b.2", "a-b.3"]);
        assert!(got[3].starts_with("test.") && got[3] != got[4]);
        assert_eq!(got[5].len(), 209);
        assert_eq!(got[6], "busy.2");
    }
}
