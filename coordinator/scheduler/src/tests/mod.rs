//! Tests of the whole scheduler, by script: each lists inputs, with the actions that each must
//! cause. [`script`] explains the notation. Modules that stand alone have their tests inside them.

mod capabilities;
mod ending;
mod membership;
mod placement;
pub(crate) mod plans;
mod pools;
mod resume;
mod roster;
mod script;
mod skips;
