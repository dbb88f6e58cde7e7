//! The real scheduler, with simulated agents and a simulated clock.

mod decisions;
mod seeded;
mod world;
