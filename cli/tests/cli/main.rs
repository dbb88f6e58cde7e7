//! The real binary, on suites that each test writes, and on fleets of real processes over loopback.

mod agreement;
mod bad_input;
mod copies;
mod dashboard;
mod doctor;
mod example;
mod fleet;
mod interactive;
mod isolation;
mod language;
mod launch;
mod lux;
mod megatest;
mod placement;
mod projects;
mod reports;
mod rerun;
mod sandbox;
mod shards;
mod shipping;
mod support;
mod waivers_and_hooks;
mod warm;
