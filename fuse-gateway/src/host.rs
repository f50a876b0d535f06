//! What a gateway and the process around it ask of each other.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Serve,
    /// Write back what is mapped, say so, and serve on.
    Finish,
    /// The servers are gone: fail every request.
    Abandon,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Unmounted,
    Abandoned,
}

/// The process around a gateway.
pub trait Host {
    /// The gateway's own bell is rung when this changes.
    fn command(&self) -> Command;
    /// A sign of life.
    fn step(&self);
    /// Runs a wait whose length is not the gateway's doing.
    fn wait(&self, wait: &mut dyn FnMut());
    fn ready(&self);
    fn finished(&self);
    /// A program gets only an errno, so a serious cause is passed on, once.
    fn warn(&self, cause: &str);
}
