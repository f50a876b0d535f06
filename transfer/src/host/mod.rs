//! Trees of the host.

mod holes;
mod output;
mod reader;
mod target;
mod writer;

pub use output::OutputFile;
pub use reader::HostReader;
pub use writer::HostWriter;
