//! The real scheduler, with simulated agents and a simulated clock.

mod decisions;
mod plans;
mod random;
mod recovery;
mod seeded;
mod world;
