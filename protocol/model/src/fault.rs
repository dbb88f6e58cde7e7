//! Whose fault an error is. That decides what becomes of the test that met it.

/// The party that an error is blamed on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The test or its suite. Any host would meet the same error, so the test gets a verdict.
    Test,
    /// The machine, through a full disk for example. The test gets no verdict here, and may run
    /// elsewhere.
    Host,
}

/// An error that knows whose fault it is.
pub trait Blame: std::error::Error + Send + Sync + 'static {
    /// The party at fault.
    fn fault(&self) -> Fault;
}
