//! Trees of the host.

mod draft;
mod reader;
mod target;
mod writer;

pub use draft::Outlet;
pub use reader::HostReader;
pub use writer::HostWriter;
