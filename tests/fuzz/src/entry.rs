//! libFuzzer's entry point. `TARGET` names the target.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<relux_fuzz::Target> = LazyLock::new(|| {
    let wanted = std::env::var("TARGET").unwrap_or_default();
    relux_fuzz::TARGETS
        .iter()
        .find(|(name, _)| *name == wanted)
        .expect("TARGET names no target")
        .1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
