//! The side that faces the kernel.

pub mod abi;
pub mod connection;
pub mod convert;
pub mod device;
